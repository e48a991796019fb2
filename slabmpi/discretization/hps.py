"""The hierarchical Poincaré-Steklov scheme: spectral collocation, cell by cell.

The equation is enforced at each cell's inner nodes, and the flux n·(G∇u) is matched on its faces.
It sees the data at its nodes alone.
"""

from dataclasses import replace
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell import CellMatrices
from slabmpi.discretization.cell_list import by_cell, label_equal_cells
from slabmpi.discretization.grid import NEGLIGIBLE, Grid
from slabmpi.discretization.hps_cell import CollocationCell, cell_of
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import CondensedLoad, FaceKey, Neighbours, Samples
from slabmpi.discretization.spectral import Assembler, SpectralScheme
from slabmpi.errors import InputError
from slabmpi.integration import Integrand, legendre
from slabmpi.problem.settings import DiscretizationSettings, Variant


class HPS(SpectralScheme):
    keeps_symmetry, symmetric, integrates, layer_nodes = False, False, False, 26
    remedy_for_jumps = 'use discretization.method = "mixed"'
    cell: CollocationCell
    _weighs_loads = False

    def __init__(self, medium: Medium, grid: Grid) -> None:
        if medium.mixed and grid.order < 4:
            raise InputError(
                f"discretization.order = {grid.order} cannot represent the mixed derivatives "
                "of a map or a tensor diffusion: use 4 or more"
            )
        cell = cell_of(grid.dimension, grid.order, medium.mixed)
        super().__init__(medium, grid, cell, np.full(grid.order - 2, 1 / (grid.order - 2)))
        self.nodes = [axis.nodes for axis in grid.axes]
        lines = [axis.cell_nodes for axis in grid.axes]
        for line, axis in zip(lines, grid.axes if medium.may_jump else ()):
            line[:, [0, -1]] += [axis.nudge, -axis.nudge]
        frame = medium.geometry.frame(by_cell(lines))
        self._conductivity = medium.conductivity(frame)
        self._off_axis = ~medium.geometry.on_axis(by_cell(lines))  # where G has its true radius
        self._drift = medium.drift(frame)
        inner = medium.geometry.frame(by_cell([line[:, 1:-1] for line in lines]))
        self._reaction = medium.reaction(inner)
        self.samples = Samples(
            [self._inside(self._conductivity[i, i]) for i in range(grid.dimension)],
            [self._inside(drift) for drift in self._drift],
            [self._reaction] * grid.dimension,
            list(self._conductivity.values()),
        )

    @staticmethod
    def cheaper(settings: DiscretizationSettings) -> tuple[DiscretizationSettings, float]:
        return replace(settings, method="mixed", variant=Variant.USUAL), 1.0

    def _labels(self) -> Array:
        drifts = self._drift if self.medium.convects else []
        arrays = [self._reaction, *self._conductivity.values(), *drifts, self._off_axis]
        return label_equal_cells(self.grid, arrays, ())

    def _assembler(self, dtype: np.dtype) -> Assembler:
        cell, coefficients = self.cell, self._coefficients(dtype)

        def assemble(cells: Array) -> CellMatrices:
            own = coefficients[cells] if len(coefficients) > 1 else coefficients
            return CellMatrices(*(one.blocks(one.entries(own)) for one in cell.patterns))

        return Assembler(assemble)

    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        assert face is None, "faces are sampled"
        inner = [np.flatnonzero(weights) for weights in self.weights]
        components = integrand(np.ix_(*(nodes[i] for nodes, i in zip(self.nodes, inner))))
        for index, found in enumerate(components):
            components[index] = found.squeeze()
            if found.size > 1:
                components[index] = np.zeros(self.grid.shape, found.dtype)
                components[index][np.ix_(*inner)] = found
        return components

    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        total = np.zeros(())
        for index, axis in enumerate(self.grid.axes):
            lines = values.reshape(prod(values.shape[:index]), axis.size, -1)
            derivative = np.zeros_like(lines)
            inner = self.cell.derivative[1:-1] / axis.widths[:, None, None]
            derivative[:, axis.cell_indices[:, 1:-1]] = inner @ lines[:, axis.cell_indices]
            total = total + drift[index] * derivative.reshape(values.shape)
        return total

    def on_nodes(self, unknowns: Array, load: CondensedLoad) -> Array:
        values, corners = self._in_cells(unknowns, load)
        for node in reversed(range(corners.shape[1])):  # where cells meet, the last one decides
            values[self._list.inactive[:, node]] = corners[:, node]
        return values.reshape(*self.grid.shape, -1)

    def seam_weights(self) -> Array:
        live = self.grid.at_nodes(self.grid.live)[[0, -1]] + NEGLIGIBLE**2
        return (live.T * [1, NEGLIGIBLE]).T

    def _inside(self, values: Array) -> Array:
        """At the inner nodes only, from an array that broadcasts to (*cells, *nodes)."""
        nodes = np.shape(values)[self.grid.dimension :]
        inner = (slice(1, -1) if size > 1 else slice(1) for size in nodes)
        return np.asarray(values)[..., *inner]

    def _coefficients(self, dtype: np.dtype) -> Array:
        """Of each term, (cells, terms, active nodes); for one cell only if all are the same."""
        grid, cell, dimension = self.grid, self.cell, self.grid.dimension
        drifts = self._drift if self.medium.convects else []
        arrays = [*self._conductivity.values(), *drifts, self._reaction]
        uniform = grid.equal and all(prod(np.shape(array)[:dimension]) == 1 for array in arrays)
        cells = (1,) * dimension if uniform else grid.cells
        coefficients = np.zeros((prod(cells), len(cell.terms), len(cell.active)), dtype)
        widths = grid.widths_of(np.arange(prod(cells)))[..., None]

        def add_inside(term: tuple[int, ...], values: Array, *derived: int) -> None:
            spread = np.broadcast_to(values, cells + (grid.order - 2,) * dimension)
            scale = prod(widths[axis] for axis in (*term, *derived))
            spread = spread.reshape(prod(cells), -1)
            coefficients[:, cell.terms.index(term), cell.inner] += spread / scale

        add_inside((), self._reaction)
        for axis, drift in enumerate(drifts):
            add_inside((axis,), self._inside(drift))
        for (i, j), values in self._conductivity.items():
            add_inside((min(i, j), max(i, j)), -self._inside(values))
            if np.ndim(values) and values.shape[dimension + i] > 1:
                slope = legendre.along(cell.derivative, values * self._off_axis, dimension + i)
                add_inside((j,), -self._inside(slope), i)
            spread = np.broadcast_to(values, cells + (grid.order,) * dimension)
            spread = spread.reshape(prod(cells), -1)
            scale = widths[i] * widths[j] * cell.block
            outward = np.repeat([-1, 1], cell.block) * prod(widths) / scale
            faces = cell.face_pair(i)
            coefficients[:, cell.terms.index((j,)), faces] = outward * spread[:, cell.active[faces]]
        return coefficients
