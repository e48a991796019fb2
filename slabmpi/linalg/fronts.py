"""The symbolic side of nested dissection: which sites meet in which front, and in what order."""

from collections import defaultdict
from dataclasses import dataclass
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.boxes import Box, Side, dissection_order, elimination_cost
from slabmpi.linalg.stencil import Lattice

# A box whose Schur complements have up to this many entries in all is eliminated level by level,
# in batches; a larger one depth first, which bounds the workspace.
BATCH_ENTRIES = 12e6

Run = tuple[slice, slice]  # rows of a child's border, and the same rows in its parent


@dataclass(frozen=True)
class Link:
    """Where the border of a child lies in its parent's front."""

    to_separator: list[Run]
    to_border: list[Run]
    positions: Array  # the same, unknown by unknown, with the border after the separator
    # For each unknown of the front, its row in the child's border, or the one after the last.
    # None across a periodic seam, where two rows meet in one.
    sources: Array | None


class Front:
    """The sites that a box eliminates (its separator) and those they touch (its border).

    Coordinates count from the box's low corner. `entries` holds the (row, slot, column) of the
    matrix entries that enter here, rows and columns counting through separator and border.
    """

    border: Array

    def __init__(self, box: Box, children: list[tuple["Front", Array]]) -> None:
        self.box = box
        self._ends = np.array(box.cells) * box.stencil.stride
        ranges = [np.array(along) for along in box.own_ranges]
        normals = np.zeros(len(ranges), bool)
        if cut := box.cut():
            ranges[cut[0]] = np.array([cut[1] * box.stencil.stride])
            normals[cut[0]] = True
        self.separator = self._in_order(box.stencil.sites(ranges), normals)
        inherited = [child.border + corner for child, corner in children]
        touched = box.stencil.neighbours(self.separator).reshape(-1, len(ranges))
        self.border = self._border(np.concatenate([touched, *inherited]))
        self.sites = np.concatenate([self.separator, self.border])

        keys = self._keys(self.sites)
        self._sorter = np.argsort(keys)
        self._sorted_keys = keys[self._sorter]
        self.links = [self._link(self._find(sites)) for sites in inherited]
        columns = self._find(box.stencil.neighbours(self.sites))
        wanted = columns >= 0
        wanted[len(self.separator) :] &= columns[len(self.separator) :] < len(self.separator)
        self.entries = (*np.nonzero(wanted), columns[wanted])
        pairs = self.entries[0] * len(self.sites) + self.entries[2]
        self.repeats = len(np.unique(pairs)) < len(pairs)  # on a very short periodic axis

    def _keys(self, sites: Array) -> Array:
        """One integer for each site; -1 outside the closed box."""
        periodic = [low is Side.PERIODIC for low, _ in self.box.sides]
        if any(periodic):
            sites = np.where(periodic, sites % self._ends, sites)
        inside = ((sites >= 0) & (sites <= self._ends)).all(axis=-1)
        along = tuple(np.moveaxis(sites, -1, 0))
        return np.where(inside, np.ravel_multi_index(along, self._ends + 1, mode="clip"), -1)

    def _find(self, sites: Array) -> Array:
        keys = self._keys(sites)
        found = np.searchsorted(self._sorted_keys, keys).clip(max=len(self._sorter) - 1)
        return np.where(self._sorted_keys[found] == keys, self._sorter[found], -1)

    def _in_order(self, sites: Array, normals: Array) -> Array:
        cells = tuple(0 if normal else n for n, normal in zip(self.box.cells, normals))
        centre = None if normals[0] else self.box.centre
        ranks = dissection_order(cells, centre, self.box.stencil.stride)
        return sites[np.argsort(ranks[tuple((sites * ~normals).T)])]

    def _border(self, candidates: Array) -> Array:
        """The candidates on a shared side and on no known one, side by side."""
        keys = np.unique(self._keys(candidates))
        sites = np.stack(np.unravel_index(keys[keys >= 0], self._ends + 1), axis=-1)

        def on(kind: Side) -> Array:
            low, high = np.array([[side is kind for side in pair] for pair in self.box.sides]).T
            return (low & (sites == 0)) + 2 * (high & (sites == self._ends))

        sides = on(Side.SHARED)
        regions = np.where(on(Side.KNOWN).any(axis=1), 0, sides @ 3 ** np.arange(sides.shape[1]))
        parts = [sites[:0]]
        for region, first in zip(*np.unique(regions, return_index=True)):
            if region:
                parts.append(self._in_order(sites[regions == region], sides[first] > 0))
        return np.concatenate(parts)

    def _link(self, positions: Array) -> Link:
        block, split = self.box.stencil.block, len(self.separator)
        breaks = np.flatnonzero((np.diff(positions) != 1) | (positions[1:] == split)) + 1
        to_separator: list[Run] = []
        to_border: list[Run] = []
        for start, stop in zip([0, *breaks.tolist()], [*breaks.tolist(), len(positions)]):
            first = int(positions[start])
            runs, first = (to_separator, first) if first < split else (to_border, first - split)
            target = slice(first * block, (first + stop - start) * block)
            runs.append((slice(start * block, stop * block), target))
        unknowns = (positions[:, None] * block + np.arange(block)).ravel()
        sources = np.full(len(self.sites) * block, len(unknowns))
        sources[unknowns] = np.arange(len(unknowns))
        one_to_one = len(np.unique(positions)) == len(positions)
        return Link(to_separator, to_border, unknowns, sources if one_to_one else None)


