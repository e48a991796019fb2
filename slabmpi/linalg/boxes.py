"""The geometry of nested dissection: boxes of cells, and how they are cut in two."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.dense import HALF_PRODUCT_FROM, strip_ends
from slabmpi.linalg.stencil import Stencil

# Smaller boxes are not cut: their fronts would be too small for BLAS to pay.
LEAF_UNKNOWNS = 24
# A strip is not peeled if its fronts are so small, or so many, that they had better be batched.
PEEL_FROM, PEEL_UP_TO = 90, 16
# From so many boxes along an axis on, the outer ones are eliminated as if they shared their known
# side. That adds a few percent to the factors, and saves two batches out of three.
ALIKE_FROM = 7


class Side(IntEnum):
    """What the sites on one side of a box are."""

    KNOWN = 0  # Dirichlet data
    OWN = 1  # unknowns that the box eliminates
    SHARED = 2  # unknowns on a cut, which a larger box eliminates
    PERIODIC = 3  # the same as on the opposite side


@dataclass(frozen=True)
class Box:
    """The shape of a box, not its place: boxes that are equal are eliminated as one batch."""

    stencil: Stencil
    cells: tuple[int, ...]
    sides: tuple[tuple[Side, Side], ...]
    centre: int | None = None  # where to cut the first axis, if not in the middle
    # The lengths up to which its parts take a known side for a shared one; none for a whole slab.
    alike_up_to: tuple[int, ...] = ()

    @property
    def own_ranges(self) -> tuple[range, ...]:
        """Along each axis, the coordinates of the sites that the box eliminates."""
        return _own_ranges(self.cells, self.sides, self.stencil.stride)

    def count(self, plane: int | None = None) -> int:
        """The number of the box's own unknowns, or of those on a plane across axis `plane`."""
        ranges = self.own_ranges
        if plane is not None:
            ranges = (*ranges[:plane], range(1), *ranges[plane + 1 :])
        return _sites(ranges, self.stencil.staggered) * self.stencil.block

    def cut(self) -> tuple[int, int] | None:
        """The axis and the cell at which the box is cut; None for a leaf."""
        for axis, (low, _) in enumerate(self.sides):
            if low is Side.PERIODIC:
                return axis, 0
        if self.count() <= LEAF_UNKNOWNS or max(self.cells) == 1:
            return None
        return self._peel() or _bisect(self.cells, self.centre)

    def _peel(self) -> tuple[int, int] | None:
        """A 2D strip with one shared end loses a piece there: halving it would make a piece with
        two shared ends for every cut, whose fronts cost twice as much."""
        if len(self.cells) > 2 or Side.SHARED in self.sides[0] or self.count(1) < PEEL_FROM:
            return None
        (width, length), (low, high) = self.cells, self.sides[1]
        if (low, high).count(Side.SHARED) != 1 or not width < length <= PEEL_UP_TO * width:
            return None
        piece = max(width // 2, 1)
        return 1, piece if low is Side.SHARED else length - piece

    def children(self) -> list[tuple["Box", tuple[int, ...]]]:
        """The parts that have unknowns, each with the coordinates of its low corner."""
        cut = self.cut()
        if cut is None:
            return []
        axis, cell = cut
        low, high = self.sides[axis]
        if low is Side.PERIODIC:
            parts = [(0, self.cells[axis], (Side.SHARED, Side.SHARED))]
        else:
            rest = self.cells[axis] - cell
            parts = [(0, cell, (low, Side.SHARED)), (cell, rest, (Side.SHARED, high))]
        children, alike = [], self.alike_up_to or (0, *(n // ALIKE_FROM for n in self.cells[1:]))
        for start, length, sides in parts:
            if length <= alike[axis] and Side.OWN not in sides:
                sides = Side.SHARED, Side.SHARED
            child = Box(
                self.stencil,
                (*self.cells[:axis], length, *self.cells[axis + 1 :]),
                (*self.sides[:axis], sides, *self.sides[axis + 1 :]),
                self.centre if axis else None,
                alike,
            )
            if child.count():
                corner = [0] * len(self.cells)
                corner[axis] = start * self.stencil.stride
                children.append((child, tuple(corner)))
        return children


@lru_cache(maxsize=4096)
def _own_ranges(
    cells: tuple[int, ...], sides: tuple[tuple[Side, Side], ...], stride: int
) -> tuple[range, ...]:
    return tuple(
        range(low not in (Side.OWN, Side.PERIODIC), count * stride + (high is Side.OWN))
        for count, (low, high) in zip(cells, sides)
    )


@lru_cache(maxsize=4096)
def _sites(ranges: tuple[range, ...], staggered: bool) -> int:
    if not staggered:
        return prod(map(len, ranges))
    even = [len(along[along.start % 2 :: 2]) for along in ranges]
    odd = [len(along) - count for along, count in zip(ranges, even)]
    return sum(count * prod(odd[:axis] + odd[axis + 1 :]) for axis, count in enumerate(even))


def _bisect(cells: tuple[int, ...], centre: int | None) -> tuple[int, int]:
    axis = max(range(len(cells)), key=lambda axis: (cells[axis], axis))
    return axis, centre if axis == 0 and centre is not None else cells[axis] // 2


@lru_cache(maxsize=512)
def dissection_order(cells: tuple[int, ...], centre: int | None, stride: int) -> Array:
    """A rank for every point of a closed box: low half, high half, then the cut, recursively.

    Planes (no cells along one axis) listed in this order stay contiguous when boxes merge, so
    that a child's matrix adds into its parent's as a few slices.
    """
    shape = tuple(stride * length + 1 for length in cells)
    if max(cells) <= 1:
        return np.arange(prod(shape)).reshape(shape)
    axis, cell = _bisect(cells, centre)
    low, high, cut = (
        dissection_order((*cells[:axis], n, *cells[axis + 1 :]), centre if axis else None, stride)
        for n in (cell, cells[axis] - cell, 0)
    )
    high = high + low.max() + 1
    pieces = [np.delete(low, -1, axis), cut + high.max() + 1, np.delete(high, 0, axis)]
    return np.concatenate(pieces, axis)


class Cost(NamedTuple):
    """What eliminating a box takes, in numbers rather than bytes."""

    flops: float
    entries: float  # kept in the factors
    swept: float  # of those, read by one product with a transfer block
    moved: float  # of Schur complements, each written once and added once
    workspace: float  # alive at once, at most


@lru_cache(maxsize=16384)
def elimination_cost(box: Box, symmetric: bool) -> Cost:
    """Counted from the shapes alone, so it is instant at any size."""
    cut = box.cut()
    own = box.count() if cut is None else box.count(cut[0])
    shared = _surface(box)
    copies = 1 if symmetric else 2
    strips = pairwise(strip_ends(own) if symmetric else (0, own))
    pivot = sum((stop - start) * stop for start, stop in strips)
    update = 1.15 if symmetric and own >= HALF_PRODUCT_FROM else 2
    flops = entries = below = moved = workspace = waiting = 0.0
    for child, _ in box.children():
        cost = elimination_cost(child, symmetric)
        flops, entries, below = flops + cost.flops, entries + cost.entries, below + cost.swept
        moved, workspace = moved + cost.moved, max(workspace, cost.workspace)
        waiting += _surface(child) ** 2
    swept = own * shared * (box.sides[0][0] is Side.KNOWN)
    if box.centre is not None:
        swept = own**2 + 2 * own * shared
    return Cost(
        (4 / 3 if symmetric else 2) * own**3
        + 2 * copies * own**2 * shared
        + update * own * shared**2
        + flops,
        pivot + copies * own * shared + entries,
        swept + below,
        shared**2 + moved,
        max(waiting + (own + shared) ** 2, waiting / 2 + workspace),
    )


@lru_cache(maxsize=16384)
def _surface(box: Box) -> int:
    return sum(box.count(axis) * sides.count(Side.SHARED) for axis, sides in enumerate(box.sides))
