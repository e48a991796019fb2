"""Second-order finite differences in flux form, on the vertices of the cells.

Each equation is a balance over the box around its vertex, which makes the matrix symmetric
whenever the operator is, also with flux conditions. Gᵢᵢ is taken on the edges, Gᵢⱼ at the centres
of the cells' faces, and convection by central differences. Where the data may jump, each cell
around such a place gives its own value: a sample from inside, or an integral.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.coefficients import (
    HETEROGENEOUS,
    integrate_conductivity,
    unstretched_conductivity,
)
from slabmpi.discretization.geometry import Frame, Tensor, inverse
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium, is_symmetric
from slabmpi.discretization.scheme import Deltas, FaceFlux, FaceKey, Keep, Samples, written_out
from slabmpi.discretization.vertex import VertexScheme
from slabmpi.discretization.vertex_means import Corner, hat_means
from slabmpi.linalg.matrix import StencilMatrix
from slabmpi.problem import EXCLUDED

# The axis of a flux's balance (None for convection), two corners of every edge or face, and the
# entries that couple them.
Term = tuple[int | None, Corner, Corner, Array]


class FiniteDifferences(VertexScheme):
    conserves = leaks = True

    def __init__(self, medium: Medium, grid: Grid) -> None:
        super().__init__(medium, grid)
        axes = range(grid.dimension)
        self._conductivity = conductivity = self._find_conductivity()
        # Averaged with the reaction, a short step's mass would not cancel that of its history.
        apart = medium.capacity_varies or medium.steps_vary
        reaction = (medium.without_mass() if apart else medium).reaction_integrand()
        (self._reaction,) = self._means.at_vertices(reaction, self._jumps(reaction))
        if apart:
            self._reaction = self._reaction + medium.mass * self.capacity[..., 0]
        self._drifts = self._find_drifts() if medium.has_convection else []
        self.samples = Samples(
            [conductivity[i, i] for i in axes],
            [ends[0] for ends in self._drifts],
            [self._at_end(self._reaction, i, 0) for i in axes],
            [self._reaction, *(entry for (i, j), entry in conductivity.items() if i != j)],
        )

    def _find_conductivity(self) -> Tensor:
        medium, axes = self.medium, range(self.grid.dimension)
        plain = unstretched_conductivity(medium)
        rough = integrate_conductivity(
            medium, self.grid, lambda one: self._means.integrate(one, judge=plain)
        )
        cells, coefficients = rough.moments.cells, rough.moments.coefficients
        in_parallel = rough.in_parallel(medium)
        self._heterogeneous = rough.is_heterogeneous(HETEROGENEOUS)
        found: Tensor = {}
        self.symmetric = not medium.convects
        for i, j in combinations_with_replacement(axes, 2) if medium.mixed else zip(axes, axes):
            pairs = sorted({(i, j), (j, i)})

            def sample(
                reference: Sequence[Array], pairs: list[tuple[int, int]] = pairs
            ) -> list[Array]:
                tensor = medium.conductivity(medium.geometry.frame(reference))
                self.symmetric &= len(pairs) == 1 or is_symmetric(tensor)
                return [tensor[pair] for pair in pairs if pair in tensor]

            def integrated(corner: Corner, pairs: list[tuple[int, int]] = pairs) -> list[Array]:
                # The entries of a tensor must all come from one mean, to stay definite.
                means = hat_means(coefficients, {} if medium.mixed else corner)
                series = inverse({pair: means[c] for pair, c in rough.inverse.items()}, len(axes))
                return [
                    np.where(in_parallel[:, p[0]], means[rough.direct[p]], series[p]) for p in pairs
                ]

            entries = self._means.mean(sample, self._jumps(plain), {i, j}, cells, integrated)
            if len(entries) == 1 and i != j:  # a tensor that has one of the two entries alone
                pairs = [pair for pair in pairs if pair in medium.conductivity(self._any_frame())]
            found |= zip(pairs, entries)
            if len(cells) and len(entries) == 2:
                self.symmetric &= bool(np.allclose(entries[0], entries[1], 1e-13, 0))
        return found

    def _any_frame(self) -> Frame:
        centre = (nodes[:2].mean(keepdims=True) for nodes in self.nodes)
        return self.medium.geometry.frame(np.ix_(*centre))

    def _find_drifts(self) -> list[list[Array]]:
        """For each axis and each end of its edges, β from the edge's side of a jump."""
        drift = self.medium.drift_integrand()
        moments = self._means.integrate(drift)

        def component(axis: int, end: int) -> Array:
            return self._means.mean(
                lambda reference: drift(reference)[axis : axis + 1],
                self._jumps(drift),
                set(),
                moments.cells,
                lambda corner: hat_means(moments.coefficients[axis : axis + 1], corner),
                {axis: end},
            )[0]

        return [[component(axis, end) for end in (0, 1)] for axis in range(self.grid.dimension)]

    def _terms(self) -> Iterator[Term]:
        grid = self.grid
        for (i, j), conductivity in self._conductivity.items():
            between = sorted({i, j})
            corners = [dict(zip(between, ends)) for ends in product((0, 1), repeat=len(between))]
            spacings = grid.widths[i] * grid.widths[j] * 4 ** (len(between) - 1)
            entries = conductivity * (self.volumes(between) / spacings)
            for row, column in product(corners, corners):
                yield i, row, column, entries if row[i] == column[j] else -entries
        for i, ends in enumerate(self._drifts if self.medium.convects else ()):
            for end, drift in enumerate(ends):
                entries = drift * self.volumes([i]) / (2 * grid.widths[i])
                yield None, {i: end}, {i: 1}, entries
                yield None, {i: end}, {i: 0}, -entries

    def matrix(self, dtype: np.dtype, keep: Keep) -> StencilMatrix:
        grid, stencil = self.grid, self.lattice.stencil
        values = np.zeros((stencil.slots, *grid.shape), dtype)
        values[0] = self._reaction * self.volumes()
        for _, row, column, entries in self._terms():
            step = [column.get(axis, 0) - row.get(axis, 0) for axis in range(grid.dimension)]
            values[(stencil.slot(np.array(step)), *self._means.corners(row))] += entries
        rows = self.by_site(np.moveaxis(values, 0, -1))[..., None]
        return StencilMatrix(self.lattice, rows, self.symmetric)

    def reaction(self) -> Array:
        return self._reaction

    def outflow(
        self, values: Array, source: Array, deltas: Deltas | None, faces: Mapping[FaceKey, FaceFlux]
    ) -> dict[FaceKey, Array]:
        """A vertex's balance gives its flux. Where faces with given values meet, each takes the
        terms along its own normal, and an equal part of the rest."""
        grid, outer = self.grid, self.grid.outer_faces()
        held, rest = np.zeros((grid.dimension, *grid.shape, 1), bool), self._reaction[..., None]
        rest = (rest * values - written_out(source, deltas)) * self.volumes()[..., None]
        bared = faces.get(EXCLUDED)
        rest = rest - bared.flux if bared else rest
        for (axis, side), (fixed, flux) in ((key, faces[key]) for key in outer if key in faces):
            np.moveaxis(held[axis], axis, 0)[-side] |= fixed.take(0, axis)[..., None]
            np.moveaxis(rest, axis, 0)[-side] -= flux.take(0, axis)
        found = {}
        for face, parts in zip(outer, self._balances(values, outer, rest.dtype)):
            axis, side = face
            holding = held.take(-side, 1 + axis)
            free = rest.take(-side, axis) + parts[-1] + (parts[:-1] * ~holding).sum(axis=0)
            if face in faces:
                each = holding[axis] * (parts[axis] + free / np.maximum(holding.sum(axis=0), 1))
                each = each + faces[face].flux.take(0, axis)
            else:  # a periodic one
                each = np.where(holding.any(axis=0), parts[axis], free)
            found[face] = each.reshape(-1, values.shape[-1]).sum(axis=0)
        if bared:
            rest = rest.astype(np.result_type(rest, *self._conductivity.values()))
            for _, row, column, entries in self._terms():
                others = values[self._means.corners(column)]
                rest[self._means.corners(row)] += entries[..., None] * others
            each = bared.flux + rest * (bared.fixed[..., None] & ~held.any(axis=0))
            found[EXCLUDED] = each.reshape(-1, values.shape[-1]).sum(axis=0)
        return found

    def _balances(self, values: Array, faces: list[FaceKey], dtype: np.dtype) -> list[Array]:
        """On each face, the terms along every axis and then convection, (d + 1, *nodes)."""
        dimension = self.grid.dimension
        dtype = np.result_type(dtype, *self._conductivity.values())
        found = [np.zeros((dimension + 1, *values.take(0, axis).shape), dtype) for axis, _ in faces]
        for along, row, column, entries in self._terms():
            products = np.broadcast_to(entries, values[self._means.corners(row)].shape[:-1])
            for (axis, side), parts in zip(faces, found):
                if row.get(axis, side) == side:
                    rows = [one for k, one in enumerate(self._means.corners(row)) if k != axis]
                    on_face = (*[slice(None)] * axis, -side)
                    others = values[self._means.corners(column)][on_face]
                    terms = products[on_face][..., None] * others
                    parts[(-1 if along is None else along, *rows)] += terms
        return found

    def is_heterogeneous(self) -> bool:
        return self._heterogeneous

    def _at_end(self, on_vertices: Array, axis: int, end: int) -> Array:
        """Values at one end of each edge along an axis."""
        if np.ndim(on_vertices) == 0 or on_vertices.shape[axis] == 1:
            return on_vertices
        return on_vertices[self._means.corners({axis: end})]
