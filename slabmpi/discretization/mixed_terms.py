"""The mixed scheme's matrices for the cells of one slab."""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.cell import CellMatrices
from slabmpi.discretization.cell_list import label_equal_cells
from slabmpi.discretization.chequerboard import LineMatrices
from slabmpi.discretization.coefficients import CellCoefficients, Conductivity
from slabmpi.discretization.geometry import Tensor
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium, is_symmetric
from slabmpi.discretization.mixed_cell import MixedCell
from slabmpi.discretization.scheme import Samples
from slabmpi.integration import Moments, legendre, open_grid


class RoughDiffusion:
    """Those of the cells with integrals of G whose nodes do not resolve it."""

    def __init__(self, integrated: Conductivity, medium: Medium, grid: Grid) -> None:
        self._medium, self._grid = medium, grid
        rough = integrated.select(integrated.moments.rough > 0)
        self._parallel, self._blurred = rough.in_parallel(medium), rough.with_wider_films()
        self.moments = self._blurred.moments

    def groups(self, cells: Array) -> Iterator[tuple[Array, Tensor, bool]]:
        """Give some of the cells, and the arguments of `MixedCell.stiffness` for them."""
        rows, places = _find(self.moments, cells)
        if not len(rows):
            return
        rough, axes = self._blurred.select(places), range(self._grid.dimension)
        in_parallel = self._parallel[places]
        for coupled in [list(axes)] if self._medium.mixed else [[axis] for axis in axes]:
            for parallel, entries in ((True, rough.direct), (False, rough.inverse)):
                chosen = in_parallel[:, coupled[0]] == parallel
                widths = self._grid.widths_of(cells[rows[chosen]])[..., *[None] * len(axes)]
                moments = {
                    (i, j): rough.moments.coefficients[entries[i, j], chosen]
                    * (widths.prod(axis=0) / (widths[i] * widths[j])) ** (1 if parallel else -1)
                    for i in coupled
                    for j in coupled
                }
                if chosen.any():
                    yield rows[chosen], moments, parallel


