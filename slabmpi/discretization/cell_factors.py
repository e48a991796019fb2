"""Eliminating the inner nodes of a batch of cells.

A cell's matrix is [[A, B], [C, D]], with its inner nodes first. Its *response* is A⁻¹B, and its map
from values to fluxes on the faces is D - CA⁻¹B. Arrays are (cells, nodes, columns). One cell may
stand for all.
"""

from contextlib import suppress

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell import CellMatrices
from slabmpi.discretization.cell_inverses import (
    Halved,
    Inverses,
    Whole,
    invert_unpivoted,
    solve_and_keep,
)
from slabmpi.discretization.chequerboard import Chequered, LineMatrices, Reduction
from slabmpi.discretization.compiled_cells import BlackResponse, condense_symmetric
from slabmpi.kernels import Kernels, kernels_for
from slabmpi.linalg.compiled_factors import SymmetricFactors
from slabmpi.linalg.dense import largest, symmetric_product, transpose
from slabmpi.linalg.products import times
from slabmpi.linalg.sparse_stack import SparseStack

SPARSE_FROM = 200  # inner nodes; in smaller cells a sparse product is no faster than a dense one
SPARSE_ROW = 6  # entries of B in a row, if only the nodes on a line are coupled
CHEQUERED_FROM = 100  # inner nodes; smaller cells gain less than the further calls cost
MOST_GROWTH = 1e3  # of nodes that are eliminated by an inverse; with more, the cell loses digits


def eliminate(
    matrices: CellMatrices, order: Array, symmetric: bool, loads: bool, maps: Array
) -> "CellFactors":
    """Write the cells' `maps`. With `loads`, keep what it takes to solve for loads inside.

    Without pivoting, the inner nodes are eliminated in this `order`.
    """
    square, given, fluxes, own = matrices
    _, inner, faces = given.shape
    if symmetric and pays_to_invert(inner, faces):
        if np.count_nonzero(fluxes.any(axis=0)) <= SPARSE_ROW * inner:
            with suppress(np.linalg.LinAlgError):
                inverses = invert_unpivoted(square.take(order, 1).take(order, 2))
                ordered = SparseStack.of(fluxes.take(order, 2))
                response = transpose(ordered.times(inverses)).copy()
                np.subtract(own, ordered.times(response), out=maps)
                kept = Halved(inverses, order), SparseStack.of(fluxes)
                return Inverted(len(maps), *kept, largest(response))
    if symmetric and (kernels := kernels_for(maps.dtype)):
        maps[:] = own
        response, own_factors, growth = condense_symmetric(kernels, square, given, maps, loads)
        return Factorized(response, own_factors, None, growth)
    response, factors = solve_and_keep(square, given, loads)
    np.subtract(own, fluxes @ response, out=maps)
    rows = SparseStack.of(fluxes) if loads and not symmetric else None
    return Factorized(response, factors, rows, largest(response))


def eliminate_on_lines(matrices: LineMatrices, loads: bool, maps: Array) -> "CellFactors":
    """Do the same, red nodes first. Raises LinAlgError if the cells need more pivoting."""
    inverted = pays_to_invert(matrices.reaction.shape[1], maps.shape[-1])
    if kernels := kernels_for(maps.dtype):
        return _by_kernels(kernels, matrices, inverted, loads, maps)
    reduction = Reduction(matrices)
    square, given, fluxes, own = reduction.rest
    if inverted:
        inverses = invert_unpivoted(square)
        response = inverses @ given
        np.subtract(own, symmetric_product(fluxes, response), out=maps)
        return _inverted(matrices, reduction.inverses, Halved(inverses), largest(response))
    response, black = solve_and_keep(square, given.copy(), loads)
    np.subtract(own, fluxes @ response, out=maps)
    response = reduction.response(response)
    whole = Chequered(matrices, [*map(Whole, reduction.inverses)], black) if black else None
    return Factorized(response, whole, None, largest(response))


