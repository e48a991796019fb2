"""Ways to keep the inverses of a batch of cells' inner matrices.

Loads are (cells, nodes, columns). One cell may stand for all.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import kernels_for
from slabmpi.linalg.dense import (
    LU,
    SymmetricStack,
    invert_symmetric,
    largest,
    solve_compiled,
    transpose,
    trial_vector,
)
from slabmpi.linalg.products import times

INVERT_UP_TO = 27  # inner nodes; smaller cells are inverted all at once, for a call costs more
# Cells up to this size are inverted too once they have had so many loads, as in time stepping.
INVERT_LATER_UP_TO, INVERT_AFTER = 150, 6
INVERSE_ERROR = 1e-12  # of an inverse without pivoting; with more, it is worse than LU


class Inverses(Protocol):
    @property
    def nbytes(self) -> int: ...

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        """The loads stay as they are."""


def solve_and_keep(squares: Array, given: Array, keep: bool) -> tuple[Array, Inverses | None]:
    """Solve with pivoting, and give the inverses too if they are to be kept. It may overwrite
    the squares. A singular matrix gives infinite solutions."""
    if kernels := kernels_for(squares.dtype):
        inverses = np.empty(squares.shape, squares.dtype) if keep else None
        solutions = solve_compiled(kernels, squares, given, inverses)[0]
        return solutions, None if inverses is None else Whole(inverses)
    factors: Inverses | None = None
    if squares.shape[-1] <= INVERT_UP_TO:
        with suppress(np.linalg.LinAlgError):
            factors = Whole(np.linalg.inv(squares))
    factors = factors or Pivoted(squares)
    return factors.solve(given), factors if keep else None


class Whole:
    """The inverses themselves."""

    def __init__(self, inverses: Array) -> None:
        self._inverses, self.nbytes = inverses, inverses.nbytes

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        return times(transpose(self._inverses) if transposed else self._inverses, loads)


class Pivoted:
    """Of any matrices, by LU with pivoting. They are overwritten."""

    def __init__(self, squares: Array) -> None:
        self.nbytes, self._solves = squares.nbytes, 0
        self._whole: Whole | None = None
        self._factors = [LU(matrix) for matrix in squares]

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        self._solves += 1
        if self._factors and self._solves > INVERT_AFTER and loads.shape[1] <= INVERT_LATER_UP_TO:
            identity = np.eye(loads.shape[1], dtype=loads.dtype)
            self._whole = Whole(np.array([lu.solve(identity.copy()) for lu in self._factors]))
            self._factors = []
        if self._whole:
            return self._whole.solve(loads, transposed)
        loads = loads.copy()
        if len(self._factors) < len(loads):
            joined = loads.transpose(1, 0, 2).reshape(loads.shape[1], -1)
            solved = self._factors[0].solve(joined, None, transposed)
            return solved.reshape(-1, *loads.shape[::2]).transpose(1, 0, 2)
        solved = np.empty(loads.shape, loads.dtype)
        for factors, own, out in zip(self._factors, loads, solved):
            if own[0, 0] or own.any():  # point sources load few
                factors.solve(own, out, transposed)
            else:
                out[:] = 0
        return solved


class Halved:
    """Of symmetric matrices: half of these `inverses`, whose nodes are listed in this `order`."""

    def __init__(self, inverses: Array, order: Array | None = None) -> None:
        self._stack, self._order = SymmetricStack(inverses), order
        self.nbytes = self._stack.nbytes

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        if self._order is None:
            return self._stack @ loads
        solved = np.empty_like(loads)
        solved[:, self._order] = self._stack @ loads.take(self._order, 1)
        return solved


def invert_unpivoted(squares: Array) -> Array:
    """Overwrite symmetric matrices with their inverses. Raises LinAlgError if one fails a trial."""
    known = trial_vector(squares.shape[-1])
    loads = squares @ known
    inverses = invert_symmetric(squares)
    if not largest(inverses @ loads - known) <= INVERSE_ERROR:
        raise np.linalg.LinAlgError("the cell needs pivoting")
    return inverses