@dataclass(frozen=True)
class Batch:
    """Equal boxes. `children` names, for each link, a batch and the range of its boxes."""

    front: Front
    corners: Array  # (count, d)
    children: list[tuple[int, slice]]


@dataclass(frozen=True)
class Port:
    """Some sites at which a sweep takes data or gives results, so that it can skip the rest."""

    sites: Array
    # For each batch: the indices into `sites`, and the box and separator site of each.
    places: dict[int, tuple[Array, Array, Array]]
    batches: list[int]  # those that hold a site or lie above one that does


class Schedule:
    """The batches that eliminate a box, children first. It serves all slabs of one shape."""

    def __init__(self, root: Box, lattice: Lattice) -> None:
        self.lattice = lattice
        self.batches: list[Batch] = []
        self._fronts: dict[Box, Front] = {}
        if root.count():
            self._depth_first(root, np.zeros(len(root.cells), int))
        self.last_reader = {
            child: index for index, batch in enumerate(self.batches) for child, _ in batch.children
        }
        self._homes = np.full((3, lattice.size), -1, np.int32)
        for index, batch in enumerate(self.batches):
            sites = lattice.number(batch.corners[:, None] + batch.front.separator)
            self._homes[0, sites] = index
            self._homes[1:, sites] = np.indices(sites.shape)
        self.unknowns = self.port(np.flatnonzero(self._homes[0] >= 0))

    def is_unknown(self, sites: Array | slice) -> Array:
        return self._homes[0, sites] >= 0

    def port(self, sites: Array) -> Port:
        homes, boxes, positions = self._homes[:, sites]
        order = np.argsort(homes, kind="stable")
        found, starts = np.unique(homes[order], return_index=True)
        places = {
            int(home): (rows, boxes[rows].astype(np.intp), positions[rows].astype(np.intp))
            for home, rows in zip(found, np.split(order, starts[1:]))
        }
        reached = set(places)
        for index, batch in enumerate(self.batches):
            if any(child in reached for child, _ in batch.children):
                reached.add(index)
        return Port(sites, places, sorted(reached))

    def _front(self, box: Box) -> Front:
        if box not in self._fronts:
            children = [(self._front(child), corner) for child, corner in box.children()]
            self._fronts[box] = Front(box, children)
        return self._fronts[box]

    def _depth_first(self, box: Box, corner: Array) -> int:
        if elimination_cost(box, True).moved <= BATCH_ENTRIES:
            self._level_by_level(box, corner)
        else:
            below = [self._depth_first(child, corner + shift) for child, shift in box.children()]
            children = [(index, slice(0, 1)) for index in below]
            self.batches.append(Batch(self._front(box), corner[None], children))
        return len(self.batches) - 1

    def _level_by_level(self, root: Box, corner: Array) -> None:
        waiting: dict[Box, list[Array]] = defaultdict(list, {root: [corner[None]]})
        found = []
        while waiting:
            # Largest first: all the parents of a shape have then asked for it.
            box = max(waiting, key=lambda box: prod(box.cells))
            corners = np.concatenate(waiting.pop(box))
            children = []
            for child, shift in box.children():
                start = sum(map(len, waiting[child]))
                waiting[child].append(corners + shift)
                children.append((child, slice(start, start + len(corners))))
            found.append((box, corners, children))
        numbers: dict[Box, int] = {}
        for box, corners, children in reversed(found):
            numbers[box] = len(self.batches)
            numbered = [(numbers[child], boxes) for child, boxes in children]
            self.batches.append(Batch(self._front(box), corners, numbered))