def _by_kernels(
    kernels: Kernels, matrices: LineMatrices, inverted: bool, loads: bool, maps: Array
) -> "CellFactors":
    board, count, keeps = matrices.board, len(maps), inverted or loads
    sizes = np.array([one.rows.stop - one.rows.start for one in board.classes])
    red = np.empty((count * keeps, sizes @ sizes), maps.dtype)
    black = SymmetricFactors.empty(kernels, count * keeps, len(board.black))
    cells = BlackResponse(kernels, matrices, maps, not inverted, (red, black) if keeps else None)
    if max(cells.red_growth, cells.growth if inverted else 0) > MOST_GROWTH:
        raise np.linalg.LinAlgError("the cell needs pivoting")
    if not keeps:  # lines of a cell's own would take more memory than the red rows
        shared = len(matrices.entries) < count
        return cells if shared else Factorized(cells.whole(), None, None, cells.growth)
    parts = zip(np.split(red, np.cumsum(sizes**2)[:-1], axis=1), sizes)
    classes = [part.reshape(count, size, size) for part, size in parts]
    if inverted:
        return _inverted(matrices, classes, black, cells.growth)
    whole = Chequered(matrices, [*map(Whole, classes)], black)
    return Factorized(cells.whole(), whole, None, cells.growth)


def _inverted(
    matrices: LineMatrices, red: list[Array], black: Inverses, growth: float
) -> "Inverted":
    rows = matrices.board.faces_to_inner.sparse(matrices.entries)
    inverses = Chequered(matrices, [*map(Halved, red)], black)
    return Inverted(len(red[0]), inverses, rows, growth)


def pays_to_invert(inner: int, faces: int) -> bool:
    """It does in 3D, where the faces have about as many nodes as the inside."""
    return inner >= SPARSE_FROM and 3 * faces > inner


class Factorized:
    """Any cells, by their response. Loads need the `inverses`, and C unless it is Bᵀ."""

    def __init__(
        self, response: Array, inverses: Inverses | None, fluxes: SparseStack | None, growth: float
    ) -> None:
        self.response, self._inverses, self._fluxes = response, inverses, fluxes
        self.count, self.growth = len(response), growth
        self.nbytes = sum(one.nbytes for one in (response, inverses, fluxes) if one is not None)

    def solve(self, loads: Array) -> tuple[Array, Array]:
        """Give A⁻¹f and its fluxes."""
        assert self._inverses
        inner = self._inverses.solve(loads)
        return inner, self._fluxes.times(inner) if self._fluxes else self.extend_transposed(loads)

    def solve_transposed(self, loads: Array, faces: Array) -> Array:
        """Give A⁻ᵀ(f - Cᵀλ)."""
        assert self._inverses and self._fluxes
        return self._inverses.solve(loads - self._fluxes.times(faces, True), transposed=True)

    def extend(self, faces: Array) -> Array:
        """Multiply by the response."""
        return times(self.response, faces)

    def extend_transposed(self, loads: Array) -> Array:
        return times(transpose(self.response), loads)


class Inverted:
    """Symmetric cells with a sparse C. Their inverses take less memory than a response would."""

    def __init__(self, count: int, inverses: Inverses, fluxes: SparseStack, growth: float) -> None:
        self.count, self._inverses, self._fluxes, self.growth = count, inverses, fluxes, growth
        self.nbytes = inverses.nbytes + fluxes.nbytes

    def solve(self, loads: Array) -> tuple[Array, Array]:
        inner = self._inverses.solve(loads)
        return inner, self._fluxes.times(inner)

    def solve_transposed(self, loads: Array, faces: Array) -> Array:
        return self._inverses.solve(loads - self._fluxes.times(faces, True))

    def extend(self, faces: Array) -> Array:
        return self._inverses.solve(self._fluxes.times(faces, True))

    def extend_transposed(self, loads: Array) -> Array:
        return self.solve(loads)[1]


CellFactors = Factorized | Inverted | BlackResponse
