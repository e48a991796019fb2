"""The factors of a stack of symmetric matrices, as the compiled kernels keep them."""

import numpy as np

from slabmpi.arrays import Array, in_parts
from slabmpi.kernels import Kernels, Structures

FACTORS_FROM = 64  # rows; a smaller matrix is inverted, since its strips would cost more calls
COLUMNS_AT_ONCE = 96  # where one matrix stands for all; with their solutions they stay in the cache


def entries_in_strips(size: int, strip: int) -> int:
    """Count those of a square in strips of so many rows that end at the diagonal."""
    return sum(min(strip, size - top) * min(top + strip, size) for top in range(0, size, strip))


class SymmetricFactors:
    """Of matrices with `size` rows, in `entries` (count, entries_in_strips) and flags (count, size)
    for the strips that are `joined`. If all are, they hold the inverse. Kernels take `compiled`."""

    def __init__(
        self, kernels: Kernels, size: int, strip: int, entries: Array, joined: Array
    ) -> None:
        self._kernels, self._count, self._size = kernels, len(entries), size
        self._structure, self.nbytes = Structures(), entries.nbytes
        self.compiled = self._structure(entries, size, strip, joined, entries.shape[1])

    @classmethod
    def empty(cls, kernels: Kernels, count: int, size: int) -> "SymmetricFactors":
        """For a kernel to write."""
        strip = size if size < FACTORS_FROM else kernels.ask("strip_for", size)
        entries = np.empty((count, entries_in_strips(size, strip)), kernels.dtype)
        return cls(kernels, size, strip, entries, np.empty((count, size), bool))

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        """For loads (count, size, columns), or any number of them if there is just one matrix."""
        if loads.dtype.kind == "c" and self._kernels.dtype.kind != "c":
            return self.solve(in_parts(loads)).view(complex)
        if len(loads) == self._count:
            return self._each(loads)
        assert self._count == 1
        solved = np.empty(loads.shape, self._kernels.dtype)
        step = max(1, COLUMNS_AT_ONCE // loads.shape[-1])
        for run in (slice(start, start + step) for start in range(0, len(loads), step)):
            joined = loads[run].swapaxes(0, 1)
            found = self._each(joined.reshape(1, self._size, -1))
            solved[run] = found.reshape(joined.shape).swapaxes(0, 1)
        return solved

    def _each(self, loads: Array) -> Array:
        kernels, (count, size, columns) = self._kernels, loads.shape
        assert size == self._size
        loads = np.ascontiguousarray(loads, kernels.dtype)
        solved, room = np.empty(loads.shape, kernels.dtype), kernels.room(size * columns)
        kernels.call("solve_strips", self.compiled, count, columns, loads, solved, room)
        return solved
