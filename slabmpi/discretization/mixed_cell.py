"""The reference cell of the mixed scheme, and the matrices of its terms.

Along a side, a cell has n = order - 2 values of u at Gauss nodes and a trace at either end. They
stand for the *lifted* polynomial, of degree n + 1, which has u's moments and meets the traces.
Its derivative is the scheme's weak gradient, and has the degree of the flux.
"""

from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization import chebyshev
from slabmpi.discretization.cell import Cell, CellMatrices
from slabmpi.discretization.chequerboard import Chequerboard
from slabmpi.integration import legendre
from slabmpi.linalg.dense import invert

# Added to a flux's mass matrix, relative to its mean, so that rounding cannot make it indefinite.
LEAST_RESISTANCE = 1e-14


class Window(NamedTuple):
    """Some entries of a block, with the nodes that its rows and its columns have on their lines."""

    start: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    rows: slice
    columns: slice

    def of(self, blocks: Array) -> Array:
        """A view (cells, *shape)."""
        size = blocks.itemsize
        strides = (blocks.strides[0], *(size * stride for stride in self.strides))
        return np.ndarray(
            (len(blocks), *self.shape), blocks.dtype, blocks, size * self.start, strides
        )


class MixedCell(Cell):
    """Tables named for a term take a coefficient's values on a line to that line's matrix."""

    def __init__(self, dimension: int, order: int) -> None:
        self.n = n = order - 2
        points, self.weights = legendre.gauss(n)
        # From Legendre coefficients to the two ends and to the projection at the Gauss nodes.
        low, high = legendre.values(np.array([0.0, 1.0]), order)
        basis = np.linalg.inv(np.vstack([low, legendre.to_nodes(n, order), high]))
        super().__init__(dimension, np.r_[0, points, 1], basis)
        self.face_weights = outer([self.weights] * (dimension - 1)).ravel()
        self.to_chebyshev = legendre.values(chebyshev.nodes(order), order) @ basis
        self.modes_to_inner_nodes = np.pad(legendre.to_nodes(n, n), [(1, 1), (0, 0)])  # (order, n)
        # From samples at `order` Gauss nodes to their projection at the cell's own.
        self.lowering = legendre.to_nodes(n, order) @ legendre.to_modes(order)
        self.gradient = legendre.derivative(order) @ basis  # (n + 1, order), in Legendre modes
        self.slope = legendre.to_nodes(n, n + 1) @ self.gradient  # its projection, (n, order)
        # With one node the trapezoidal rule gives two-point finite volumes.
        self.top_mass = 3.0 if n == 1 else 1.0

        slopes = legendre.to_nodes(n + 1, n + 1) @ self.gradient
        self.diffusion = np.einsum("q,qa,qb->qab", legendre.gauss(n + 1)[1], slopes, slopes)
        # On u's own nodes, which all entries of a tensor must share for it to stay definite.
        top = np.outer(self.gradient[-1], self.gradient[-1]) / self.top_mass
        products = self.slope[:, :, None] * self.slope[:, None]
        self.collocated = self.weights[:, None, None] * (products + top)

        lagrange = legendre.to_modes(n)
        self.raw_slope = (
            legendre.values(points, n)[:, :-1] @ legendre.derivative(n + 1)[:-1, :-1] @ lagrange
        )
        self.convection = np.zeros((n, order, order))
        weighted = self.weights[:, None] * self.raw_slope
        self.convection[np.arange(n), np.arange(1, n + 1), 1:-1] = weighted
        own, trace = self.extrapolation[[0, -1]], np.eye(order)[[0, -1]]
        # For the inflow at either end, and then the outflow.
        self.upwinding = np.concatenate(
            [own[:, :, None] * (own - trace)[:, None], trace[:, :, None] * (trace - own)[:, None]]
        )

        modes, flux = 2 * order - 1, np.eye(n + 1)
        self.mass_table = legendre.triple_products(lagrange, lagrange, modes)
        slope = legendre.derivative(n + 1)[:, :-1] @ lagrange
        self.slope_table = legendre.triple_products(lagrange, slope, modes)
        self.unit = lagrange / np.sqrt(self.weights)  # an orthonormal basis, across the flux
        self._flux_tables = {
            (rows, columns): legendre.triple_products(
                flux if rows else self.unit, flux if columns else self.unit, modes
            )
            for rows in (False, True)
            for columns in (False, True)
        }
        self._position = np.full(order**dimension, -1)
        self._position[self.active] = np.arange(len(self.active))
        self.lines = [self._lines(axis) for axis in range(dimension)]
        self._window = {pair: self._windows(*pair) for pair in np.ndindex(dimension, dimension)}

    def _lines(self, axis: int) -> Array:
        """The active nodes (lines, order) on the lines along an axis through the inner nodes."""
        lines = np.moveaxis(self._position[self.numbers], axis, -1)
        return lines[(slice(1, -1),) * (self.dimension - 1)].reshape(self.block, -1)

    @cached_property
    def board(self) -> Chequerboard:
        return Chequerboard(self, np.array(self.lines))

    def zeros(self, count: int, dtype: np.dtype) -> CellMatrices:
        sizes = self.inner.stop, len(self.active) - self.inner.stop
        return CellMatrices(*(np.zeros((count, *shape), dtype) for shape in product(sizes, sizes)))

    def _windows(self, i: int, j: int) -> list[Window]:
        """In each block, the entries between the lines along i and those along j that share all
        other coordinates, as (*others, *row's nodes, *column's nodes)."""
        n, axes, own, found = self.n, range(self.dimension), sorted({i, j}), []
        parts = [slice(1, -1), slice(None, None, n + 1)]
        widths = [n**self.dimension, 2 * self.dimension * self.block]

        def layout(on_faces: int, axis: int) -> tuple[int, list[int], list[int]]:
            """The first node, and for each axis the count and the stride."""
            order = [axis, *(k for k in axes if k != axis)] if on_faces else list(axes)
            counts = [2 if on_faces and k == axis else n for k in axes]
            strides = [n ** (self.dimension - 1 - order.index(k)) for k in axes]
            return on_faces * 2 * axis * self.block, counts, strides

        for low, right in product((0, 1), repeat=2):
            (row, rows, down), (column, columns, across) = layout(low, i), layout(right, j)
            down = [stride * widths[right] for stride in down]
            dimensions = [(n, down[k] + across[k]) for k in axes if k not in own]
            dimensions += [(rows[k], down[k]) for k in own] + [(columns[k], across[k]) for k in own]
            shape, strides = zip(*dimensions)
            start = row * widths[right] + column
            found.append(Window(start, shape, strides, parts[low], parts[right]))
        return found

    def add_lines(self, matrices: CellMatrices, axis: int, lines: Array) -> None:
        """Add matrices (cells, lines, order²) on the lines along an axis."""
        lines = lines.reshape(len(lines), *[self.n] * (self.dimension - 1), self.n + 2, self.n + 2)
        for block, window in zip(matrices, self._window[axis, axis]):
            view = window.of(block)
            view += lines[..., window.rows, window.columns]

    def add_cross_term(self, matrices: CellMatrices, i: int, j: int, coefficient: Array) -> None:
        """Add ∫ g ∂ⱼu ∂ᵢv, for g times the weights at the inner nodes, (cells, *nodes)."""
        values = np.moveaxis(coefficient, (1 + j, 1 + i), (-2, -1))
        for block, window in zip(matrices, self._window[i, j]):
            # The slope at (p, q) of the row's function at (a, q), and of the column's at (p, b).
            trials = (values[..., None] * self.slope[:, None, window.columns])[..., None, :, :, :]
            tests = self.slope[:, window.rows].T[:, None, :, None].repeat(trials.shape[-1], -1)
            if i > j:
                trials, tests = (
                    one.swapaxes(-4, -3).swapaxes(-2, -1).copy() for one in (trials, tests)
                )
            view = window.of(block)
            view += tests * trials

    def weak_gradient(self, axis: int) -> Array:
        """Give D, from the active nodes to the modes of the flux along an axis."""
        found = np.zeros((self.block, self.n + 1, len(self.active)))
        rows = np.sqrt(self.face_weights)[:, None, None] * self.gradient
        np.put_along_axis(found, self.lines[axis][:, None].repeat(self.n + 1, 1), rows, 2)
        return found.reshape(-1, len(self.active))

    def flux_weights(self, moments: dict[tuple[int, int], Array], in_parallel: bool) -> Array:
        """Give M⁻¹, (cells, fluxes, fluxes), for the axes whose moments are given.

        They are those of G⁻¹, which make M, or `in_parallel` those of G, which make M⁻¹.
        """
        axes, size = sorted({i for i, _ in moments}), self.block * (self.n + 1)
        rows = [[self._flux_mass(moments[i, j], i, j, in_parallel) for j in axes] for i in axes]
        matrix = np.block(rows) if len(axes) > 1 else rows[0][0]
        if in_parallel:
            return matrix
        diagonal = np.einsum("cii->ci", matrix)
        for start in range(0, matrix.shape[1], size):
            part = diagonal[:, start : start + size]
            part += LEAST_RESISTANCE * part.mean(axis=1, keepdims=True)
        return invert(matrix)

    def stiffness(self, moments: dict[tuple[int, int], Array], in_parallel: bool) -> Array:
        """Give Dᵀ M⁻¹ D, (cells, active nodes, active nodes), for those moments."""
        axes, size = sorted({i for i, _ in moments}), self.block * (self.n + 1)
        matrix = self.flux_weights(moments, in_parallel)
        count, across = len(matrix), np.sqrt(self.face_weights)[:, None]
        total = np.zeros((count, *[len(self.active)] * 2), matrix.dtype)
        for (a, i), (b, j) in product(enumerate(axes), repeat=2):
            part = matrix[:, a * size : (a + 1) * size, b * size : (b + 1) * size]
            part = (part.reshape(count, size, self.block, -1) * across) @ self.gradient
            part = part.reshape(count, self.block, self.n + 1, -1)
            part = self.gradient.T @ (part * across[..., None])
            own, other = self.lines[i].ravel(), self.lines[j].ravel()
            total[:, own[:, None], other] += part.reshape(count, len(own), -1)
        return total

    def _flux_mass(self, moments: Array, i: int, j: int, in_parallel: bool) -> Array:
        """∫ g τᵢ τⱼ. A flux's modes go line by line, with those along its own axis last."""
        orders = [[k for k in range(self.dimension) if k != own] + [own] for own in (i, j)]
        return legendre.gram(self.flux_tables(i, j, in_parallel), moments, *orders)

    def flux_tables(self, i: int, j: int, in_parallel: bool) -> list[Array]:
        """Give the triple products along each axis that make up ∫ g τᵢ τⱼ."""
        tables = [self._flux_tables[k == i, k == j] for k in range(self.dimension)]
        if self.n == 1 and i == j:
            lumped = tables[i].copy()
            lumped[1, 1] = lumped[0, 0] * self.top_mass ** (-1 if in_parallel else 1)
            lumped[0, 1] = lumped[1, 0] = lumped[0, 1] * (not in_parallel)
            tables[i] = lumped
        return tables


mixed_cell_of = lru_cache(maxsize=4)(MixedCell)
