"""A stack of sparse matrices with one pattern."""

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array


class SparseStack:
    """Matrices of this `shape`, with `entries` (count, places) at the ascending flat `places`.

    Vectors are (matrices, rows, columns). One matrix may stand for all.
    """

    def __init__(self, shape: tuple[int, ...], places: Array, entries: Array) -> None:
        self._count, (height, width) = len(entries), shape
        rows, columns = np.divmod(places, width)
        before = np.arange(self._count)[:, None]
        starts = rows.searchsorted(np.arange(height)) + len(places) * before
        pattern = (columns + width * before).ravel(), np.append(starts, entries.size)
        parts = entries.ravel(), *(one.astype(np.int32) for one in pattern)
        self._matrix = sparse.csr_array(parts, (self._count * height, self._count * width))
        self._transposed = self._matrix.T
        self.nbytes = sum(part.nbytes for part in parts)

    @classmethod
    def of(cls, matrices: Array) -> "SparseStack":
        places = np.flatnonzero(matrices.any(axis=0))
        return cls(matrices.shape[1:], places, matrices.reshape(len(matrices), -1)[:, places])

    def times(self, vectors: Array, transposed: bool = False) -> Array:
        matrix = self._transposed if transposed else self._matrix
        count, rows, columns = vectors.shape
        if count == self._count:
            return np.reshape(matrix @ vectors.reshape(-1, columns), (count, -1, columns))
        found = matrix @ vectors.transpose(1, 0, 2).reshape(rows, -1)
        return np.reshape(found, (-1, count, columns)).transpose(1, 0, 2)
