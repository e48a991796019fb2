"""The matrix rows of consecutive single slabs, stored once although double slabs overlap."""

from itertools import accumulate

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.scheme import Keep
from slabmpi.discretization.single_slab import SingleSlab


class Strip:
    """Values for StencilMatrix, end to end; on an interface, the shares of its two sides add up.

    The rows of any run of slabs are a view. Those on its two faces are wrong for it, which does
    no harm, since it knows the values there. The first slab may be the last of a strip `before`.
    """

    def __init__(
        self,
        singles: list[SingleSlab],
        dtype: np.dtype,
        keep: Keep,
        before: "Strip | None" = None,
    ) -> None:
        self.singles, self._keep = singles, keep
        lattice = singles[0].scheme.lattice
        self._shared, stencil = lattice.plane(0).stop, lattice.stencil
        self._starts = [0, *accumulate(one.scheme.lattice.size - self._shared for one in singles)]
        shape = (self._starts[-1] + self._shared, stencil.block, stencil.slots, stencil.block)
        self._values = np.empty(shape, dtype)
        self._filled = 0
        if before and before.singles[-1] is singles[0]:
            self._append(before.rows(len(before.singles) - 1, 1))

    @property
    def nbytes(self) -> int:
        return self._values.nbytes

    def rows(self, first: int, count: int) -> Array:
        """Of `count` slabs from the `first` on. Slabs are discretized when first asked for."""
        while self._filled < first + count:
            single = self.singles[self._filled]
            if self._filled and single is self.singles[0]:  # round a period
                self._append(self.rows(0, 1))
            else:
                self._append(single.matrix(self._values.dtype, self._keep))
        return self._values[self._starts[first] : self._starts[first + count] + self._shared]

    def _append(self, rows: Array) -> None:
        start, shared = self._starts[self._filled], self._shared * bool(self._filled)
        self._values[start + shared : start + len(rows)] = rows[shared:]
        self._values[start : start + shared] += rows[:shared]
        self._filled += 1
