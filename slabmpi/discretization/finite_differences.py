"""Second-order finite differences in flux form, on the vertices of the cells.

Each equation is a balance over the box around its vertex, which makes the matrix symmetric
whenever the operator is, also with flux conditions. Gᵢᵢ is taken on the edges, Gᵢⱼ at the centres
of the cells' faces, and convection by central differences. Where the data may jump, each cell
around such a place gives its own value: a sample from inside, or an integral.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.coefficients import (
    HETEROGENEOUS,
    integrate_conductivity,
    unstretched_conductivity,
)
from slabmpi.discretization.geometry import Frame, Tensor, inverse
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium, is_symmetric
from slabmpi.discretization.scheme import (
    FaceFlux,
    FaceKey,
    Keep,
    Load,
    Neighbours,
    Samples,
    delta,
    lattice_of,
)
from slabmpi.discretization.vertex_means import Corner, VertexMeans, hat_means
from slabmpi.integration import Integrand
from slabmpi.linalg.stencil import Stencil
from slabmpi.problem.settings import Variant

# The axis of a flux's balance (None for convection), two corners of every edge or face, and the
# entries that couple them.
Term = tuple[int | None, Corner, Corner, Array]

STEP_ERROR = 4.0  # of interpolating a step, over that for a parabola with the same differences


class FiniteDifferences:
    growth, patch_growth = 1.0, 0.0
    nbytes = 0

    def __init__(self, medium: Medium, grid: Grid) -> None:
        self._medium, self._grid = medium, grid
        self.integrates = medium.variant is not Variant.SAMPLED
        self.lattice = lattice_of(grid, self.stencil(grid, medium.mixed))
        self.nodes = [axis.nodes for axis in grid.axes]
        self.weights = [axis.weights for axis in grid.axes]
        self.unknown_at = self.lattice.number(np.moveaxis(np.indices(grid.shape), 0, -1))
        self._means = VertexMeans(grid, self.integrates)
        axes, equation = range(grid.dimension), medium.equation

        self._conductivity = conductivity = self._find_conductivity()
        fields = equation.reaction, equation.wavenumber
        reaction = medium.integrand(lambda frame: [medium.reaction(frame)], fields)
        (self._reaction,) = self._means.at_vertices(reaction, self._jumps(reaction))
        self._drifts = self._find_drifts() if medium.has_convection else []
        self.samples = Samples(
            [conductivity[i, i] for i in axes],
            [ends[0] for ends in self._drifts],
            [self._at_end(self._reaction, i, 0) for i in axes],
            [self._reaction, *(entry for (i, j), entry in conductivity.items() if i != j)],
        )

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        return Stencil(grid.dimension, diagonals=mixed)

    @staticmethod
    def keeps_symmetry() -> bool:
        return True

    def _jumps(self, integrand: Integrand) -> bool:
        return integrand.may_jump if self.integrates else self._medium.may_jump

    def _find_conductivity(self) -> Tensor:
        medium, axes = self._medium, range(self._grid.dimension)
        plain = unstretched_conductivity(medium)
        rough = integrate_conductivity(medium, lambda one: self._means.integrate(one, judge=plain))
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
        return self._medium.geometry.frame(
            np.ix_(*(nodes[:2].mean(keepdims=True) for nodes in self.nodes))
        )

    def _find_drifts(self) -> list[list[Array]]:
        """For each axis and each end of its edges, β from the edge's side of a jump."""
        medium = self._medium
        drift = medium.integrand(medium.drift, medium.equation.convection or ())
        moments = self._means.integrate(drift)
        return [
            [
                self._means.mean(
                    lambda reference, i=i: drift(reference)[i : i + 1],  # type: ignore[misc]
                    self._jumps(drift),
                    set(),
                    moments.cells,
                    lambda corner, i=i: hat_means(moments.coefficients[i : i + 1], corner),  # type: ignore[misc]
                    {i: end},
                )[0]
                for end in (0, 1)
            ]
            for i in range(self._grid.dimension)
        ]

    def _terms(self) -> Iterator[Term]:
        grid = self._grid
        for (i, j), conductivity in self._conductivity.items():
            between = sorted({i, j})
            corners = [dict(zip(between, ends)) for ends in product((0, 1), repeat=len(between))]
            spacings = grid.axes[i].width * grid.axes[j].width * 4 ** (len(between) - 1)
            entries = conductivity * (self._volumes(between) / spacings)
            for row, column in product(corners, corners):
                yield i, row, column, entries if row[i] == column[j] else -entries
        for i, ends in enumerate(self._drifts if self._medium.convects else ()):
            for end, drift in enumerate(ends):
                entries = drift * self._volumes([i]) / (2 * grid.axes[i].width)
                yield None, {i: end}, {i: 1}, entries
                yield None, {i: end}, {i: 0}, -entries

    def matrix(self, dtype: np.dtype, keep: Keep) -> Array:
        grid, stencil = self._grid, self.lattice.stencil
        values = np.zeros((stencil.slots, *grid.shape), dtype)
        values[0] = self._reaction * grid.weights
        for _, row, column, entries in self._terms():
            step = [column.get(axis, 0) - row.get(axis, 0) for axis in range(grid.dimension)]
            values[(stencil.slot(np.array(step)), *self._means.corners(row))] += entries
        return self._by_site(np.moveaxis(values, 0, -1))[..., None]

    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        may_jump = integrand.may_jump if self.integrates else self._medium.jumps(integrand.fields)
        first = self._grid.axes[0]
        if face is None:
            return self._means.at_vertices(integrand, may_jump)
        # With a cell more on either side, both slabs find the same value on their interface.
        more = face[0] > 0
        cells = range(max(first.span.start - more, 0), min(first.span.stop + more, first.total))
        means = VertexMeans(self._grid.part(cells), self.integrates, face)
        own = slice(first.span.start - cells.start, first.span.stop - cells.start + 1)
        return [one[own] if len(one) > 1 else one for one in means.at_vertices(integrand, may_jump)]

    def face_mass(self, integrand: Integrand, face: FaceKey) -> None:
        return None

    def reaction(self) -> Array:
        return self._reaction

    def point_source(self, reference: Array) -> Array | None:
        def share(fraction: float) -> Array:
            return np.array([1 - fraction, fraction])

        found = delta(self._grid, reference, share)
        cell = prod(axis.width for axis in self._grid.axes)
        return None if found is None else found * cell / self._grid.weights

    def load(self, source: Array, residual: Array | None = None) -> Load:
        assert residual is None, "the error is estimated by a second solve"
        return Load(self._by_site(source * self._grid.weights[..., None]), [])

    def outer_values(self, values: Array) -> Array:
        return values[[1, -2]]

    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        slopes = [np.gradient(values, axis.width, axis=i) for i, axis in enumerate(self._grid.axes)]
        for end, inside, beyond in zip((0, -1), (1, -2), neighbours):
            if beyond is not None:  # central on an interface too
                slopes[0][end] = (values[inside] - beyond) / (
                    (4 * end + 2) * self._grid.axes[0].width
                )
        return np.asarray(sum(speed * slope for speed, slope in zip(drift, slopes)))

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        return unknowns[:, 0].take(self.unknown_at, axis=0)

    def seam_weights(self) -> Array:
        return np.ones((2, *[1] * (self._grid.dimension - 1)))

    def on_grid(self, values: Array) -> Array:
        return values

    def outflow(
        self, values: Array, source: Array, faces: Mapping[FaceKey, FaceFlux]
    ) -> dict[FaceKey, Array]:
        """A vertex's balance gives its flux. Where faces with given values meet, each takes the
        terms along its own normal, and an equal part of the rest."""
        grid, outer = self._grid, self._grid.outer_faces()
        held, rest = np.zeros((grid.dimension, *grid.shape, 1), bool), self._reaction[..., None]
        rest = (rest * values - source) * grid.weights[..., None]
        for (axis, side), (fixed, flux) in faces.items():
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
        return found

    def _balances(self, values: Array, faces: list[FaceKey], dtype: np.dtype) -> list[Array]:
        """On each face, the terms along every axis and then convection, (d + 1, *nodes)."""
        dimension = self._grid.dimension
        found = [
            np.zeros(
                (dimension + 1, *values.take(0, axis).shape),
                np.result_type(dtype, *self._conductivity.values()),
            )
            for axis, _ in faces
        ]
        for along, row, column, entries in self._terms():
            products = np.broadcast_to(entries, values[self._means.corners(row)].shape[:-1])
            for (axis, side), parts in zip(faces, found):
                if row.get(axis, side) == side:
                    rows = [one for k, one in enumerate(self._means.corners(row)) if k != axis]
                    on_face = (*[slice(None)] * axis, -side)
                    others = values[self._means.corners(column)][on_face]
                    parts[(-1 if along is None else along, *rows)] += (
                        products[on_face][..., None] * others
                    )
        return found

    def local_error(self, values: Array) -> Array:
        """That of interpolation between the vertices, from the lesser of the second differences at
        a cell's two ends: a kink on an edge costs nothing. Opposite ones show a step or a spike."""
        total, cells = np.zeros((*self._grid.cells, values.shape[-1])), self._grid.cells
        first = self._grid.axes[0]
        for axis in np.flatnonzero(np.array(cells) > 1):
            lows = tuple(slice(None if k == axis else count) for k, count in enumerate(cells))
            bends = np.moveaxis(np.diff(values[lows], 2, axis=axis), axis, 0)
            sizes = np.abs(bends)
            inner = np.minimum(sizes[:-1], sizes[1:])
            inner[np.abs(bends[:-1] + bends[1:]) < np.maximum(sizes[:-1], sizes[1:])] *= STEP_ERROR
            by_cell = np.concatenate(
                [inner[:1], inner, inner[-1:]] if len(inner) else [0 * sizes] * 2
            )
            medium = np.log(np.moveaxis(self.cell_conductivity, axis, 0))[..., None]
            for end, beside in ((0, 1), (-1, -2)):
                # An outer cell has one difference. Where no jump explains it, it counts in full.
                if axis or (first.span.stop == first.total if end else first.span.start == 0):
                    own = sizes[end] * (np.abs(medium[end] - medium[beside]) < 0.1)
                    steep = own > STEP_ERROR * by_cell[end] if len(inner) else False
                    by_cell[end] = np.maximum(by_cell[end], own * np.where(steep, STEP_ERROR, 1))
            total += np.moveaxis(by_cell, 0, axis)
        return total / 120**0.5

    def is_heterogeneous(self) -> bool:
        return self._heterogeneous

    @cached_property
    def cell_conductivity(self) -> Array:
        centres = np.ix_(*((nodes[1:] + nodes[:-1]) / 2 for nodes in self.nodes))
        diagonal = unstretched_conductivity(self._medium)(centres)[: self._grid.dimension]
        return np.broadcast_to(sum(map(np.abs, diagonal)), self._grid.cells)

    def release(self) -> None:
        pass

    def _volumes(self, between: Sequence[int]) -> Array:
        """Of the boxes around the midpoints."""
        lines = [
            np.array([axis.width]) if index in between else axis.weights
            for index, axis in enumerate(self._grid.axes)
        ]
        return outer(lines)

    def _at_end(self, on_vertices: Array, axis: int, end: int) -> Array:
        """Values at one end of each edge along an axis."""
        if np.ndim(on_vertices) == 0 or on_vertices.shape[axis] == 1:
            return on_vertices
        return on_vertices[self._means.corners({axis: end})]

    def _by_site(self, rows: Array) -> Array:
        """From (*grid.shape, k) to (sites, 1, k), adding the two ends of a periodic axis."""
        for axis, periodic in enumerate(self.lattice.periodic):
            if periodic:
                rows = np.moveaxis(rows, axis, 0)
                rows[0] += rows[-1]
                rows = np.moveaxis(rows[:-1], 0, axis)
        return np.ascontiguousarray(rows).reshape(self.lattice.size, 1, -1)
