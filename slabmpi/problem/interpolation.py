"""Fields interpolated from samples on a uniform grid over the bounds.

All schemes are local polynomials, not splines, so that a value does not depend on which part of
the file was read.
"""

import itertools
import math
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import mistake
from slabmpi.problem.fields import Field
from slabmpi.problem.points import Bounds, Points
from slabmpi.problem.samples import Opener

WIDTHS = {"linear": 2, "cubic": 4, "nearest": 1}  # samples used along each axis

Stencil = tuple[Array, list[Array]]  # the index of the first sample, and each sample's weight


class SampledField(Field):
    """The first and last samples along each axis lie on the bounds."""

    _remedy = "replace the NaN or infinite samples near that point"

    def __init__(self, key: str, definition: dict[str, Any], opener: Opener, bounds: Bounds):
        super().__init__(key, definition)
        self._open = opener
        self._bounds = bounds
        self._shape = tuple(definition["shape"])
        self._width = WIDTHS[definition["interpolation"]]
        self.may_jump = self._width == 1

    def unchecked(self, points: Points) -> Array:
        if 0 in points.shape:
            return np.zeros(points.shape)
        stencils = [
            _stencil((axis - low) / (high - low) * (count - 1), count, self._width)
            for axis, (low, high), count in zip(
                points.reference, self._bounds, self._shape, strict=True
            )
        ]
        samples, stencils = self._read(stencils)
        is_grid = math.prod(axis.size for axis in points.reference) == math.prod(points.shape)
        with np.errstate(all="ignore"):
            return np.asarray((_on_grid if is_grid else _scattered)(samples, stencils))

    def _read(self, stencils: list[Stencil]) -> tuple[Array, list[Stencil]]:
        """The samples that the stencils need, and the stencils renumbered for them."""
        (first, weights), *others = stencils
        # Runs of planes, not their hull: a slab across a periodic seam needs just the two ends.
        planes = np.unique(np.unique(first)[:, None] + np.arange(self._width))
        runs = np.split(planes, np.flatnonzero(np.diff(planes) > 1) + 1)
        box = [slice(start.min(), start.max() + self._width) for start, _ in others]
        try:
            with self._open() as array:
                if array.shape != self._shape:
                    raise InputError("the file has changed since the problem was read; run again")
                parts = [array[(slice(run[0], run[-1] + 1), *box)] for run in runs]
                samples = np.concatenate(parts, dtype=complex if array.dtype.kind == "c" else float)
        except InputError as error:
            raise mistake(self.key, self.definition, str(error)) from None
        renumbered = [(start - start.min(), weights) for start, weights in others]
        return samples, [(np.searchsorted(planes, first), weights), *renumbered]


def _stencil(position: Array, count: int, width: int) -> Stencil:
    """Lagrange interpolation at positions counted in samples; one-sided at the ends."""
    first = np.clip(np.floor(position + 1 - width / 2), 0, count - width).astype(np.intp)
    offset = position - first
    weights = [np.ones_like(offset) for _ in range(width)]
    for own, other in itertools.permutations(range(width), 2):
        weights[own] = weights[own] * (offset - other) / (own - other)
    return first, weights


def _on_grid(samples: Array, stencils: list[Stencil]) -> Array:
    """On a tensor grid of points, the axes can be interpolated one after the other."""
    for first, weights in reversed(stencils):
        terms = (samples[..., first.ravel() + k] * w.ravel() for k, w in enumerate(weights))
        samples = np.moveaxis(np.asarray(sum(terms)), -1, 0)
    return samples[tuple(np.arange(first.size).reshape(first.shape) for first, _ in stencils)]


def _scattered(samples: Array, stencils: list[Stencil], index: tuple[Array, ...] = ()) -> Any:
    """The same sums in the same order, point by point."""
    if not stencils:
        return samples[index]
    (first, weights), *rest = stencils
    return sum(_scattered(samples, rest, (*index, first + k)) * w for k, w in enumerate(weights))