class Terms:
    """Making one samples and integrates the coefficients. Arrays broadcast to (*cells, *nodes)."""

    def __init__(self, coefficients: CellCoefficients, cell: MixedCell) -> None:
        self._coefficients, self._cell = coefficients, cell
        self._medium, self._grid = medium, grid = coefficients.medium, coefficients.grid
        self._shape = shape = (*grid.cells, *[cell.n] * grid.dimension)
        self._volumes = np.broadcast_to(prod(grid.widths), grid.cells).ravel()
        self._conductivity = self._sample_conductivity()
        self._rough = RoughDiffusion(coefficients.conductivity, medium, grid)

        (reaction,), moments = coefficients.reaction
        self._rough_reaction = moments.select(moments.rough > 0)
        self.rough_capacity = moments.select(np.empty(0, int))
        # What a time step or a shift adds is lumped, as the source that makes up for it is.
        volume = self._projected(coefficients.volume) if medium.shift else np.zeros(())
        added = lumped = medium.shift * volume
        if medium.mass:
            if medium.capacity_varies:
                integrated_cells = coefficients.capacity[1]
                self.rough_capacity = integrated_cells.select(integrated_cells.rough > 0)
            stored = medium.mass * self._projected(coefficients.capacity)
            added, lumped = added + stored, lumped + _without(stored, self.rough_capacity, shape)
        reaction = moments.overlay(self.lowered(reaction), 0, shape)
        if moments.divergent:  # a projection of such samples would oscillate
            own = medium.reaction(coefficients.frame(shape[grid.dimension :]), False)
            divergent = np.isin(np.arange(prod(grid.cells)), moments.divergent)
            divergent = divergent.reshape(*grid.cells, *[1] * grid.dimension)
            reaction = np.where(divergent, own, reaction)
        self.row_sums = reaction + added
        self._lumped = _without(self.row_sums - added, self._rough_reaction, shape) + lumped

        self._drift: list[Array] = []
        self.face_drift: list[Array] = []
        self._rough_drift = moments.select(np.empty(0, int))
        if medium.convects:
            self._sample_drift()
        self.symmetric = not medium.convects and is_symmetric(self._conductivity)
        self.symmetric = self.symmetric and self._has_symmetric_moments()
        rough = [self._rough.moments, self._rough_reaction, self._rough_drift, self.rough_capacity]
        arrays = [*self._conductivity.values(), self._lumped, *self._drift, *self.face_drift]
        integrals = [one.coefficients for one in rough if len(one.cells)]
        self._common_lines: Array | None = None  # if they have turned out to serve all cells
        self._makings = arrays, rough
        self.samples = self._survey([*arrays, *integrals])

    def labels(self) -> Array:
        """Give the same number (cells,) to the cells that have the same matrix."""
        return label_equal_cells(self._grid, *self._makings)

    def _projected(self, coefficient: tuple[list[Array], Moments]) -> Array:
        (samples,), moments = coefficient
        return moments.overlay(self.lowered(samples), 0, self._shape)

    def lowered(self, samples: Array) -> Array:
        """From `order` Gauss nodes to the projection at the cells' own."""
        for axis in range(-self._grid.dimension, 0):
            if samples.shape[axis] > 1:
                samples = legendre.along(self._cell.lowering, samples, axis)
        return samples

    @property
    def collocated(self) -> bool:
        """Whether all of a smooth G is sampled at the nodes of u."""
        return self._medium.mixed or self._cell.n == 1

    def _sample_conductivity(self) -> Tensor:
        """Each Gᵢᵢ at the nodes of its own flux, or all of G at those of u."""
        n, axes = self._cell.n, range(self._grid.dimension)
        if self.collocated:
            return self._coefficients.conductivity_at([n] * len(axes))
        at = self._coefficients.conductivity_at
        return {(i, i): at([n + (axis == i) for axis in axes])[i, i] for i in axes}

    def _sample_drift(self) -> None:
        samples, moments = self._coefficients.drift
        self._rough_drift = moments.select(moments.rough > 0)
        for index in range(self._grid.dimension):
            values = moments.overlay(self.lowered(samples[index]), index, self._shape)
            self._drift.append(_without(values, self._rough_drift, self._shape))
            frame = self._medium.geometry.frame(self.face_points(index))
            self.face_drift.append(self._medium.drift(frame)[index])

    def face_points(self, index: int) -> list[Array]:
        """Give the nodes (*cells, *nodes) just inside each cell's two faces across an axis."""
        axis, fractions = self._grid.axes[index], [self._cell.nodes[1:-1]] * self._grid.dimension
        fractions[index] = np.array([0, 1]) + np.outer(axis.nudge / axis.widths, [1, -1])
        return open_grid(self._grid.edges(), fractions)

    def _has_symmetric_moments(self) -> bool:
        found, entries = self._rough.moments.coefficients, self._coefficients.conductivity.direct
        if not (self._medium.mixed and found.size):
            return True
        sizes = np.abs(found[entries[0, 0]]).max()
        return all(
            np.abs(found[c] - found[entries[j, i]]).max() <= 1e-14 * sizes
            for (i, j), c in entries.items()
        )

    def _survey(self, arrays: list[Array]) -> Samples:
        """The medium without its layers, from samples, since projections overshoot. A reaction
        that they miss counts by its mean."""
        coefficients, dimension = self._coefficients, self._grid.dimension
        medium, frame = self._medium.without_layers(), coefficients.plain_frame
        (reaction,), moments = coefficients.reaction
        stretch = coefficients.volume[0][0] / frame.volume
        reaction = reaction / stretch
        if len(moments.cells):
            means = moments.overlay(np.zeros(()), 0, (*self._grid.cells, *[1] * dimension))
            missed = ~reaction.any(axis=tuple(range(-dimension, 0)), keepdims=True)
            reaction = np.where(missed, means / np.abs(stretch), reaction)
        found = [
            (coefficients.plain_conductivity * dimension)[:dimension],
            medium.drift(frame) if medium.has_convection else [],
            [reaction + medium.added(frame) * frame.volume] * dimension,
        ]
        if self._medium.geometry.revolution:  # by its mean, for a small radius is no contrast
            around = np.abs(coefficients.frame([1] * dimension).circumference).mean()
            found = [[around * one for one in group] for group in found]
        return Samples(found[0], found[1], found[2], arrays)

    def on_lines(self, cells: Array, dtype: np.dtype) -> LineMatrices | None:
        """Give the matrices of these cells if they are symmetric and couple only along lines."""
        rough = self._rough.moments, self._rough_reaction, self.rough_capacity
        plain = self.symmetric and not self._medium.mixed
        if not plain or any(len(_find(moments, cells)[0]) for moments in rough):
            return None
        entries = self._common_lines
        if entries is None:
            several = np.resize(cells, max(len(cells), 2))  # or one would not show what is common
            entries = np.stack(np.broadcast_arrays(*self._lines(several)), axis=1)
            self._common_lines = entries if len(entries) == 1 else None
            entries = entries[: len(cells)]
        return LineMatrices(
            self._cell.board, entries.astype(dtype, copy=False), self._diagonal(cells)
        )

    def _take(self, values: Array, cells: Array, nodes: list[int]) -> Array:
        """Give (cells, *nodes), or one row for all."""
        if np.ndim(values):
            index = np.unravel_index(cells, self._grid.cells)
            values = values[*(i if n > 1 else i[:1] * 0 for i, n in zip(index, values.shape))]
        return np.broadcast_to(values, (len(values) if np.ndim(values) else 1, *nodes))

    def _smooth(self, cells: Array) -> Array:
        """Give (cells or one for all, 1, 1): one where G is sampled, and zero where it is not."""
        rough = _find(self._rough.moments, cells)[0]
        found = np.ones((len(cells) if len(rough) else 1, 1, 1))
        found[rough] = 0
        return found

    def _lines(self, cells: Array) -> Iterator[Array]:
        """Give the terms along each axis, (cells or one for all, lines, order, order)."""
        cell, axes = self._cell, range(self._grid.dimension)

        def lines(values: Array, axis: int, count: int) -> Array:
            values = self._take(values, cells, [count if k == axis else cell.n for k in axes])
            return np.moveaxis(values, 1 + axis, -1).reshape(-1, cell.block, count)

        table, smooth = cell.collocated if self.collocated else cell.diffusion, self._smooth(cells)
        widths = self._grid.widths_of(cells[:1] if self._grid.equal else cells)[..., None, None]
        for axis, width in enumerate(widths):
            values = [lines(self._conductivity[axis, axis], axis, len(table)) * (smooth / width)]
            tables = [table]
            if self._drift:
                outward = lines(self.face_drift[axis], axis, 2) * [-1, 1]
                leaves = outward.real > 0
                drift = lines(self._drift[axis], axis, cell.n)
                values += [drift, -outward * ~leaves, outward * leaves]
                values = [np.broadcast_to(one, (len(cells), *one.shape[1:])) for one in values]
                tables += [cell.convection, cell.upwinding]
            area = cell.face_weights[:, None] * (widths.prod(axis=0) / width)
            weighted = np.concatenate(values, axis=-1) * area
            weighted = weighted.reshape(-1, weighted.shape[-1])
            found = weighted @ np.concatenate(tables).reshape(weighted.shape[1], -1)
            yield found.reshape(-1, cell.block, *table.shape[1:])

    def _diagonal(self, cells: Array) -> Array:
        """Give the lumped reaction, (cells, inner nodes)."""
        unit = outer([self._cell.weights] * self._grid.dimension)
        values = self._take(self._lumped, cells, list(unit.shape)) * unit
        volumes = self._volumes.take(cells)[:, None]
        return np.asarray(values.reshape(len(values), -1) * volumes)

    def matrices(self, cells: Array, dtype: np.dtype) -> CellMatrices:
        """Of the cells with these flat indices."""
        cell, dimension = self._cell, self._grid.dimension
        lines = list(self._lines(cells))
        matrices = cell.zeros(max(map(len, lines)), dtype)
        for axis, own in enumerate(lines):
            cell.add_lines(matrices, axis, own)
        stiffness = list(self._integrated_stiffness(cells))
        if stiffness or self._medium.mixed:
            matrices = CellMatrices(*(_for_each(one, len(cells)) for one in matrices))
        for (i, j), entry in self._conductivity.items():
            if i != j:
                widths, unit = self._widths(cells), outer([cell.weights] * dimension)
                scale = self._smooth(cells).reshape(-1, *[1] * dimension) * widths.prod(axis=0)
                values = self._take(entry, cells, list(unit.shape))
                cell.add_cross_term(matrices, i, j, values * unit * scale / (widths[i] * widths[j]))
        for rows, whole in stiffness:
            parts = (whole[:, a, b] for a, b in product((cell.inner, cell.faces), repeat=2))
            for block, part in zip(matrices, parts):
                block[rows] += part

        squares = self._with_integrals(matrices.inner_from_inner, cells)
        np.einsum("cii->ci", squares)[:] += self._diagonal(cells)
        others = (np.broadcast_to(one, (len(cells), *one.shape[1:])) for one in matrices[1:])
        return CellMatrices(squares, *others)

    def _with_integrals(self, squares: Array, cells: Array) -> Array:
        """Add `_integrated_inside` to matrices on the inner nodes, where one may stand for all."""
        for rows, found in self._integrated_inside(cells):
            if len(rows) == len(cells) and found.dtype == squares.dtype:
                squares = np.add(found, squares, out=found)
            else:
                squares = _for_each(squares, len(cells))
                squares[rows] += found
        return _for_each(squares, len(cells))

    def _integrated_inside(self, cells: Array) -> Iterator[tuple[Array, Array]]:
        """The terms of a rough ρ or β: some of the cells, and their matrices on the inner nodes."""
        cell, axes = self._cell, range(self._grid.dimension)
        for rough, factor in ((self._rough_reaction, 1), (self.rough_capacity, self._medium.mass)):
            rows, places = _find(rough, cells)
            if len(rows):
                moments = factor * self._widths(cells[rows]).prod(0) * rough.coefficients[0, places]
                yield rows, legendre.gram([cell.mass_table] * len(axes), moments)
        rows, places = _find(self._rough_drift, cells)
        for axis in axes if len(rows) else ():
            tables = [cell.slope_table if other == axis else cell.mass_table for other in axes]
            moments = self._rough_drift.coefficients[axis, places]
            widths = self._widths(cells[rows])
            yield rows, legendre.gram(tables, widths.prod(axis=0) / widths[axis] * moments)

    def _widths(self, cells: Array) -> Array:
        """Along each axis, (d, cells), with an axis more for each of a cell's own."""
        return self._grid.widths_of(cells)[..., *[None] * self._grid.dimension]

    def _integrated_stiffness(self, cells: Array) -> Iterator[tuple[Array, Array]]:
        """The term of a rough G: some of the cells, and their matrices on all active nodes."""
        for rows, moments, in_parallel in self._rough.groups(cells):
            yield rows, self._cell.stiffness(moments, in_parallel)


def _for_each(matrices: Array, count: int) -> Array:
    return matrices if len(matrices) == count else matrices.repeat(count, 0)


def _find(moments: Moments, cells: Array) -> tuple[Array, Array]:
    """Which of the cells have moments, and where those are."""
    if not len(moments.cells):
        return moments.cells, moments.cells
    places = np.searchsorted(moments.cells, cells).clip(max=len(moments.cells) - 1)
    rows = np.flatnonzero(moments.cells[places] == cells)
    return rows, places[rows]


def _without(values: Array, moments: Moments, shape: tuple[int, ...]) -> Array:
    """The values with zeros in those cells."""
    zeros = moments._replace(coefficients=np.zeros_like(moments.coefficients[:1]))
    return zeros.overlay(values, 0, shape)
