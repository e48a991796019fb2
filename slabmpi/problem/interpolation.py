"""Fields interpolated from samples on a uniform grid.

All schemes are local polynomials, not splines, so that a value does not depend on which part of
the file was read.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import iadd, imul
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import mistake
from slabmpi.problem.fields import Field, Stored, stamp_of
from slabmpi.problem.layout import Layout, spelling
from slabmpi.problem.points import Points
from slabmpi.problem.readers.common import Box, Part
from slabmpi.problem.samples import Opener

WIDTHS = {"linear": 2, "cubic": 4, "nearest": 1}  # samples used along each axis
KEPT_KEYS = "interpolation", "bounds", "flip", "missing"  # when other samples take their place
SAMPLES_PER_READ = 2000  # reading so many needless ones costs less than one more call
NEGLIGIBLE_WEIGHT = 1e-9  # what rounding gives a sample beside the one that a point lies on

Stencil = tuple[Array, list[Array]]  # the index of the first sample, and each sample's weight


class SampledField(Field):
    """Samples that span the layout's bounds, beyond which the nearest value goes on.

    They are nodes, the first and last of which lie on the bounds, or the centres of equal blocks.
    `shape` is that of their array with the axes x, y, z, and `given_shape` as the user has it.
    """

    sampled = True

    def __init__(
        self,
        key: str,
        definition: dict[str, Any],
        opener: Opener,
        layout: Layout,
        given_shape: tuple[int, ...],
    ) -> None:
        super().__init__(key, definition)
        self._open, self._layout, self.given_shape = opener, layout, given_shape
        self.bounds, self._blocks = layout.bounds, layout.blocks
        self.shape, self.is_complex = opener().shape, opener().dtype.kind == "c"
        self._width = WIDTHS[definition["interpolation"]]
        self.may_jump = self._width == 1

    def breaks(self, axis: int) -> Array:
        """The planes across this axis between which the field is one polynomial.

        They are sorted reference coordinates, shape (count,), and may lie outside the domain.
        """
        (low, high), count = self.bounds[axis], self.shape[axis]
        ends = np.linspace(low, high, count + 1 if self._blocks else count)
        middles = (ends[:-1] + ends[1:]) / 2
        if self._width == 1:
            return ends if self._blocks else np.concatenate([[low], middles, [high]])
        return middles if self._blocks else ends

    def read(self, box: Box) -> Array:
        """Give some of the arranged samples, with NaN for those that are missing."""
        with self._blaming():
            part = self._open().read(box)
        return np.where(_in_gaps(part), np.nan, part.values)

    def window(self, bounds: Array) -> Box:
        """Give the samples that the points within these bounds (d, 2) need."""
        return self._in_box(Points(list(bounds)))[0]

    def stored(self) -> Stored:
        def planes(which: slice) -> Array:
            return self.read((which, *(slice(0, size) for size in self.shape[1:])))

        with self._blaming():
            stamp = None if self._open().in_memory else stamp_of(self.definition["file"])
        return Stored(self.shape, planes, stamp)

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise mistake(self.key, self.definition, str(error)) from None

    def _stencil(self, axis: int, coordinate: Array) -> Stencil:
        (low, high), count = self.bounds[axis], self.shape[axis]
        fraction = (coordinate - low) / (high - low)
        position = fraction * count - 0.5 if self._blocks else fraction * (count - 1)
        return _lagrange(np.clip(position, 0, count - 1), count, min(self._width, count))

    def unchecked(self, points: Points) -> Array:
        if 0 in points.shape:
            return np.zeros(points.shape)
        parts, stencils = self._read(points)
        dtype = complex if parts[0].values.dtype.kind == "c" else float
        interpolate = _on_grid if is_grid(points) else _scattered
        with np.errstate(all="ignore"):
            samples = np.concatenate([part.values for part in parts], dtype=dtype)
            missing = ~np.isfinite(samples) | np.concatenate([_in_gaps(part) for part in parts])
            samples[missing] = self.definition.get("missing", 0)
            if "missing" in self.definition or not missing.any():
                return np.asarray(interpolate(samples, stencils))
            # A point right on a sample does not need that sample's neighbours.
            sizes = [(first, list(np.abs(weights))) for first, weights in stencils]
            needed = interpolate(missing, sizes) > NEGLIGIBLE_WEIGHT
            return np.where(needed, np.nan, interpolate(samples, stencils))

    @property
    def placement(self) -> dict[str, Any]:
        """The keys of an entry for other samples that lie as these do."""
        kept = {key: self.definition[key] for key in KEPT_KEYS if key in self.definition}
        kept |= {"axes": spelling(self._layout.axes)} if self._layout.axes else {}
        return kept | {"centering": "cell"} if self._blocks else kept

    def arranged(self, array: Array) -> Array:
        """Give a view, with the axes x, y, z ascending, of an array of the `given_shape`."""
        array = array.reshape(self.definition["shape"]).transpose(np.argsort(self._layout.order))
        return np.flip(array, self._layout.flip)

    def samples(self) -> Array:
        """Give all of them, arranged, with NaN for those that are missing."""
        return self.stored().planes(slice(0, self.shape[0])).astype(float)

    def interpolate(self, samples: Array, points: Points) -> Array:
        """Give the values at the points, if these arranged samples were the field's."""
        box, stencils = self._in_box(points)
        return np.asarray((_on_grid if is_grid(points) else _scattered)(samples[box], stencils))

    def spread(self, weights: Array, points: Points, samples: Array) -> None:
        """Add the transpose of `interpolate`, for real weights at the points, to the samples."""
        box, stencils = self._in_box(points)
        spread = _spread_on_grid if is_grid(points) else _spread_scattered
        samples[box] += spread(np.broadcast_to(weights, points.shape), stencils, samples[box].shape)

    def _in_box(self, points: Points) -> tuple[Box, list[Stencil]]:
        stencils = [self._stencil(*along) for along in enumerate(points.reference)]
        box = tuple(slice(first.min(), first.max() + len(used)) for first, used in stencils)
        return box, [(first - first.min(), used) for first, used in stencils]

    def why_missing(self, point: Points) -> str | None:
        if np.isfinite(self.unchecked(point)).all():
            return None
        for why, where in (gap for part in self._read(point)[0] for gap in part.gaps):
            if where.any():
                return (
                    f"a sample of {self.definition['file']} that is needed there {why}; keep "
                    "the domain clear of it, or give such samples a value with missing = ..."
                )
        return "replace the NaN or infinite samples near that point, as with missing = ..."

    def _read(self, points: Points) -> tuple[list[Part], list[Stencil]]:
        """The samples that the points need, in runs of planes, and their stencils among those."""
        (first, weights), *others = (self._stencil(*along) for along in enumerate(points.reference))
        box = [slice(int(start.min()), int(start.max()) + len(used)) for start, used in others]
        gap = 1 + SAMPLES_PER_READ // math.prod(along.stop - along.start for along in box)
        # Runs of planes, not their hull: a slab across a periodic seam needs just the two ends.
        planes = np.unique(np.unique(first)[:, None] + np.arange(len(weights)))
        runs = np.split(planes, np.flatnonzero(np.diff(planes) > gap) + 1)
        planes = np.concatenate([np.arange(run[0], run[-1] + 1) for run in runs])
        with self._blaming():
            read = self._open().read
            parts = [read((slice(int(run[0]), int(run[-1]) + 1), *box)) for run in runs]
        renumbered = [(start - start.min(), weights) for start, weights in others]
        return parts, [(np.searchsorted(planes, first), weights), *renumbered]


