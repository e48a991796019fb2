"""Entries that give a box as [low, high] along each axis."""

import math
from typing import Any

from slabmpi.problem.entries import listed, mistake
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import Bounds


def read_ranges(key: str, value: Any, dimension: int, parameters: Parameters) -> Bounds:
    bounds = []
    for axis, ends in enumerate(listed(key, value, dimension, "pairs [low, high], one an axis")):
        name = f"{key}[{axis}]"
        low, high = (parameters.number(name, end) for end in listed(name, ends, 2, "numbers"))
        if low >= high:
            raise mistake(name, ends, "reversed or empty; write [low, high] with low < high")
        if not 1e-12 * max(abs(low), abs(high)) < high - low < math.inf:
            complaint = "double precision cannot resolve it; shift or rescale the axis"
            raise mistake(name, ends, complaint)
        bounds.append((low, high))
    return tuple(bounds)
