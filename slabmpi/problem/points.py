"""The places at which fields are evaluated."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from slabmpi.arrays import Array

PHYSICAL = ("x", "y", "z")
REFERENCE = ("s1", "s2", "s3")

Bounds = tuple[tuple[float, float], ...]


def place(coordinates: Iterable[float], names: Sequence[str] = PHYSICAL) -> str:
    """One point in words: "(x, y) = (0.5, 1)"."""
    values = [f"{value + 0.0:.10g}" for value in coordinates]
    return f"({', '.join(names[: len(values)])}) = ({', '.join(values)})"


class Points:
    """Points as one array a coordinate. The arrays broadcast to `shape`, and are left unexpanded.

    `transform` takes the reference coordinates to the physical ones, when those are first needed.
    """

    def __init__(
        self,
        reference: Sequence[Array],
        time: float = 0.0,
        transform: Callable[[Sequence[Array]], tuple[Array, ...]] | None = None,
        names: Sequence[str] = PHYSICAL,
    ) -> None:
        self.reference = tuple(np.asarray(axis, dtype=float) for axis in reference)
        self.shape: tuple[int, ...] = np.broadcast_shapes(*(axis.shape for axis in self.reference))
        self.time = float(time)
        self._transform = transform
        self._names = names

    @cached_property
    def physical(self) -> tuple[Array, ...]:
        return self._transform(self.reference) if self._transform else self.reference

    def describe(self, which: int | Array) -> str:
        """The point with this flat index, or the first where this boolean mask is true."""
        selector = np.asarray(which)
        flat = np.broadcast_to(selector, self.shape).argmax() if selector.dtype == bool else which
        index = np.unravel_index(flat, self.shape)
        point = [float(np.broadcast_to(axis, self.shape)[index]) for axis in self.physical]
        return place(point, self._names)
