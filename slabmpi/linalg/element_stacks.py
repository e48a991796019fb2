"""Ways to store the matrices of some kinds of cells, in blocks between pairs of their faces.

The kind -1 stands for no cell, and its blocks are zero.
"""

import numpy as np

from slabmpi.arrays import Array, cached_runs
from slabmpi.kernels import kernels_for
from slabmpi.linalg.compiled_factors import SymmetricFactors
from slabmpi.linalg.dense import times_strips, transpose
from slabmpi.linalg.products import times

# Unknowns on a face. Halves take longer to multiply by, which only large cells repay.
HALVED_FROM = 48


def is_halved(symmetric: bool, block: int) -> bool:
    return symmetric and block >= HALVED_FROM


class Elements:
    """So many matrices, whose `size` rows are a `block` for each of their faces."""

    def __init__(self, count: int, faces: int, block: int, dtype: np.dtype) -> None:
        self.count, self.size = count, faces * block
        self._by_face = np.empty((count + 1, faces, block, faces, block), dtype)
        self._by_face[-1] = 0
        self.nbytes = self.whole(slice(count)).nbytes

    def store(self, first: int, matrices: Array) -> None:
        self.whole(slice(first, first + len(matrices)))[:] = matrices

    def whole(self, kinds: slice) -> Array:
        return self._by_face[kinds].reshape(-1, self.size, self.size)

    def blocks(self, kinds: Array, rows: Array, columns: Array) -> Array:
        """Copy those (count, block, block) between these faces (count,)."""
        return self._by_face[kinds, rows, :, columns]

    def times(self, kinds: slice, vectors: Array, transposed: bool) -> Array:
        """Multiply (cells, size, columns); one kind may stand for all."""
        return times(transpose(self.whole(kinds)) if transposed else self.whole(kinds), vectors)

    def row_sizes(self) -> Array:
        """Give the sums of moduli along the rows, (count, faces, block)."""
        found, ones = np.empty((self.count, self.size)), np.ones(self.size)
        for run in cached_runs(self.count, self.size**2):
            found[run] = np.abs(self.whole(run)) @ ones
        return found.reshape(self.count, *self._by_face.shape[1:3])


class HalvedElements:
    """The same for symmetric matrices. A face's strip of rows ends with its own block."""

    def __init__(self, count: int, faces: int, block: int, dtype: np.dtype) -> None:
        self.count, self.size, self._block, self._dtype = count, faces * block, block, dtype
        self._rows = [slice(face * block, (face + 1) * block) for face in range(faces)]
        ends = np.cumsum([block * rows.stop for rows in self._rows])
        self._entries = np.empty((count + 1, ends[-1]), dtype)
        self._entries[-1], self.nbytes = 0, self._entries[:-1].nbytes
        parts = np.split(self._entries, ends[:-1], axis=1)
        self._strips = [part.reshape(count + 1, block, -1) for part in parts]

    def store(self, first: int, matrices: Array) -> None:
        """Of any that are not quite symmetric, it keeps the symmetric part."""
        for rows, strip in zip(self._rows, self._strips):
            own = strip[first : first + len(matrices)]
            np.add(matrices[:, rows, : rows.stop], transpose(matrices[:, : rows.stop, rows]), own)
            own *= 0.5

    def whole(self, kinds: slice) -> Array:
        found = np.empty((kinds.stop - kinds.start, self.size, self.size), self._dtype)
        for rows, strip in zip(self._rows, self._strips):
            found[:, : rows.stop, rows] = transpose(strip[kinds])
            found[:, rows, : rows.stop] = strip[kinds]
        return found

    def blocks(self, kinds: Array, rows: Array, columns: Array) -> Array:
        found = np.empty((len(kinds), self._block, self._block), self._dtype)
        if kernels := kernels_for(self._dtype):
            places = np.array([kinds % (self.count + 1), rows, columns], np.intp).T.copy()
            stack = self._entries, self._entries.shape[1], self._block
            kernels.call("take_blocks", *stack, len(found), places, found)
            return found
        for face, strip in enumerate(self._strips):
            by_face = strip.reshape(len(strip), self._block, face + 1, self._block)
            low, high = (rows == face) & (columns <= face), (columns == face) & (rows < face)
            found[low] = by_face[kinds[low], :, columns[low]]
            found[high] = transpose(by_face[kinds[high], :, rows[high]])
        return found

    def times(self, kinds: slice, vectors: Array, transposed: bool) -> Array:
        if kernels := kernels_for(self._dtype):  # they take it for some matrix's inverse
            joined = np.tile(np.arange(self.size) > 0, (len(entries := self._entries[kinds]), 1))
            return SymmetricFactors(kernels, self.size, self._block, entries, joined).solve(vectors)
        found = np.empty(vectors.shape, np.result_type(self._dtype, vectors))
        return times_strips((strip[kinds] for strip in self._strips), vectors, found)

    def row_sizes(self) -> Array:
        found = np.empty((self.count, self.size))
        for rows, strip in zip(self._rows, self._strips):
            for run in cached_runs(self.count, strip[0].size):
                sizes = np.abs(strip[run])
                found[run, rows] = sizes @ np.ones(rows.stop)
                found[run, : rows.start] += np.ones(self._block) @ sizes[:, :, : rows.start]
        return found.reshape(self.count, len(self._rows), self._block)