def is_grid(points: Points) -> bool:
    """Whether the points are all combinations of their coordinates."""
    return math.prod(axis.size for axis in points.reference) == math.prod(points.shape)


def from_grid(values: Array, coordinates: Sequence[Array]) -> Array:
    """Values on the product of the flattened coordinates, in the shape of their points."""
    lengths = [
        (k - line.ndim, n) for line in coordinates for k, n in enumerate(line.shape) if n != 1
    ]
    order = sorted(range(len(lengths)), key=lengths.__getitem__)
    values = values.reshape([n for _, n in lengths]).transpose(order)
    return values.reshape(np.broadcast_shapes(*(line.shape for line in coordinates)))


def _in_gaps(part: Part) -> Array:
    found = np.zeros(part.values.shape, bool)
    for _, where in part.gaps:
        found |= where
    return found


def _lagrange(position: Array, count: int, width: int) -> Stencil:
    """Lagrange interpolation at positions counted in samples; one-sided at the ends."""
    first = np.clip(np.floor(position + 1 - width / 2), 0, count - width).astype(np.intp)
    offset = position - first
    weights = [np.ones_like(offset) for _ in range(width)]
    for own, other in itertools.permutations(range(width), 2):
        weights[own] = weights[own] * (offset - other) / (own - other)
    return first, weights


def _on_grid(samples: Array, stencils: list[Stencil]) -> Array:
    """On a tensor grid of points, the axes can be interpolated one after the other."""
    samples = samples.astype(np.result_type(samples, float), copy=False)
    for axis, (first, weights) in reversed(list(enumerate(stencils))):
        terms = (samples.take(first.ravel() + k, axis) for k in range(len(weights)))
        shaped = (weight.reshape(-1, *[1] * (len(stencils) - 1 - axis)) for weight in weights)
        samples = reduce(iadd, map(imul, terms, shaped))
    return from_grid(samples, [first for first, _ in stencils])


def _scattered(samples: Array, stencils: list[Stencil], index: tuple[Array, ...] = ()) -> Any:
    """The same sums in the same order, point by point."""
    if not stencils:
        return samples[index]
    (first, weights), *rest = stencils
    return sum(_scattered(samples, rest, (*index, first + k)) * w for k, w in enumerate(weights))


def _spread_on_grid(weights: Array, stencils: list[Stencil], shape: tuple[int, ...]) -> Array:
    from scipy.sparse import csr_array

    found = np.empty([first.size for first, _ in stencils])
    found[tuple(np.arange(first.size).reshape(first.shape) for first, _ in stencils)] = weights
    for (first, used), count in zip(stencils, shape):  # each turn takes the first axis to the back
        rows = (first.ravel() + np.arange(len(used))[:, None]).ravel()
        places = rows, np.tile(np.arange(first.size), len(used))
        matrix = csr_array((np.ravel(used), places), (count, first.size))
        found = (matrix @ found.reshape(first.size, -1)).T
    return found.reshape(shape)


def _spread_scattered(weights: Array, stencils: list[Stencil], shape: tuple[int, ...]) -> Array:
    firsts = np.ravel_multi_index([first for first, _ in stencils], shape)
    firsts, found = np.broadcast_to(firsts, weights.shape).ravel(), np.zeros(math.prod(shape))
    for steps in np.ndindex(*(len(used) for _, used in stencils)):
        shares = weights * math.prod(used[k] for (_, used), k in zip(stencils, steps))
        found += np.bincount(
            firsts + np.ravel_multi_index(steps, shape), shares.ravel(), len(found)
        )
    return found.reshape(shape)
