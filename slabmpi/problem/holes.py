"""The cells that `domain.exclude` takes away. The others are *live*."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import product
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.fields import Field
from slabmpi.problem.maps import SLACK
from slabmpi.problem.points import Points

BLOCK_CELLS = 2**20  # sampled at a time


class Holes:
    """`removed` (*cells) is true for those cells of the whole grid with these `edges`.

    Coordinates are reference ones, as arrays that broadcast together.
    """

    def __init__(self, removed: Array, edges: Sequence[Array], periodic: Sequence[bool]) -> None:
        self.removed, self.edges, self._periodic = removed, edges, periodic

    @classmethod
    def where(
        cls,
        exclude: Field,
        points: Callable[[Sequence[Array]], Points],
        edges: Sequence[Array],
        periodic: Sequence[bool],
    ) -> "Holes":
        """Remove the cells at whose centres the field is not zero."""
        first, *others = centres = [(ends[1:] + ends[:-1]) / 2 for ends in edges]
        removed = np.empty(list(map(len, centres)), bool)
        step = max(1, BLOCK_CELLS // prod(map(len, others)))
        for part in (slice(start, start + step) for start in range(0, len(first), step)):
            removed[part] = exclude(points(np.ix_(first[part], *others))) != 0
        return cls(removed, edges, periodic)

    def touch(self, reference: Sequence[Array], removed: bool) -> Array:
        """Find the points that lie in or on a cell that is `removed`, or else on a live one."""
        choices = []
        for axis, line in enumerate(reference):
            below, above = (self._cell(axis, line, side) for side in ("left", "right"))
            choices.append([below] if np.array_equal(below, above) else [below, above])
        return reduce(np.logical_or, (self.removed[cell] == removed for cell in product(*choices)))

    def _cell(self, axis: int, line: Array, side: str) -> Array:
        edges = self.edges[axis]
        cell = edges.searchsorted(line, side) - 1  # type: ignore[call-overload]
        return cell % (len(edges) - 1) if self._periodic[axis] else cell.clip(0, len(edges) - 2)

    def avoided(self, reference: Sequence[Array]) -> Sequence[Array]:
        """Put one live point in the place of those in holes, where a field need not be valid."""
        if (live := self.touch(reference, False)).all():
            return reference
        return [np.where(live, line, other) for line, other in zip(reference, self._live_point)]

    @cached_property
    def _live_point(self) -> tuple[float, ...]:
        return self.centre(int(self.removed.argmin()))

    def centre(self, cell: int) -> tuple[float, ...]:
        """Give that of the cell with this flat index."""
        index = np.unravel_index(cell, self.removed.shape)
        return tuple(float(ends[i : i + 2].mean()) for ends, i in zip(self.edges, index))

    def cells_of(self, points: Array) -> tuple[Array, ...]:
        """Give the indices of the cells of points (count, d); of the upper one, on an edge."""
        return tuple(ends[1:-1].searchsorted(x, "right") for ends, x in zip(self.edges, points.T))

    def settled(self, points: Array) -> Array:
        """Move points (count, d) on a hole's surface just into a live cell. Those inside a hole
        become NaN."""
        found = np.full(points.shape, np.nan)
        slack = np.array([min(SLACK * np.ptp(one), np.diff(one).min() / 2) for one in self.edges])
        low, length = np.array([(ends[0], np.ptp(ends)) for ends in self.edges]).T
        for direction in product((0, -1, 1), repeat=points.shape[1]):
            waiting = np.flatnonzero(np.isnan(found[:, 0]) & ~np.isnan(points[:, 0]))
            own, nearby = points[waiting], points[waiting] + slack * direction
            turns = (nearby - low) // length * self._periodic
            own, nearby = own - turns * length, nearby - turns * length
            cells = self.cells_of(nearby)
            live = ~self.removed[cells]
            for axis, (ends, cell) in enumerate(zip(self.edges, cells)):
                last = np.nextafter(ends[cell + 1], -np.inf)
                found[waiting[live], axis] = own[:, axis].clip(ends[cell], last)[live]
        return found

    def beside(self, cells: range, axis: int, side: int) -> Array:
        """For these cells of the first axis, whether the neighbour on that side is removed."""
        lines = [np.array(cells), *map(np.arange, self.removed.shape[1:])]
        count = self.removed.shape[axis]
        lines[axis] = lines[axis] + 2 * side - 1
        lines[axis] = (
            lines[axis] % count if self._periodic[axis] else lines[axis].clip(0, count - 1)
        )
        return self.removed[np.ix_(*lines)]

    def pieces(self, by_corners: bool) -> Array:
        """Number the connected pieces from 1, (*cells), with 0 in the holes. Cells are joined by
        their faces, or `by_corners` too."""
        from scipy import ndimage, sparse

        dimension, more = self.removed.ndim, [(0, int(wraps)) for wraps in self._periodic]
        links = ndimage.generate_binary_structure(dimension, dimension if by_corners else 1)
        labels, count = ndimage.label(np.pad(~self.removed, more, "wrap"), links)
        own = labels[tuple(map(slice, self.removed.shape))]
        if not any(self._periodic):
            return own
        # A cell beyond a seam is a copy of the first one.
        originals = np.pad(own, more, "wrap")
        differ = labels != originals
        pairs = np.ones(differ.sum(), bool), (labels[differ], originals[differ])
        graph = sparse.coo_array(pairs, (count + 1, count + 1))
        return sparse.csgraph.connected_components(graph, directed=False)[1][own]
