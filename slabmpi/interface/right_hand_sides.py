"""A block of right-hand sides, as columns of the operator's own type."""

from collections.abc import Callable

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.interface import null_space
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Sweep, Volume

ROUGH_TOLERANCE = 0.01  # of a solve whose result is only an estimate of an error


class RightHandSides:
    """`data` is by single slab, `rough` (columns,) marks the estimates of errors, and `size` is
    that of an interface. Collective.

    Complex data for a real operator become twice as many real columns.
    """

    def __init__(
        self,
        slabs: Slabs,
        data: dict[int, Data],
        rough: Array,
        size: int,
        pause: Callable[[], None],
    ) -> None:
        self.slabs, self.data, self.rough, self.count = slabs, data, rough, len(rough)
        found = any(np.iscomplexobj(array) for one in data.values() for array in one.arrays)
        self._dtype = np.dtype(complex) if slabs.chain.team.any(found) else slabs.dtype
        if slabs.singular:
            data, rough = null_space.with_unit_source(slabs, data), np.append(rough, rough.all())
        # For each column of the operator's type, its tolerance over the problem's.
        slack = np.where(rough, max(ROUGH_TOLERANCE / slabs.problem.solver.tolerance, 1), 1)
        self.slack = np.repeat(slack, 1 + (self._dtype != slabs.dtype))
        like = np.empty((len(slabs.chain.owned), size, len(self.slack)), slabs.dtype)
        data = {i: one.map(self._convert) for i, one in data.items()}
        self.sweep = Sweep(slabs, data, like, pause, slack.min())

    def _convert(self, array: Array) -> Array:
        return np.ascontiguousarray(array, self._dtype).view(self.slabs.dtype)

    def volume(self, warn: Callable[[str], None]) -> Volume:
        """The solutions, once the sweep has seen the final traces."""
        volume = {i: values.view(self._dtype) for i, values in self.sweep.volume().items()}
        if self.slabs.singular:
            volume = null_space.without_null_space(self.slabs, self.data, volume, ~self.rough, warn)
        return volume
