"""What the schemes of low order share: one unknown on each vertex, and nothing to condense.

A subclass gives `samples`, `symmetric` and `matrix`.
"""

from functools import cached_property
from math import ceil

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.coefficients import unstretched_conductivity
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.impedance import impedance_terms
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import (
    CondensedLoad,
    Delta,
    Deltas,
    FaceKey,
    Neighbours,
    Scheme,
    delta,
    written_out,
)
from slabmpi.discretization.tails import weighted_norms
from slabmpi.discretization.vertex_means import VertexMeans
from slabmpi.integration import Integrand
from slabmpi.linalg.matrix import StencilMatrix
from slabmpi.linalg.stencil import Stencil
from slabmpi.problem.settings import DiscretizationSettings, Variant

STEP_ERROR = 4.0  # of interpolating a step, over that for a parabola with the same differences
FEWEST_TO_HALVE = 8  # cells along the longest axis; a smaller grid is refined instead
# Halving the cells changes a second-order solution by three times its error, and a first-order
# one by as much as its error. This is within a factor of about two of both.
HALVING_CHANGE, DOUBLING_CHANGE = 2.2, 0.65


class VertexScheme(Scheme):
    thinnest_slab, layer_nodes = 3, 30
    shares = np.full(2, 0.5)
    remedy = remedy_for_jumps = 'raise discretization.cells, or use discretization.method = "mixed"'

    def __init__(self, medium: Medium, grid: Grid) -> None:
        super().__init__(medium, grid)
        self.integrates = medium.variant is not Variant.SAMPLED
        self.nodes = [axis.nodes for axis in grid.axes]
        self.unknown_at = self.lattice.numbers_of_vertices
        self._means = VertexMeans(grid, self.integrates)

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        return Stencil(grid.dimension, diagonals=mixed)

    @staticmethod
    def quadrature_error(grid: Grid) -> float:
        return min(0.05, 10 / min(grid.cells) ** 2)

    @staticmethod
    def cheaper(settings: DiscretizationSettings) -> tuple[DiscretizationSettings, float]:
        if max(settings.cells) < FEWEST_TO_HALVE:
            return settings.with_cells([2 * n for n in settings.cells]), DOUBLING_CHANGE
        cells = tuple(max(ceil(count / 2), min(count, 2)) for count in settings.cells)
        return settings.with_cells(cells), HALVING_CHANGE

    @staticmethod
    def finer(settings: DiscretizationSettings) -> DiscretizationSettings:
        factor = 2 if len(settings.cells) == 2 else 1.5
        return settings.with_cells([ceil(factor * count) for count in settings.cells])

    def _jumps(self, integrand: Integrand) -> bool:
        return integrand.may_jump if self.integrates else self.medium.may_jump

    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        may_jump = integrand.may_jump if self.integrates else self.medium.jumps(integrand.fields)
        first = self.grid.axes[0]
        if face is None:
            return self._means.at_vertices(integrand, may_jump)
        # With a cell more on either side, both slabs find the same value on their interface.
        more = face[0] > 0
        cells = range(max(first.span.start - more, 0), min(first.span.stop + more, first.total))
        means = VertexMeans(self.grid.part(cells), self.integrates, face)
        own = slice(first.span.start - cells.start, first.span.stop - cells.start + 1)
        return [one[own] if len(one) > 1 else one for one in means.at_vertices(integrand, may_jump)]

    def impedance(self, side: int, outgoing: int) -> tuple[StencilMatrix, Array]:
        """These slabs are thin, so the condition needs its Laplacian too."""
        grid, stencil = self.grid, self.lattice.stencil
        level, sizes = super().impedance(side, outgoing)
        rows = np.zeros((*grid.shape[1:], stencil.slots), complex)
        for axis, step in list(enumerate(np.eye(grid.dimension, dtype=int)))[1:]:
            lines, lengths = list(self.nodes), list(self.weights)
            lines[axis] = (lines[axis][1:] + lines[axis][:-1]) / 2
            lengths[axis] = 1 / grid.axes[axis].widths
            slope = impedance_terms(self.medium, grid, side, lines[1:], outgoing)[axis]
            edges = np.moveaxis(slope * outer(lengths[1:]), axis - 1, 0)
            for own, slot in ((np.s_[:-1], stencil.slot(step)), (np.s_[1:], stencil.slot(-step))):
                along = np.moveaxis(rows, axis - 1, 0)[own]
                along[..., 0] += edges
                along[..., slot] -= edges
        values = self.by_site(rows[None])[..., None]
        values[:, :, 0] += level.in_slot(np.arange(len(values)), 0)
        return StencilMatrix(level.lattice, values, True), sizes

    def point_source(self, reference: Array) -> Delta | None:
        def share(fraction: float) -> Array:
            return np.array([1 - fraction, fraction])

        if (found := delta(self.grid, reference, share, per_volume=False)) is None:
            return None
        nodes, values = found
        return Delta(nodes, values / np.where(values, self.volumes().flat[nodes], 1))

    def load(
        self,
        source: Array,
        deltas: Deltas | None,
        residual: Array | None,
        dtype: np.dtype,
        transposed: bool,
    ) -> CondensedLoad:
        assert residual is None  # the error is estimated by a second solve
        loads = np.multiply(written_out(source, deltas), self.volumes()[..., None], dtype=dtype)
        return CondensedLoad(self.by_site(loads), [])

    def outer_values(self, values: Array) -> Array:
        """The outer edges' shares of the slope at a vertex, and then those of its volume."""
        halves = self.volumes([0])[[0, -1], ..., None] / 2
        widths = self.grid.widths[0][[0, -1], ..., None]
        return np.concatenate([(values[[1, -1]] - values[[0, -2]]) / widths * halves, halves], -1)

    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        total = np.zeros(())
        for index, axis in enumerate(self.grid.axes):
            volumes = self.volumes([index])[..., None]
            slopes = np.diff(values, axis=index) * volumes / self.grid.widths[index][..., None]
            rises, runs = (axis.spread(one, self.shares, index) for one in (slopes, volumes))
            for side, beyond in enumerate(() if index else neighbours):
                if beyond is not None:  # central on an interface too
                    rises[-side] += beyond[..., :-1]
                    runs[-side] += beyond[..., -1:].real
            total = total + drift[index] * rises / np.where(runs > 0, runs, 1)
        return total

    def on_nodes(self, unknowns: Array, load: CondensedLoad) -> Array:
        return unknowns[:, 0].take(self.unknown_at, axis=0)

    def local_error(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """That of interpolation between the vertices, from the lesser of the second differences at
        a cell's two ends: a kink on an edge costs nothing. Opposite ones show a step or a spike."""
        cells, first = self.grid.cells, self.grid.axes[0]
        parts_of_sum = np.zeros((len(cells), *cells, values.shape[-1]))
        for axis in np.flatnonzero(np.array(cells) > 1):
            lows = tuple(slice(None if k == axis else count) for k, count in enumerate(cells))
            widths = np.diff(self.nodes[axis]).reshape(-1, *[1] * len(cells))
            slopes = np.diff(np.moveaxis(values[lows], axis, 0), axis=0) / widths
            bends = 2 * np.diff(slopes, axis=0) / (widths[1:] + widths[:-1])
            if self.grid.holes:  # a hole's zeros are no part of the solution
                live = np.moveaxis(self.volumes([axis])[lows] > 0, axis, 0)
                bends = bends * (live[1:] & live[:-1])[..., None]
            sizes = np.abs(bends)
            inner = np.minimum(sizes[:-1], sizes[1:])
            inner[np.abs(bends[:-1] + bends[1:]) < np.maximum(sizes[:-1], sizes[1:])] *= STEP_ERROR
            parts = [inner[:1], inner, inner[-1:]] if len(inner) else [0 * sizes] * 2
            by_cell = np.concatenate(parts)
            medium = np.log(np.moveaxis(self.cell_conductivity, axis, 0))[..., None]
            for end, beside in ((0, 1), (-1, -2)):
                # An outer cell has one difference. Where no jump explains it, it counts in full.
                if axis or (first.span.stop == first.total if end else first.span.start == 0):
                    own = sizes[end] * (np.abs(medium[end] - medium[beside]) < 0.1)
                    steep = own > STEP_ERROR * by_cell[end] if len(inner) else False
                    by_cell[end] = np.maximum(by_cell[end], own * np.where(steep, STEP_ERROR, 1))
            parts_of_sum[axis] = np.moveaxis(by_cell * widths**2, 0, axis)
        # The axes' errors add up, not their squares.
        errors = np.sqrt(parts_of_sum) * np.sqrt(parts_of_sum.sum(axis=0) / 120)
        return errors, weighted_norms(weights, values)

    @cached_property
    def cell_conductivity(self) -> Array:
        centres = np.ix_(*((nodes[1:] + nodes[:-1]) / 2 for nodes in self.nodes))
        diagonal = unstretched_conductivity(self.medium)(centres)[: self.grid.dimension]
        return np.broadcast_to(sum(map(np.abs, diagonal)), self.grid.cells)

    def by_site(self, rows: Array) -> Array:
        """From (*grid.shape, k) to (sites, 1, k), adding the two ends of a periodic axis."""
        for axis, periodic in enumerate(self.lattice.periodic):
            if periodic:
                rows = np.moveaxis(rows, axis, 0)
                rows[0] += rows[-1]
                rows = np.moveaxis(rows[:-1], 0, axis)
        return np.ascontiguousarray(rows).reshape(-1, 1, rows.shape[-1])
