"""The hybridized mixed (Raviart-Thomas) scheme on Gauss nodes, with upwinded convection.

In a cell, u has degree n - 1 along each axis, and the flux σ = G∇u one more along its own. With λ
the trace of u on the faces, M σ = D (u, λ), where M integrates G⁻¹. The cell's matrix is Dᵀ M⁻¹ D
plus the mass matrix of ρ. Where the data are smooth, M is diagonal and the matrix couples only the
nodes on a line; the other cells are integrated in full.

A value on a cell's side or corner is a moment along that side, as one inside is along every axis.
"""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.cell import CellMatrices
from slabmpi.discretization.cell_list import by_cell, interleaved
from slabmpi.discretization.chequerboard import LineMatrices
from slabmpi.discretization.grid import Axis, Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.mixed_capacity import RoughCapacity
from slabmpi.discretization.mixed_cell import MixedCell, mixed_cell_of
from slabmpi.discretization.mixed_terms import Terms
from slabmpi.discretization.scheme import (
    CondensedLoad,
    Delta,
    Deltas,
    FaceFlux,
    FaceKey,
    Neighbours,
    delta,
)
from slabmpi.discretization.spectral import Assembler, SpectralScheme
from slabmpi.integration import Integrand, Moments, legendre
from slabmpi.linalg.products import times
from slabmpi.problem import EXCLUDED

# An outflow layer is left out of the solution from this cell Péclet number on, in units of n²,
# and wholly from twice that. It is then thinner than the gap to the first node.
LOST_LAYER = 2.0

Matrices = TypeVar("Matrices", CellMatrices, LineMatrices)


class Boundary(NamedTuple):
    """Some cells, by their flat indices, of which one face is a part of the domain's."""

    key: FaceKey
    face: int  # among a cell's
    cells: Array


