"""Eliminating the inner nodes of symmetric cells, by the compiled kernels."""

from typing import NoReturn

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.chequerboard import LineMatrices
from slabmpi.kernels import Kernels, Structures
from slabmpi.linalg.compiled_factors import SymmetricFactors
from slabmpi.linalg.dense import largest


def condense_symmetric(
    kernels: Kernels, squares: Array, couplings: Array, maps: Array, keeps: bool
) -> tuple[Array, SymmetricFactors | None, float]:
    """Subtract BᵀA⁻¹B from the maps. Give A⁻¹B, the factors of A if it `keeps` them, and the
    largest entry of the first, which is infinite if a cell is singular."""
    count, *sizes = couplings.shape
    response, growths = np.empty(couplings.shape, kernels.dtype), np.empty(count)
    couplings = couplings if couplings.strides[0] else couplings[:1]
    given = (np.ascontiguousarray(one, kernels.dtype) for one in (squares, couplings))
    factors = SymmetricFactors.empty(kernels, count, sizes[0]) if keeps else None
    room = kernels.room_by("room_to_condense", *sizes)
    found = maps, response, factors.compiled if factors else None, growths
    kernels.call("condense_stack", count, *sizes, *given, len(couplings) > 1, *found, room)
    return response, factors, largest(growths)


class BlackResponse:
    """Some cells, by the black rows of their response. Each product solves for the red nodes anew:
    by an iteration on many cells at once, or for many columns by factorizing.

    Making one writes the cells' `maps`, and any `kept` inverses of the red classes and factors of
    the black nodes. Unless it `responds`, that is all, and it takes no products.
    """

    def __init__(
        self,
        kernels: Kernels,
        matrices: LineMatrices,
        maps: Array,
        responds: bool,
        kept: tuple[Array, SymmetricFactors] | None,
    ) -> None:
        board, dtype = matrices.board, kernels.dtype
        self._kernels, self._structure = kernels, Structures()
        (self.count, self._inner), self._faces = matrices.reaction.shape, maps.shape[-1]
        entries = np.ascontiguousarray(matrices.entries, dtype)
        diagonals = np.ascontiguousarray(board.diagonal(entries) + matrices.reaction, dtype)
        rows = np.empty((self.count * responds, len(board.black), self._faces), dtype)
        step, self.nbytes = entries[0].size * (len(entries) > 1), diagonals.nbytes + rows.nbytes
        arrays = diagonals, rows if responds else None
        self._cells = self._structure(board.compiled, self.count, entries, step, *arrays)
        growths = np.empty((self.count, len(board.classes) + 1))
        red, black = (kept[0], kept[1].compiled) if kept else (None, None)
        self._call("eliminate_cells", 0, maps, red, black, growths)
        growths[np.isnan(growths)] = np.inf
        self.red_growth, self.growth = float(growths[:, :-1].max()), float(growths[:, -1].max())

    def _call(self, name: str, columns: int, *arguments: Array | int | None) -> None:
        room = self._kernels.room_by("room_for_cells", self._cells, columns)
        self._kernels.call(name, self._cells, *arguments, room)

    def _product(self, vectors: Array | None, transposed: bool = False) -> Array:
        rows = self._faces if transposed else self._inner
        columns, dtype = self._faces if vectors is None else vectors.shape[-1], self._kernels.dtype
        if vectors is not None:
            assert vectors.shape[:2] == (self.count, self._inner + self._faces - rows)
            vectors = np.ascontiguousarray(vectors.astype(dtype, casting="safe", copy=False))
        result = np.empty((self.count, rows, columns), dtype)
        self._call("extend_cells", columns, transposed, columns, vectors, result)
        return result

    def whole(self) -> Array:
        """Give the response with all its rows."""
        return self._product(None)

    def extend(self, faces: Array) -> Array:
        return self._product(faces)

    def extend_transposed(self, loads: Array) -> Array:
        return self._product(loads, transposed=True)

    def solve(self, *_: Array) -> NoReturn:
        raise AssertionError("these cells were eliminated without loads")

    solve_transposed = solve
