"""Second-order finite differences in flux form, on the vertices of the cells.

Each equation is a balance over the box around its vertex, which makes the matrix symmetric
whenever the operator is, also with flux conditions. Gᵢᵢ is taken on the edges, Gᵢⱼ at the centres
of the cells' faces, and convection by central differences.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement, product
from math import prod
from typing import TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Frame, Tensor
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium, is_symmetric
from slabmpi.discretization.scheme import Function, Keep, Load, Samples, lattice_of
from slabmpi.linalg.stencil import Stencil

Value = TypeVar("Value")


class FiniteDifferences:
    growth, patch_growth = 1.0, 0.0
    roughness = np.zeros(())
    nbytes = 0

    def __init__(self, medium: Medium, grid: Grid) -> None:
        self._medium, self._grid = medium, grid
        self.lattice = lattice_of(grid, self.stencil(grid, medium.mixed))
        self.weights = [axis.weights for axis in grid.axes]
        self.unknown_at = self.lattice.number(np.moveaxis(np.indices(grid.shape), 0, -1))
        axes = range(grid.dimension)

        self._conductivity: Tensor = {}
        self.symmetric = not medium.convects
        pairs = combinations_with_replacement(axes, 2) if medium.mixed else zip(axes, axes)
        for i, j in pairs:
            sides = self._coefficient(medium.conductivity, (i, j))
            self.symmetric &= i == j or all(map(is_symmetric, sides))
            for pair in {(i, j), (j, i)} & set(sides[0]):
                self._conductivity[pair] = _mean([side[pair] for side in sides])
        self._reaction = _mean(self._coefficient(medium.reaction))
        self._drifts = self._coefficient(medium.drift) if medium.has_convection else [[]]

        conductivity = self._conductivity
        self.samples = Samples(
            [conductivity[i, i] for i in axes],
            [self._at_end(drift, i, 0) for i, drift in enumerate(self._drifts[0])],
            [self._at_end(self._reaction, i, 0) for i in axes],
            [self._reaction, *(entry for (i, j), entry in conductivity.items() if i != j)],
        )

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        return Stencil(grid.dimension, diagonals=mixed)

    def matrix(self, dtype: np.dtype, keep: Keep) -> Array:
        grid, stencil = self._grid, self.lattice.stencil
        values = np.zeros((stencil.slots, *grid.shape), dtype)
        values[0] = self._reaction * grid.weights

        def add(row: dict[int, int], column: dict[int, int], entries: Array) -> None:
            """Couple two corners of every edge or face; a corner is 0 or 1 along some axes."""
            step = [column.get(axis, 0) - row.get(axis, 0) for axis in range(grid.dimension)]
            values[(stencil.slot(np.array(step)), *self._corners(row))] += entries

        for (i, j), conductivity in self._conductivity.items():
            between = sorted({i, j})
            corners = [dict(zip(between, ends)) for ends in product((0, 1), repeat=len(between))]
            spacings = grid.axes[i].width * grid.axes[j].width * 4 ** (len(between) - 1)
            entries = conductivity * (self._volumes(between) / spacings)
            for row, column in product(corners, corners):
                add(row, column, entries if row[i] == column[j] else -entries)
        for i in range(grid.dimension if self._medium.convects else 0):
            # Each end of an edge takes the drift from the edge's side of a jump.
            for end, drifts in ((0, self._drifts[0]), (1, self._drifts[-1])):
                entries = (
                    self._at_end(drifts[i], i, end) * self._volumes([i]) / (2 * grid.axes[i].width)
                )
                add({i: end}, {i: 1}, entries)
                add({i: end}, {i: 0}, -entries)
        return self._by_site(np.moveaxis(values, 0, -1))[..., None]

    def sample(self, function: Function, may_jump: bool) -> Array:
        return _mean([function(mesh) for mesh in self._meshes((), may_jump)])

    def gradient(self, values: Array) -> list[Array]:
        # One-sided on the slab's surface: with the neighbour's share, that makes it central.
        return [np.gradient(values, axis.width, axis=i) for i, axis in enumerate(self._grid.axes)]

    def load(self, source: Array) -> Load:
        return Load(self._by_site(source * self._grid.weights[..., None]), [])

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        return unknowns[:, 0].take(self.unknown_at, axis=0)

    def release(self) -> None:
        pass

    def _meshes(self, between: Sequence[int], may_jump: bool) -> list[tuple[Array, ...]]:
        """The vertices, or midpoints along the axes `between`; just above and below if need be."""
        axes = self._grid.axes
        lines = [axis.nodes for axis in axes]
        for index in set(between):
            lines[index] = (lines[index][1:] + lines[index][:-1]) / 2
        if not may_jump:
            return [np.ix_(*lines)]
        return [
            np.ix_(*(axis.beside(line, direction) for axis, line in zip(axes, lines)))
            for direction in (1, -1)
        ]

    def _coefficient(
        self, coefficient: Callable[[Frame], Value], between: Sequence[int] = ()
    ) -> list[Value]:
        meshes = self._meshes(between, self._medium.may_jump)
        return [coefficient(self._medium.geometry.frame(mesh)) for mesh in meshes]

    def _volumes(self, between: Sequence[int]) -> Array:
        """Of the boxes around the midpoints."""
        lines = [
            np.array([axis.width]) if index in between else axis.weights
            for index, axis in enumerate(self._grid.axes)
        ]
        return np.asarray(prod(np.ix_(*lines)))

    def _corners(self, ends: dict[int, int]) -> tuple[slice, ...]:
        return tuple(
            slice(ends[index], ends[index] + axis.cells) if index in ends else slice(None)
            for index, axis in enumerate(self._grid.axes)
        )

    def _at_end(self, on_vertices: Array, axis: int, end: int) -> Array:
        """Values at one end of each edge along an axis."""
        if np.ndim(on_vertices) == 0 or on_vertices.shape[axis] == 1:
            return on_vertices
        return on_vertices[self._corners({axis: end})]

    def _by_site(self, rows: Array) -> Array:
        """From (*grid.shape, k) to (sites, 1, k), adding the two ends of a periodic axis."""
        for axis, periodic in enumerate(self.lattice.periodic):
            if periodic:
                rows = np.moveaxis(rows, axis, 0)
                rows[0] += rows[-1]
                rows = np.moveaxis(rows[:-1], 0, axis)
        return np.ascontiguousarray(rows).reshape(self.lattice.size, 1, -1)


def _mean(sides: list[Array]) -> Array:
    return np.asarray(sides[0] if len(sides) == 1 else (sides[0] + sides[1]) / 2)
