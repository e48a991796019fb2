"""Where the unknowns of a box of cells sit, and which of them are coupled."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from slabmpi.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """Unknowns come in *sites* of `block` each, at integer coordinates. Sites are the vertices of
    the cells or, if `staggered`, their faces: a cell is then two steps long, and a site has
    exactly one even coordinate. A site's neighbours are numbered by *slot*; slot 0 is itself.
    """

    dimension: int
    block: int = 1
    staggered: bool = False
    diagonals: bool = False  # vertices are coupled across the cells' faces too

    @property
    def stride(self) -> int:
        """The length of a cell."""
        return 2 if self.staggered else 1

    @cached_property
    def offsets(self) -> Array:
        """The steps (kinds, slots, d) to a site's neighbours. A face's kind is its normal axis."""
        unit = np.eye(self.dimension, dtype=int)
        if self.staggered:
            to_faces = np.concatenate([-unit, unit])
            steps = [np.concatenate([to_faces - normal, to_faces + normal]) for normal in unit]
            return np.array([[0 * unit[0], *own[own.any(axis=1)]] for own in steps])
        reach = 2 if self.diagonals else 1
        every = product((0, -1, 1), repeat=self.dimension)
        return np.array([[step for step in every if np.count_nonzero(step) <= reach]])

    @property
    def slots(self) -> int:
        if self.staggered:
            return 4 * self.dimension - 1
        return 1 + 2 * self.dimension ** (1 + self.diagonals)

    def slot(self, step: Array, kind: int = 0) -> int:
        return int(np.flatnonzero((self.offsets[kind] == step).all(axis=1))[0])

    @cached_property
    def to_faces(self) -> Array:
        """The steps (2d, d) from a cell's centre to its faces: axis by axis, the low one first."""
        unit = np.eye(self.dimension, dtype=int)
        return np.array([sign * normal for normal in unit for sign in (-1, 1)])

    def sites(self, ranges: list[Array]) -> Array:
        """The coordinates (sites, d) of the sites in a product of ranges, first axis slowest."""
        points = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, self.dimension)
        return points[(points % 2 == 0).sum(axis=1) == 1] if self.staggered else points

    def neighbours(self, sites: Array) -> Array:
        """The coordinates (sites, slots, d) of the neighbours of sites (sites, d)."""
        return sites[:, None] + self.offsets[self.kinds(sites)]

    def kinds(self, sites: Array) -> Array:
        """Of sites (sites, d); one for all if the stencil is not staggered."""
        return np.argmin(sites % 2, axis=1) if self.staggered else np.zeros(1, int)


@dataclass(frozen=True)
class Lattice:
    """The numbered sites of a box of cells, with those on its surface. Planes are contiguous."""

    stencil: Stencil
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def extent(self) -> tuple[int, ...]:
        stride = self.stencil.stride
        return tuple(stride * n + (not wraps) for n, wraps in zip(self.cells, self.periodic))

    @cached_property
    def coordinates(self) -> Array:
        """Of every site, (sites, d)."""
        return self.stencil.sites([np.arange(length, dtype=np.int32) for length in self.extent])

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @cached_property
    def _numbers(self) -> Array:
        numbers = np.full(self.extent, -1, np.int64)
        numbers[tuple(self.coordinates.T)] = np.arange(self.size)
        return numbers

    def number(self, coordinates: Array) -> Array:
        """The numbers (...) of the sites at coordinates (..., d); -1 outside the box."""
        along = np.moveaxis(coordinates, -1, 0)
        numbers = self._numbers.take(np.ravel_multi_index(tuple(along), self.extent, mode="wrap"))
        for position, length, wraps in zip(along, self.extent, self.periodic):
            if not wraps:
                numbers[(position < 0) | (position >= length)] = -1
        return numbers

    @cached_property
    def columns(self) -> Array:
        """The neighbours (sites, slots) of every site; itself where there is none."""
        found = self.number(self.stencil.neighbours(self.coordinates))
        columns = np.where(found < 0, found[:, :1], found)
        return columns.astype(np.int32 if columns.size < 2**31 else np.int64)

    def plane(self, cell: int) -> slice:
        """The sites on the plane that lies `cell` cells along the first axis."""
        position = cell * self.stencil.stride
        start, stop = np.searchsorted(self.coordinates[:, 0], [position, position + 1])
        return slice(int(start), int(stop))

    @cached_property
    def end(self) -> "Lattice":
        """That of one plane across the first axis."""
        return Lattice(self.stencil, (0, *self.cells[1:]), self.periodic)