class Mixed(SpectralScheme):
    conserves, integrates, layer_nodes = True, True, 10
    cell: MixedCell
    _weighs_loads = True

    def __init__(self, medium: Medium, grid: Grid) -> None:
        cell = mixed_cell_of(grid.dimension, grid.order)
        super().__init__(medium, grid, cell, cell.weights)
        self.nodes = [
            np.append(
                axis.edges[:-1, None] + axis.widths[:, None] * cell.nodes[:-1], axis.edges[-1]
            )
            for axis in grid.axes
        ]
        self.terms = Terms(self.coefficients, cell)
        self.samples, self.symmetric = self.terms.samples, self.terms.symmetric
        rough = self.terms.rough_capacity
        self._rough_capacity = RoughCapacity(rough, cell, grid) if len(rough.cells) else None
        self._boundaries = [
            Boundary((i, side), 2 * i + side, np.flatnonzero(grid.live & _at_end(grid, i, side)))
            for i, side in grid.outer_faces()
        ]
        self._boundaries += [
            Boundary(EXCLUDED, 2 * i + side, np.flatnonzero(grid.bared(i, side)))
            for i, side in (np.ndindex(grid.dimension, 2) if grid.holes else ())
        ]
        self._outflow_rows: list[Array] = []  # for each, (cells that were condensed, active nodes)

    def _labels(self) -> Array:
        return self.terms.labels()

    def _assembler(self, dtype: np.dtype) -> Assembler:
        cell, self._outflow_rows = self.cell, []
        homes = np.full((len(self._boundaries), prod(self.grid.cells)), -1)
        for home, (_, _, cells) in zip(homes, self._boundaries):
            condensed = np.unique(self._list.stand_ins[cells])
            self._outflow_rows.append(np.zeros((len(condensed), len(cell.active)), dtype))
            home[condensed] = np.arange(len(condensed))
        inland = homes.max(axis=0) < 0

        def noted(cells: Array, matrices: Matrices) -> Matrices:
            each = zip(self._boundaries, homes, self._outflow_rows)
            for (_, face, _), home, kept in () if inland[cells].all() else each:
                if len(outer := np.flatnonzero(home[cells] >= 0)):
                    kept[home[cells[outer]]] = matrices.outflow(face, cell.block)[outer]
            return matrices

        def on_lines(cells: Array) -> LineMatrices | None:
            lines = self.terms.on_lines(cells, dtype)
            return lines and noted(cells, lines)

        return Assembler(lambda cells: noted(cells, self.terms.matrices(cells, dtype)), on_lines)

    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        samples, moments = self.coefficients.project(integrand, face)
        return [self._projection(values, moments, i, face) for i, values in enumerate(samples)]

    def _projection(
        self, samples: Array, moments: Moments, component: int, face: FaceKey | None
    ) -> Array:
        shape = self.grid.cell_shape(self.cell.n, face)
        values = moments.overlay(self.terms.lowered(samples), component, shape)
        return self._on_inner_nodes(values, face)

    def _on_inner_nodes(self, values: Array, face: FaceKey | None = None) -> Array:
        """From (*cells, *inner nodes) to grid.shape; either may broadcast."""
        values = interleaved(values, self.grid.dimension)
        for index, axis in enumerate(self.grid.axes):
            lines = np.moveaxis(values, (index, index + 1), (0, 1))
            spread = lines[0]
            if lines.shape[:2] != (1, 1) and not (face and face[0] == index):
                spread = np.zeros((axis.size, *lines.shape[2:]), values.dtype)
                spread[:-1].reshape(axis.cells, -1, *lines.shape[2:])[:, 1:] = lines
            values = np.moveaxis(spread, 0, index)
        return values

    def face_mass(self, integrand: Integrand, face: FaceKey) -> tuple[Array, Array] | None:
        moments, cell = self.coefficients.project(integrand, face)[1], self.cell
        if not len(moments.cells):
            return None
        axis, side = face
        across = [along for index, along in enumerate(self.grid.axes) if index != axis]
        areas = outer(np.diff(along.edges) for along in across).flat[moments.cells]
        coefficients = moments.coefficients[0].squeeze(1 + axis)
        blocks = legendre.gram([cell.mass_table] * len(across), coefficients)
        diagonal = np.einsum("cii->ci", blocks)
        diagonal -= blocks.sum(axis=2)
        lines = [along.cell_indices for along in self.grid.axes]
        lines[axis] = lines[axis][[-side]]
        unknowns = self.unknown_at[by_cell(lines)].reshape(-1, cell.numbers.size)
        nodes = cell.active[cell.face_pair(axis)].reshape(2, -1)[side]
        return unknowns[moments.cells][:, nodes], blocks * areas[:, None, None]

    def reaction(self) -> Array:
        return self._on_inner_nodes(self.terms.row_sums)

    def stored(self, values: Array, factor: float) -> Array:
        heat = super().stored(values, factor)
        if self._rough_capacity:
            self._rough_capacity.multiply(factor * values, heat)
        return heat

    def holding(self, heat: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # a rough projection may vanish
            values = super().holding(heat)
        if self._rough_capacity:
            self._rough_capacity.divide(np.broadcast_to(heat, values.shape), values)
        return values

    def point_source(self, reference: Array) -> Delta | None:
        n, to_nodes = self.cell.n, self.cell.modes_to_inner_nodes
        return delta(self.grid, reference, lambda fraction: to_nodes @ legendre.at(fraction, n))

    def outer_values(self, values: Array) -> Array:
        low, high, order = *self.cell.extrapolation[[0, -1]], self.grid.order
        return np.stack(
            [np.tensordot(*end, 1) for end in ((low, values[:order]), (high, values[-order:]))]
        )

    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        """Upwinded: on a cell's inflow faces, u is drawn to the value that comes in."""
        cell, total = self.cell, np.zeros(values.shape, np.result_type(values, *drift))
        ends = cell.extrapolation[[0, -1], 1:-1]
        for index, axis in enumerate(self.grid.axes):
            if not drift[index].any():
                continue

            def inner(array: Array, index: int = index, axis: Axis = axis) -> Array:
                """A view (cells, inner nodes, *others)."""
                lines = np.moveaxis(array, index, 0)
                if len(lines) == 1:
                    return np.broadcast_to(lines, (axis.cells, cell.n, *lines.shape[1:]))
                return lines[:-1].reshape(axis.cells, -1, *lines.shape[1:])[:, 1:]

            u, velocity = inner(values), inner(drift[index])
            own, speeds = (legendre.along(ends, array, 1) for array in (u, velocity))
            outside = list(np.moveaxis(values, index, 0)[[0, -1]])  # the traces, on a boundary
            if self.lattice.periodic[index]:
                outside = [own[-1, 1], own[0, 0]]
            elif index == 0:
                outside = [old if new is None else new for old, new in zip(outside, neighbours)]
            below = np.concatenate([outside[0][None], own[:, 1]])
            above = np.concatenate([own[:, 0], outside[1][None]])
            if self.grid.holes:  # on a bared face, the trace comes in
                bared = self.grid.holes.touch(np.ix_(*self.nodes), True)[..., None]
                bared, traces = (
                    np.moveaxis(one, index, 0)[:: cell.n + 1] for one in (bared, values)
                )
                below, above = np.where(bared, traces, below), np.where(bared, traces, above)
            jumps = own - np.stack([below[:-1], above[1:]], axis=1)
            inflow = speeds * np.array([1, -1]).reshape(2, *[1] * (speeds.ndim - 2))
            jumps = jumps * np.where(inflow.real > 0, inflow, 0)
            found = velocity * legendre.along(cell.raw_slope, u, 1)
            found += legendre.along(ends.T / cell.weights[:, None], jumps, 1)
            inner(total)[:] += (found.T / axis.widths).T
        return total

    def on_nodes(self, unknowns: Array, load: CondensedLoad) -> Array:
        """Where cells meet, the better conductor knows the corner best."""
        columns = unknowns.shape[-1]
        values, corners = self._in_cells(unknowns, load)
        corners *= self._shares[1]
        for node in range(corners.shape[1]):  # no two cells have the same one in the same place
            values[self._list.inactive[:, node]] += corners[:, node]
        values = values.reshape(*self.grid.shape, columns)
        for axis in np.flatnonzero(self.lattice.periodic):
            ends = np.ix_(*(1 * (weights == 0) for weights in self.weights))
            along, seam = np.moveaxis(values, axis, 0), np.take(sum(ends), 0, axis) > 1
            along[0][seam] = along[-1][seam] = along[0][seam] + along[-1][seam]
        return values

    def seam_weights(self) -> Array:
        return self.node_stiffness[[0, -1]]

    @property
    def to_grid(self) -> Array:
        return self.cell.to_chebyshev

    def on_grid(self, values: Array) -> Array:
        values = self.without_lost_layers(values).copy()
        for index, axis in enumerate(self.grid.axes):
            lines = values.reshape(prod(values.shape[:index]), axis.size, -1)
            nodes = axis.cell_indices
            inner = legendre.along(self.cell.to_chebyshev[1:-1], lines.take(nodes, 1), 2)
            lines[:, :-1].reshape(len(lines), axis.cells, -1, lines.shape[-1])[:, :, 1:] = inner
        return values

    def without_lost_layers(self, values: Array) -> Array:
        """Meeting the boundary value behind a layer that it cannot see would make a cell's whole
        polynomial oscillate. So there the value that flows out stands in for it."""
        if not self.medium.has_convection:
            return values
        values, medium, order = values.copy(), self.medium, self.grid.order
        for index, side in self.grid.outer_faces():
            axis, lines = self.grid.axes[index], list(self.nodes)
            if axis.periodic:
                continue
            lines[index] = lines[index][[-side]]
            lines = [
                np.clip(line, one.low + one.nudge, one.high - one.nudge)
                for line, one in zip(lines, self.grid.axes)
            ]
            frame = medium.geometry.frame(np.ix_(*lines))
            outward = (2 * side - 1) * np.real(medium.drift(frame)[index])
            peclet = outward * axis.widths[-side] / np.abs(medium.conductivity(frame)[index, index])
            lost = np.clip(peclet / (LOST_LAYER * self.cell.n**2) - 1, 0, 1)
            if lost.any():
                along = np.moveaxis(values, index, 0)
                last = along[-order:] if side else along[:order]
                own = np.tensordot(self.cell.extrapolation[-side], last, 1)
                lost = np.broadcast_to(lost, frame.points.shape).take(0, index)[..., None]
                along[-side] += lost * (own - along[-side])
        return values

    def outflow(
        self, values: Array, source: Array, deltas: Deltas | None, faces: Mapping[FaceKey, FaceFlux]
    ) -> dict[FaceKey, Array]:
        values, found = values.reshape(-1, values.shape[-1]), dict[FaceKey, Array]()
        listed = np.zeros(prod(self.grid.cells), int)
        listed[self._list.cells] = np.arange(len(self._list.cells))
        for (key, _, cells), rows in zip(self._boundaries, self._outflow_rows):
            if faces[key].fixed.any() if key in faces else key != EXCLUDED:
                active = values[self._list.active[listed[cells]]]
                rows = rows[np.unique(self._list.stand_ins[cells], return_inverse=True)[1]]
                # The rows sum to zero, and differences keep the digits of a good conductor.
                active -= active[:, :1].copy()
                (fluxes,) = times(rows.reshape(1, -1), active.reshape(rows.size, values.shape[-1]))
                found[key] = found.get(key, 0) + fluxes
        return found


def _at_end(grid: Grid, axis: int, side: int) -> Array:
    found = np.zeros(grid.cells, bool)
    np.moveaxis(found, axis, 0)[-side] = True
    return found
