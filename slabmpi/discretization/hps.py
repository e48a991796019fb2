"""The hierarchical Poincaré-Steklov scheme: spectral collocation, cell by cell.

The equation is enforced at each cell's inner nodes, and the flux n·(G∇u) is matched on its faces.
The inner nodes are condensed away, which leaves a block stencil on the faces.
"""

from collections.abc import Iterator
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.hps_cell import cell_of
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import Function, Load, Samples, lattice_of
from slabmpi.errors import InputError
from slabmpi.linalg.dense import LU
from slabmpi.linalg.stencil import Stencil

BATCH_ENTRIES = 2**17  # a batch of cells stays in the cache


class HPS:
    symmetric = False

    def __init__(self, medium: Medium, grid: Grid) -> None:
        if medium.mixed and grid.order < 4:
            raise InputError(
                f"discretization.order = {grid.order} cannot represent the mixed derivatives "
                "of a map or a tensor diffusion: use 4 or more"
            )
        self._grid, self._convects = grid, medium.convects
        self._cell = cell = cell_of(grid.dimension, grid.order, medium.mixed)
        self.lattice = lattice_of(grid, self.stencil(grid, medium.mixed))
        self.weights = [
            (np.arange(axis.size) % (grid.order - 1) > 0) * axis.width / (grid.order - 2)
            for axis in grid.axes
        ]
        self.growth = 1.0
        self.release()

        unit = np.eye(grid.dimension, dtype=int)
        self._to_faces = np.array([sign * normal for normal in unit for sign in (-1, 1)])
        centres = 2 * np.indices(grid.cells).reshape(grid.dimension, -1).T + 1
        self._sites = self.lattice.number(centres[:, None] + self._to_faces)  # (cells, faces)
        indices = _by_cell([axis.cell_indices for axis in grid.axes])
        nodes = np.ravel_multi_index(indices, grid.shape).reshape(len(centres), -1)
        self._active, self._inactive = nodes[:, cell.active], nodes[:, cell.inactive]
        self.unknown_at = np.full(grid.shape, -1)
        unknowns = self._sites[..., None] * cell.block + np.arange(cell.block)
        self.unknown_at.flat[self._active[:, cell.faces]] = unknowns

        lines = [axis.cell_nodes for axis in grid.axes]
        for line, axis in zip(lines, grid.axes if medium.may_jump else ()):
            line[:, [0, -1]] += [axis.nudge, -axis.nudge]
        frame = medium.geometry.frame(_by_cell(lines))
        self._conductivity = medium.conductivity(frame)
        self._drift = medium.drift(frame)
        inner = medium.geometry.frame(_by_cell([line[:, 1:-1] for line in lines]))
        self._reaction = medium.reaction(inner)
        self.roughness = self._roughness(in_layers=bool(medium.geometry.layers))
        self.samples = Samples(
            [self._inside(self._conductivity[i, i]) for i in range(grid.dimension)],
            [self._inside(drift) for drift in self._drift],
            [self._reaction] * grid.dimension,
            list(self._conductivity.values()),
        )

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        return Stencil(grid.dimension, (grid.order - 2) ** (grid.dimension - 1), staggered=True)

    def release(self) -> None:
        self._response = np.empty(0)  # (cells, inner nodes, face nodes), of the wrong sign
        self._factors: list[LU] = []
        self._flux_terms = np.empty(0)

    @property
    def nbytes(self) -> int:
        factors = sum(lu.nbytes for lu in self._factors)
        return self._response.nbytes + self._flux_terms.nbytes + factors

    def matrix(self, dtype: np.dtype, sources: bool) -> Array:
        cell, stencil = self._cell, self.lattice.stencil
        coefficients = self._coefficients(dtype)
        size = cell.faces.stop - cell.faces.start
        self.release()
        self._response = np.empty((len(coefficients), cell.inner.stop, size), dtype)
        fluxes = np.empty((len(coefficients), size, size), dtype)
        for batch, factors in self._factorize(coefficients, keep=sources):
            response = self._response[batch]
            for lu, given, solved in zip(
                factors, cell.inner_from_faces(coefficients[batch]), response
            ):
                lu.solve(given, out=solved)
            largest = np.nan_to_num(np.abs(response).max(), nan=np.inf)
            self.growth = max(self.growth, float(largest))
            fluxes[batch] = cell.flux_from_faces(coefficients[batch])
            with np.errstate(all="ignore"):
                fluxes[batch] -= cell.flux_from_inner(coefficients[batch]) @ response

        by_face = fluxes.reshape(len(fluxes), *[len(self._to_faces), cell.block] * 2)
        values = np.zeros((self.lattice.size, cell.block, stencil.slots, cell.block), dtype)
        for row, column in np.ndindex(len(self._to_faces), len(self._to_faces)):
            slot = stencil.slot(self._to_faces[column] - self._to_faces[row], kind=row // 2)
            values[self._sites[:, row], :, slot, :] += by_face[:, row, :, column, :]
        return values

    def sample(self, function: Function, may_jump: bool) -> Array:
        inner = [np.flatnonzero(weights) for weights in self.weights]
        found = function(np.ix_(*(axis.nodes[i] for axis, i in zip(self._grid.axes, inner))))
        if np.size(found) == 1:
            return found
        values = np.zeros(self._grid.shape, found.dtype)
        values[np.ix_(*inner)] = found
        return values

    def gradient(self, values: Array) -> list[Array]:
        gradient = []
        for index, axis in enumerate(self._grid.axes):
            lines = values.reshape(prod(values.shape[:index]), axis.size, -1)
            derivative = np.zeros_like(lines)
            inner = self._cell.derivative[1:-1] / axis.width
            derivative[:, axis.cell_indices[:, 1:-1]] = inner @ lines[:, axis.cell_indices]
            gradient.append(derivative.reshape(values.shape))
        return gradient

    def load(self, source: Array) -> Load:
        cell, columns = self._cell, source.shape[-1]
        rows = np.zeros((self.lattice.size, cell.block, columns), source.dtype)
        if not source.any():
            return Load(rows, None)
        if not self._factors:
            for _ in self._factorize(self._coefficients(source.dtype), keep=True):
                pass
        # The particular solution, which is zero on the faces.
        given = source.reshape(-1, columns)[self._active[:, cell.inner]]
        if len(self._factors) < len(given):
            stacked = self._factors[0].solve(np.concatenate(given, axis=1))
            inner = np.stack(np.split(stacked, len(given), axis=1))
        else:
            inner = np.stack([lu.solve(part) for lu, part in zip(self._factors, given)])
        fluxes = cell.flux_of_inner(self._flux_terms, inner)
        for face, flux in enumerate(np.split(fluxes, len(self._to_faces), axis=1)):
            rows[self._sites[:, face]] -= flux
        return Load(rows, inner)

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        columns = unknowns.shape[-1]
        faces = unknowns[self._sites].reshape(len(self._sites), -1, columns)
        inner = (0 if load.inner is None else load.inner) - self._response @ faces
        active = np.concatenate([inner, faces], axis=1)
        values = np.empty((self._grid.size, columns), unknowns.dtype)
        values[self._active] = active
        values[self._inactive] = self._cell.to_inactive @ active
        return values.reshape(*self._grid.shape, columns)

    def _roughness(self, in_layers: bool) -> Array:
        """The trailing coefficients of Gᵢᵢ along axis i. A jump inside a cell does not show in
        the solution's, yet its error stays as the cells shrink."""
        dimension, last = self._grid.dimension, chebyshev.trailing(self._grid.order)
        worst, nodes = np.zeros(()), tuple(range(dimension, 2 * dimension))
        for i in range(dimension):
            values = self._conductivity[i, i]
            if np.ndim(values) and values.shape[dimension + i] > 1:
                tails = np.abs(np.moveaxis(values, dimension + i, -1) @ last.T).max(axis=nodes)
                # An absorbing layer's own stretching is steep only where the wave has decayed.
                ignored = in_layers & np.imag(values).any(axis=nodes)
                worst = np.maximum(worst, ~ignored * tails / np.abs(values).max(axis=nodes))
        return worst

    def _inside(self, values: Array) -> Array:
        """At the inner nodes only, from an array that broadcasts to (*cells, *nodes)."""
        nodes = np.shape(values)[self._grid.dimension :]
        return np.asarray(values)[
            (..., *(slice(1, -1) if size > 1 else slice(1) for size in nodes))
        ]

    def _coefficients(self, dtype: np.dtype) -> Array:
        """Of each term, (cells, terms, active nodes); for one cell only if all are the same."""
        grid, cell, dimension = self._grid, self._cell, self._grid.dimension
        drifts = self._drift if self._convects else []
        arrays = [*self._conductivity.values(), *drifts, self._reaction]
        uniform = all(prod(np.shape(array)[:dimension]) == 1 for array in arrays)
        cells = (1,) * dimension if uniform else grid.cells
        coefficients = np.zeros((prod(cells), len(cell.terms), len(cell.active)), dtype)
        widths = [axis.width for axis in grid.axes]

        def add_inside(term: tuple[int, ...], values: Array) -> None:
            spread = np.broadcast_to(values, cells + (grid.order - 2,) * dimension)
            scale = prod(widths[axis] for axis in term)
            coefficients[:, cell.terms.index(term), cell.inner] += (
                spread.reshape(prod(cells), -1) / scale
            )

        add_inside((), self._reaction)
        for axis, drift in enumerate(drifts):
            add_inside((axis,), self._inside(drift))
        for (i, j), values in self._conductivity.items():
            add_inside((min(i, j), max(i, j)), -self._inside(values))
            if np.ndim(values) and values.shape[dimension + i] > 1:
                slope = np.moveaxis(
                    np.moveaxis(values, dimension + i, -1) @ cell.derivative.T, -1, dimension + i
                )
                add_inside((j,), -self._inside(slope) / widths[i])
            spread = np.broadcast_to(values, cells + (grid.order,) * dimension).reshape(
                prod(cells), -1
            )
            outward = (
                np.repeat([-1, 1], cell.block) * prod(widths) / (widths[i] * widths[j] * cell.block)
            )
            faces = cell.face_pair(i)
            coefficients[:, cell.terms.index((j,)), faces] = outward * spread[:, cell.active[faces]]
        return coefficients

    def _factorize(self, coefficients: Array, keep: bool) -> Iterator[tuple[slice, list[LU]]]:
        """The LU factors of the cells' inner blocks, a batch at a time."""
        cell = self._cell
        step = max(1, BATCH_ENTRIES // cell.inner.stop**2)
        for batch in (slice(start, start + step) for start in range(0, len(coefficients), step)):
            blocks = cell.inner_from_inner(coefficients[batch])
            factors = [LU(block) for block in blocks]
            if keep:
                self._factors += factors
            yield batch, factors
        if keep:
            self._flux_terms = coefficients[:, 1 : 1 + self._grid.dimension, cell.faces].copy()


def _by_cell(lines: list[Array]) -> tuple[Array, ...]:
    """An open grid of shape (*cells, *nodes) from each axis's (cells, nodes)."""
    dimension = len(lines)
    return tuple(
        np.expand_dims(line, [k for k in range(2 * dimension) if k % dimension != axis])
        for axis, line in enumerate(lines)
    )
