"""Small kernels on stacks of dense matrices.

SciPy may copy an array that it is allowed to overwrite, so results are always assigned.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from slabmpi.arrays import Array
from slabmpi.kernels import Kernels, kernels_for
from slabmpi.linalg.products import times
from slabmpi.linalg.threads import is_worker

# From this inner size on, mirroring half a product is cheaper than computing it.
HALF_PRODUCT_FROM = 100
STRIP_ROWS = 48  # at least; thinner strips of a symmetric matrix cost more calls than they save
CHOLESKY_FROM, CHOLESKY_UP_TO = 16, 80  # rows; smaller ones go all at once, larger ones by halves
PIVOTED_UP_TO = 33  # rows; smaller halves would cost more calls than they save flops
UNPIVOTED_ERROR = 1e-11  # of an inverse's trial; several fronts with more spoil a slab's factors
RECURSIVE_QR_FROM = 60  # columns


def transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def adjoint(stack: Array) -> Array:
    return transpose(stack.conj())


def single_precision(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def is_single(dtype: np.dtype) -> bool:
    return np.finfo(dtype).bits == 32


def largest(array: Array) -> float:
    """The largest real or imaginary part by size; infinite if one is not a number."""
    parts = np.ravel(array).view(array.real.dtype)
    size = float(np.maximum(parts.max(), -parts.min()))
    return np.inf if np.isnan(size) else size


def invert(stack: Array) -> Array:
    """The inverses of (count, n, n), with pivoting. Raises LinAlgError if one is singular."""
    size = stack.shape[-1]
    if kernels := kernels_for(stack.dtype):
        inverses = np.empty(stack.shape, stack.dtype)
        if solve_compiled(kernels, stack, stack[..., :0], inverses)[1]:
            raise np.linalg.LinAlgError("singular matrix")
        return inverses
    if size < 16:
        return np.linalg.inv(stack)
    # Three times faster than numpy.linalg.inv, which solves with the identity.
    factorize, finish = get_lapack_funcs(("getrf", "getri"), (stack,))
    inverses = np.array(stack, order="C")
    for matrix in inverses:
        factors, pivots, info = factorize(matrix.T, overwrite_a=True)
        if info:
            raise np.linalg.LinAlgError("singular matrix")
        matrix.T[:] = finish(factors, pivots, lwork=64 * size, overwrite_lu=True)[0]
    return inverses


def invert_symmetric(stack: Array) -> Array:
    """Overwrite (count, n, n) with its inverses, twice as fast as `invert`, by halves.

    It pivots only within small diagonal blocks.
    """
    half = stack.shape[-1] // 2
    if stack.shape[-1] <= CHOLESKY_UP_TO and kernels_for(stack.dtype):
        return symmetric_part(invert(stack), stack)
    if CHOLESKY_FROM <= stack.shape[-1] <= CHOLESKY_UP_TO and _invert_definite(stack):
        return stack
    if half <= PIVOTED_UP_TO // 2:
        return symmetric_part(invert(stack), stack)
    low, high = slice(half), slice(half, None)
    first, corner = invert_symmetric(stack[:, low, low]), stack[:, low, high]
    solved = first @ corner
    stack[:, high, high] -= symmetric_product(transpose(corner), solved)
    np.negative(solved, out=solved)
    np.matmul(solved, invert_symmetric(stack[:, high, high]), out=corner)
    stack[:, high, low] = transpose(corner)
    first += symmetric_product(corner, transpose(solved))
    return stack


def invert_indefinite(stack: Array) -> Array:
    """Do the same, but pivot throughout where a nearly singular half would cost digits. In single
    precision, whose solves are corrected anyway, that is not worth the trial."""
    if stack.shape[-1] <= PIVOTED_UP_TO or is_single(stack.dtype):
        return invert_symmetric(stack)
    given, inverses, load = stack.copy(), invert_symmetric(stack), trial_vector(stack.shape[-1])

    def missed(matrices: Array, found: Array) -> Array:
        return np.nan_to_num(np.abs(matrices @ (found @ load) - load).max((1, 2)), nan=np.inf)

    errors = missed(given, inverses)
    if len(poor := np.flatnonzero(errors > UNPIVOTED_ERROR)):
        pivoted = symmetric_part(invert(given[poor]))
        better = missed(given[poor], pivoted) < errors[poor]
        inverses[poor[better]] = pivoted[better]
    return inverses


def trial_vector(size: int) -> Array:
    """Give a column (size, 1) of entries near one, which has a share of every mode."""
    return np.asarray(1 + np.cos(np.arange(size) ** 2)[:, None] / 2)


def symmetric_part(stack: Array, out: Array | None = None) -> Array:
    """Any asymmetry, as of an inverse, would be amplified level by level."""
    total = stack + transpose(stack)
    return np.asarray(np.multiply(total, 0.5, out=total if out is None else out))


def _invert_definite(stack: Array) -> bool:
    """Overwrite (count, n, n) with its inverses, if it is real and all are positive definite."""
    if np.iscomplexobj(stack):
        return False
    factorize, finish = get_lapack_funcs(("potrf", "trtri"), (stack,))
    roots = np.array(stack, order="C")
    for root in roots:
        triangle, info = factorize(root.T, lower=True, overwrite_a=True)
        if info:
            return False
        root.T[:] = finish(triangle, lower=True, overwrite_c=True)[0]
    np.matmul(roots, transpose(roots).copy(), out=stack)
    return True


def symmetric_product(left: Array, right: Array) -> Array:
    """`left @ right`, (count, n, k) by (count, k, n), where the result is known to be symmetric."""
    count, size, inner = left.shape
    if inner * (1 + np.iscomplexobj(left)) < HALF_PRODUCT_FROM or size < 256:
        return left @ right
    result = np.empty((count, size, size), left.dtype)
    step = max(128, size // 8)
    for start in range(0, size, step):
        stop = start + step
        np.matmul(left[:, start:stop], right[:, :, :stop], out=result[:, start:stop, :stop])
        result[:, :start, start:stop] = transpose(result[:, start:stop, :start])
    return result


def strip_ends(size: int) -> list[int]:
    """Where the strips of a SymmetricStack begin and end."""
    count = min(max(size // STRIP_ROWS, 1), 12)
    return [size * k // count for k in range(count + 1)]


class SymmetricStack:
    """Matrices (count, n, n), of which only strips of rows up to the diagonal are stored."""

    def __init__(self, stack: Array) -> None:
        self._strips = [stack[:, a:b, :b].copy() for a, b in pairwise(strip_ends(stack.shape[-1]))]
        self.nbytes = sum(strip.nbytes for strip in self._strips)

    def __matmul__(self, vectors: Array) -> Array:
        return self.times(vectors)

    def times(self, vectors: Array, out: Array | None = None) -> Array:
        return times_strips(self._strips, vectors, np.empty_like(vectors) if out is None else out)


def times_strips(strips: Iterable[Array], vectors: Array, out: Array) -> Array:
    """Multiply by symmetric matrices, given as strips of rows that end at the diagonal."""
    for strip in strips:
        start, stop = strip.shape[-1] - strip.shape[-2], strip.shape[-1]
        times(strip, vectors[:, :stop], out[:, start:stop])
        if start:
            out[:, :start] += times(transpose(strip[:, :, :start]), vectors[:, start:stop])
    return out


def orthonormalize(stack: Array) -> Array:
    """The Q of the thin QR factorizations of (count, m, k), with m >= k."""
    bases = np.array(transpose(stack), order="C")
    factorize, expand = get_lapack_funcs(("geqrf", "orgqr"), (stack,))
    for basis in bases:
        if len(basis) < RECURSIVE_QR_FROM:
            basis.T[:] = expand(*factorize(basis.T, overwrite_a=True)[:2], overwrite_a=True)[0]
        else:
            basis.T[:] = thin_qr(basis.T)[0]
    return transpose(bases)


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """Q and R of a matrix (m, k) with m >= k, which it may overwrite; all in matrix products."""
    columns = matrix.shape[1]
    factorize = get_lapack_funcs("geqrt", (matrix,))
    reflectors, weights, _ = factorize(columns, matrix, overwrite_a=True)
    triangle, identity = np.triu(reflectors[:columns]), np.eye(columns, dtype=matrix.dtype)
    reflectors[:columns] = top = np.tril(reflectors[:columns], -1) + identity
    basis = reflectors @ -(np.triu(weights) @ adjoint(top))
    basis[:columns] += identity
    return basis, triangle


class LU:
    """The factors of one matrix, which they overwrite. A singular one gives infinite solutions.

    They are those of its transpose: solving from the right is the faster way in OpenBLAS.
    """

    def __init__(self, matrix: Array) -> None:
        factorize, swap, self._solve = _lu_routines(matrix.dtype)
        self._triangles, self._pivots, _ = factorize(matrix.T, overwrite_a=True)
        rows = np.arange(len(matrix), dtype=float)[:, None]
        self._rows = swap(rows, self._pivots, inc=-1, overwrite_a=True)[:, 0].astype(np.intp)
        self.nbytes = self._triangles.nbytes

    def solve(self, loads: Array, out: Array | None = None, transposed: bool = False) -> Array:
        """For loads (n, columns), which it may overwrite."""
        if transposed:
            work = loads[np.argsort(self._rows)].T
            work = self._solve(1, self._triangles, work, side=1, lower=1, trans_a=1, diag=1)
            return np.positive(self._solve(1, self._triangles, work, side=1, trans_a=1).T, out)
        if is_worker():  # a third slower, but SciPy's trsm would hold Python's lock
            solved = get_lapack_funcs("getrs", (loads,))(self._triangles, self._pivots, loads, 1)
            return np.positive(solved[0], out)
        work = self._solve(1, self._triangles, loads.T, side=1, overwrite_b=True)
        work = self._solve(1, self._triangles, work, side=1, lower=1, diag=1, overwrite_b=True)
        return work.T.take(self._rows, 0, out, "clip")


def solve(stack: Array, loads: Array) -> Array:
    """For (..., n, n) and many columns (..., n, columns), which it may overwrite.

    A singular matrix raises LinAlgError, or gives infinite solutions.
    """
    if stack.shape[:-2] != loads.shape[:-2]:  # one matrix stands for all
        return np.linalg.solve(stack, loads)
    if kernels := kernels_for(np.result_type(stack, loads)):
        return solve_compiled(kernels, stack, loads)[0]
    if stack.shape[-1] < 20:
        return np.linalg.solve(stack, loads)
    solutions = np.empty_like(loads)
    for index in np.ndindex(stack.shape[:-2]):
        LU(stack[index].copy()).solve(loads[index], out=solutions[index])
    return solutions


def solve_compiled(
    kernels: Kernels, stack: Array, loads: Array, inverses: Array | None = None
) -> tuple[Array, int]:
    """Give the solutions and the number of singular matrices, and write any `inverses`."""
    assert stack.shape[:-1] == loads.shape[:-1]
    stack, loads = (np.ascontiguousarray(one, kernels.dtype) for one in (stack, loads))
    (*count, size, columns), solutions = loads.shape, np.empty(loads.shape, kernels.dtype)
    room = kernels.room_by("room_to_solve", size, columns)
    arrays = stack, loads, solutions, inverses, room
    return solutions, kernels.call("solve_stack", prod(count), size, columns, *arrays)


@cache
def _lu_routines(dtype: np.dtype) -> tuple[Any, Any, Any]:
    swap = get_lapack_funcs("laswp", dtype=float)
    return get_lapack_funcs("getrf", dtype=dtype), swap, get_blas_funcs("trsm", dtype=dtype)


def gaussian(random: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Real entries of unit variance; the same ones in either precision."""
    return random.standard_normal(shape, np.float32).astype(dtype, copy=False)


@dataclass(frozen=True)
class DenseMatrix:
    """A matrix that is applied as an HBSMatrix is."""

    entries: Array

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def nbytes(self) -> int:
        return self.entries.nbytes

    def apply(self, vectors: Array) -> Array:
        return times(self.entries, vectors.astype(self.dtype, copy=False))

    def apply_adjoint(self, vectors: Array) -> Array:
        return times(self.entries.T, vectors.conj().astype(self.dtype, copy=False)).conj()
