"""The symbolic side of nested dissection: which sites meet in which front."""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.boxes import Box, Side, dissection_order

Run = tuple[slice, slice]  # rows of a child's border, and the same rows in its parent


@dataclass(frozen=True)
class Link:
    """Where the border of a child lies in its parent's front."""

    to_separator: list[Run]
    to_border: list[Run]
    # The same, unknown by unknown, with the border after the separator; -1 if it has none.
    positions: Array
    # For each unknown of the front, its row in the child's border, or the one after the last.
    # None across a periodic seam, where two rows meet in one.
    sources: Array | None


class Front:
    """The sites that a box eliminates (its separator) and those they touch (its border).

    Coordinates count from the box's low corner. `entries` holds the (row, slot, column) of the
    matrix entries that enter here, rows and columns counting through separator and border.
    """

    border: Array

    def __init__(self, box: Box, children: list[tuple["Front", tuple[int, ...]]]) -> None:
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

    def trimmed(self, kept: Array, borders: dict[int, Array]) -> "Front":
        """Keep some of the sites, and the links with these numbers, whose children have kept
        those sites of their borders."""
        if kept.all() and len(borders) == len(self.links) and all(map(np.all, borders.values())):
            return self
        front, split, block = copy(self), len(self.separator), self.box.stencil.block
        front.separator, front.border = self.separator[kept[:split]], self.border[kept[split:]]
        front.sites, places = self.sites[kept], np.where(kept, kept.cumsum() - 1, -1)
        row, slot, column = self.entries
        chosen = kept[row] & kept[column]
        front.entries = places[row[chosen]], slot[chosen], places[column[chosen]]
        front.links = [
            front._link(places[self.links[number].positions[::block][border] // block])
            for number, border in borders.items()
        ]
        return front

    def _keys(self, sites: Array) -> Array:
        """One integer for each site; -1 outside the closed box."""
        keys, outside = np.zeros((), np.intp), np.zeros((), bool)
        for axis, (end, (low, _)) in enumerate(zip(self._ends.tolist(), self.box.sides)):
            along = sites[..., axis] % end if low is Side.PERIODIC else sites[..., axis]
            keys, outside = keys * (end + 1) + along, outside | (along < 0) | (along > end)
        keys[outside] = -1
        return keys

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
        rows = np.flatnonzero(positions >= 0)
        places = positions[rows]
        begins = (np.diff(rows, prepend=-2) != 1) | (np.diff(places, prepend=-2) != 1)
        starts = np.flatnonzero(begins | (places == split)).tolist()
        to_separator: list[Run] = []
        to_border: list[Run] = []
        for start, stop in pairwise([*starts, len(rows)]):
            row, first, length = int(rows[start]), int(places[start]), stop - start
            runs, first = (to_separator, first) if first < split else (to_border, first - split)
            target = slice(first * block, (first + length) * block)
            runs.append((slice(row * block, (row + length) * block), target))
        unknowns = (positions[:, None] * block + np.arange(block)).ravel().clip(-1)
        sources = np.full(len(self.sites) * block, len(unknowns))
        sources[unknowns[unknowns >= 0]] = np.flatnonzero(unknowns >= 0)
        one_to_one = len(np.unique(places)) == len(places)
        return Link(to_separator, to_border, unknowns, sources if one_to_one else None)
