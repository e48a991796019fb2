"""The array type that all signatures share; docstrings give the shapes. Tensor products."""

from collections.abc import Iterable
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def outer(lines: Iterable[Any]) -> Array:
    """The tensor product of some vectors, with one axis for each."""
    return np.asarray(prod(np.ix_(*lines)))
