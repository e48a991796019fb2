"""Data as finite differences see them: at a vertex or a midpoint, the mean of the cells around."""

from collections.abc import Callable, Collection, Sequence
from itertools import product

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import NEGLIGIBLE, Grid
from slabmpi.integration import Integrand, Moments, integrate, typical_size

Corner = dict[int, int]  # of every cell, edge or face: its end, 0 or 1, along some axes
Sampler = Callable[[Sequence[Array]], Sequence[Array]]

NODES, MODES = 3, 4  # the effort of an integral, and enough coefficients to show a jump
# Vertices follow an operation through this many radians or e-folds in a cell.
RESOLUTION = 1.5
# A function is integrated in a cell whose centre is this far, relatively, from its corners' mean.
BEND = 0.06
SMOOTH = 4e-3  # and if its coefficients of degree 4 or 5 are this large, as those of a jump are


def hat_means(coefficients: Array, corner: Corner) -> Array:
    """From (components, cells, *modes) to means weighted with the hat function of a corner."""
    for axis in reversed(range(coefficients.ndim - 2)):
        mean = coefficients[..., 0]
        if axis in corner and coefficients.shape[-1] > 1:
            mean = mean + coefficients[..., 1] * (2 * corner[axis] - 1) / 3**0.5
        coefficients = mean
    return coefficients


class VertexMeans:
    """On a slab, or on one `face` of it. Unless it `integrates`, data are only sampled, and from
    just two sides of a jump."""

    def __init__(self, grid: Grid, integrates: bool, face: tuple[int, int] | None = None) -> None:
        self._axes, self._integrates = grid.axes, integrates
        self._edges = grid.edges(face)
        self._live = grid.live.take([-face[1]], face[0]) if face else grid.live
        self._open = [axis for axis, edges in enumerate(self._edges) if len(edges) > 1]
        self._cells = tuple(max(len(edges) - 1, 1) for edges in self._edges)

    def corners(self, ends: Corner) -> tuple[slice, ...]:
        """Of an array on the vertices."""
        return tuple(
            slice(ends[axis], ends[axis] + count) if axis in ends else slice(None)
            for axis, count in enumerate(self._cells)
        )

    def integrate(self, integrand: Integrand, judge: Integrand | None = None) -> Moments:
        """In the cells that need it; a function is judged by its samples, or those of `judge`."""
        if not self._integrates:
            return Moments.of_none([MODES] * len(self._edges))
        if not integrand.opaque:
            return integrate(integrand, self._edges, NODES, MODES, False, RESOLUTION)
        suspects = self._bent(judge or integrand)
        found = integrate(integrand, self._edges, NODES, MODES + 2, suspects, RESOLUTION)
        if not len(found.cells):
            return found
        # A smooth function that merely bends keeps its samples.
        sizes, modes = np.abs(found.coefficients), tuple(range(2, found.coefficients.ndim))
        scales = np.maximum(sizes.max(axis=modes), typical_size(integrand, self._edges, ()))
        sizes[(..., *[slice(MODES)] * len(modes))] = 0
        return found.select((sizes.max(axis=modes) > SMOOTH * scales).any(axis=0))

    def _bent(self, integrand: Integrand) -> Array:
        centres = integrand(self._mesh(self._open, {}))
        floor, found = typical_size(integrand, self._edges, centres), np.zeros((), bool)
        sizes = [np.abs(centre) for centre in centres]
        if integrand.definite:
            floor = np.min(np.broadcast_arrays(*sizes[: integrand.definite]), 0)
        for centre, size, corners in zip(centres, sizes, integrand(self._mesh((), {}, 1))):
            for axis in self._open:
                if corners.shape[axis] > 1:
                    corners = np.add(*(corners[self.corners({axis: k})] for k in (0, 1))) / 2
            found = found | (np.abs(corners - centre) > BEND * np.maximum(size, floor))
        return found

    def at_vertices(self, integrand: Integrand, may_jump: bool) -> list[Array]:
        moments = self.integrate(integrand)
        return self.mean(
            integrand, may_jump, (), moments.cells, lambda at: hat_means(moments.coefficients, at)
        )

    def mean(
        self,
        sample: Sampler,
        may_jump: bool,
        between: Collection[int],
        cells: Array,
        integrated: Callable[[Corner], Sequence[Array] | Array],
        ends: Corner | None = None,
    ) -> list[Array]:
        """At the vertices, or the midpoints along the axes `between`, or the `ends` of the edges
        along some. In the `cells`, `integrated` gives the components for each corner."""
        ends = ends or {}
        if not (may_jump or len(cells)):
            return list(sample(self._mesh(between, ends)))
        if not self._integrates:
            sides = [1 - 2 * end for end in ends.values()] or [1, -1]
            found = [sample(self._mesh(between, ends, side)) for side in sides]
            return [np.asarray(sum(parts) / len(parts)) for parts in zip(*found)]
        shared = [axis for axis in self._open if axis not in between and axis not in ends]
        shape = [count + (axis in shared) for axis, count in enumerate(self._cells)]
        totals: list[Array] = []
        sizes = outer(one.widths if k in shared else [1] for k, one in enumerate(self._axes))
        sizes, weights = sizes / sizes.max() * (self._live + NEGLIGIBLE), np.zeros(shape)
        for corner in (dict(zip(shared, own)) for own in product((0, 1), repeat=len(shared))):
            parts = list(sample(self._mesh(between, corner | ends, inward=True)))
            for index, values in enumerate(
                integrated(corner | ends)[: len(parts)] if len(cells) else ()
            ):
                kind = np.result_type(parts[index], values)
                parts[index] = np.broadcast_to(parts[index], self._cells).astype(kind, order="C")
                parts[index].flat[cells] = values
            totals = totals or [np.zeros(shape) for _ in parts]
            for index, part in enumerate(parts):
                dtype = np.result_type(totals[index], part)
                totals[index] = totals[index].astype(dtype, copy=False)
                totals[index][self.corners(corner)] += part * sizes
            weights[self.corners(corner)] += sizes
        return [total / weights for total in totals]

    def _mesh(
        self, between: Collection[int], ends: Corner, side: int = 0, inward: bool = False
    ) -> tuple[Array, ...]:
        """Just above or below these places by their `side`, or just `inward` from the ends."""
        lines = list(self._edges)
        for index in self._open:
            axis, line = self._axes[index], lines[index]
            if index in between:
                line = (line[1:] + line[:-1]) / 2
            elif index in ends:
                line = line[ends[index] : ends[index] + axis.cells]
                line = line + inward * (1 - 2 * ends[index]) * axis.nudge
            lines[index] = axis.beside(line, side) if side else line
        return np.ix_(*lines)
