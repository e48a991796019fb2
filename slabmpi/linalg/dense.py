"""Small kernels on stacks of dense matrices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from slabmpi.arrays import Array

# From this inner size on, mirroring half a product is cheaper than computing it.
HALF_PRODUCT_FROM = 100


def transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def adjoint(stack: Array) -> Array:
    return transpose(stack.conj() if np.iscomplexobj(stack) else stack)


def single_precision(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def invert(stack: Array) -> Array:
    """The inverses of (count, n, n), by LU with pivoting. Raises LinAlgError if one is singular."""
    size = stack.shape[-1]
    if size < 16:
        return np.linalg.inv(stack)
    # Three times faster than numpy.linalg.inv, which solves with the identity.
    factorize, finish = get_lapack_funcs(("getrf", "getri"), (stack,))
    inverses = np.array(stack, order="C")
    for matrix in inverses:
        factors, pivots, info = factorize(matrix.T, overwrite_a=True)
        if info:
            raise np.linalg.LinAlgError("singular matrix")
        finish(factors, pivots, lwork=64 * size, overwrite_lu=True)
    return inverses


def symmetric_product(left: Array, right: Array) -> Array:
    """`left @ right`, (count, n, k) by (count, k, n), where the result is known to be symmetric."""
    count, size, inner = left.shape
    if inner < HALF_PRODUCT_FROM or size < 256:
        return left @ right
    result = np.empty((count, size, size), left.dtype)
    step = max(128, size // 12)
    for start in range(0, size, step):
        stop = start + step
        np.matmul(left[:, start:stop], right[:, :, :stop], out=result[:, start:stop, :stop])
        result[:, :start, start:stop] = transpose(result[:, start:stop, :start])
    return result


def orthonormalize(stack: Array) -> Array:
    """The Q of the thin QR factorizations of (count, m, k), with m >= k."""
    count, rows, columns = stack.shape
    factorize, multiply = get_lapack_funcs(("geqrt", "gemqrt"), (stack,))
    # The recursive QR runs on BLAS-3 even at these sizes; numpy.linalg.qr does not.
    bases = np.zeros((count, columns, rows), stack.dtype)
    bases[:, np.arange(columns), np.arange(columns)] = 1
    for matrix, basis in zip(stack, bases):
        reflectors, triangles, _ = factorize(min(columns, 32), matrix)
        multiply(reflectors, triangles, basis.T, overwrite_c=True)
    return transpose(bases)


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
        return self.entries @ vectors.astype(self.entries.dtype, copy=False)

    def apply_adjoint(self, vectors: Array) -> Array:
        return (self.entries.T @ vectors.conj().astype(self.entries.dtype, copy=False)).conj()
