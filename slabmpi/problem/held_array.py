"""Arrays of samples that are given in Python, not in a file."""

from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError


class HeldArray:
    """A read-only copy of the caller's array, which all copies of a problem share.

    Masked values become NaN: they are missing, whatever lies under the mask.
    """

    def __init__(self, key: str, given: Any) -> None:
        try:
            masked = np.ma.asanyarray(given)
        except (TypeError, ValueError):
            masked = np.ma.asanyarray(None)
        if masked.dtype.kind not in "biufc":
            raise InputError(
                f"{key}: this {type(given).__name__} is not an array of real or complex numbers; "
                "give a NumPy array of them, or nested lists of equal lengths"
            )
        has_gaps = np.ma.is_masked(masked)
        widened = has_gaps and masked.dtype.kind in "biu"
        self.values: Array = np.array(masked.data, dtype=float if widened else None)
        if has_gaps:
            self.values[masked.mask] = np.nan
        self.values.flags.writeable = False

    def __repr__(self) -> str:
        """What stands for the array in messages and in a solution file."""
        return f"<array of shape {list(self.values.shape)}>"
