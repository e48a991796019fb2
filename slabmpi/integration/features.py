"""Where a field jumps or kinks in a whole region, found once.

Nothing here depends on the slabs, so neither do the integrals.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary, proxy

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem import Domain, Field
from slabmpi.problem.enclosure import Boxes, may_switch
from slabmpi.problem.intervals import Span
from slabmpi.problem.points import Bounds

MOST_PLANES = 2**13  # a comparison that is undecided in more places is left to the subdivision
# Curved and oblique jumps are cut into about so many boxes in all, by dimension, however small.
CUT_BOXES = {1: 64, 2: 256, 3: 400}
# A function is searched for jumps at so many points on a few lines along each axis.
SCAN_POINTS, SCAN_LINES = 4096, {2: 8, 3: 4}
# A peak is followed through boxes that are too steep for a polynomial, and not far below its top.
PEAK_STEEPNESS, FAINT_PEAK, PEAK_BOXES, MOST_PEAK_LEVELS = 4.0, 0.1, 8, 20
GOLDEN = 0.6180339887498949  # its multiples fall in step with nothing

_known: "WeakKeyDictionary[Field, dict[Bounds, Features]]" = WeakKeyDictionary()


def features_of(field: Field, domain: Domain, region: Bounds, time: float) -> "Features":
    by_region = _known.setdefault(field, {})
    if region not in by_region or by_region[region].differs_at(time):
        by_region[region] = Features(cast(Field, proxy(field)), domain, region, time)
    return by_region[region]


class Features:
    """`region` is the domain's bounds or one of its faces."""

    def __init__(self, field: Field, domain: Domain, region: Bounds, time: float) -> None:
        self._field, self._domain, self._region, self.time = field, domain, region, time
        self._open = [axis for axis, (low, high) in enumerate(region) if low < high]
        self._switches_somewhere = may_switch(field)

    def differs_at(self, time: float) -> bool:
        field = self._field
        return time != self.time and field.uses_time and (self._switches_somewhere or field.opaque)

    @cached_property
    def planes(self) -> list[Array]:
        """For each axis, the coordinates of the planes across it on which the field breaks."""
        found = [np.empty(0)] * len(self._region)
        for axis in self._open:
            scanned = self._scan(axis) if self._field.opaque else np.empty(0)
            found[axis] = np.concatenate([self._field.breaks(axis), self._switches(axis), scanned])
        return found

    @cached_property
    def fineness(self) -> float:
        """The share of the region's sides down to which jumps off those planes are subdivided."""
        if not self._switches_somewhere:
            return 1.0
        low, high = np.array(self._region).T[:, None]
        open_axes = sum(1 << axis for axis in self._open)
        for level in range(40):
            spans = [Span(*ends) for ends in zip(low.T, high.T)]
            found = self._enclose(spans, lambda axes: (axes & open_axes).bit_count() > 1)
            cut = np.broadcast_to(found > 0, len(low))
            low, high = low[cut], high[cut]
            if not 0 < len(low) < CUT_BOXES[len(self._open)]:
                return 0.5**level if len(low) else 1.0
            for axis in self._open:
                low, high, _ = bisect(low, high, axis, np.ones(len(low), bool))
        return 0.5**40

    @cached_property
    def peaks(self) -> tuple[Array, float]:
        """The places (count, d) of the narrowest peaks of an expression, and the share of the
        region's sides that they fill. None, if there are many or they are drawn out."""
        low, high = np.array(self._region).T[:, None]
        found = low[:0], 1.0
        for level in range(MOST_PEAK_LEVELS):
            spans = [Span(*ends) for ends in zip(low.T, high.T)]
            boxes = Boxes(self._domain, spans, Span(self.time, self.time), PEAK_STEEPNESS)
            enclosure = boxes.enclose(self._field)
            doubts = np.broadcast_to(enclosure.doubt * (enclosure.steep > 0), len(low))
            kept = (doubts > 0) & (doubts >= FAINT_PEAK * doubts.max())
            if not kept.any():
                return found
            if kept.sum() > PEAK_BOXES ** len(self._open):
                return low[:0], 1.0
            low, high = low[kept], high[kept]
            found = (low + high) / 2, 0.5**level
            for axis in self._open:
                low, high, _ = bisect(low, high, axis, np.ones(len(low), bool))
        return found

    def _enclose(self, spans: Sequence[Span], heeded: Callable[[int], bool]) -> Array:
        boxes = Boxes(self._domain, spans, Span(self.time, self.time), heeded=heeded)
        return np.asarray(boxes.enclose(self._field).switching)

    def _switches(self, axis: int) -> Array:
        """Of the comparisons that depend on this axis alone."""
        if not self._switches_somewhere:
            return np.empty(0)
        others = sum(1 << other for other in self._open if other != axis)

        def undecided(_: Array, span: Span) -> Array:
            spans = [Span(*map(np.float64, ends)) for ends in self._region]
            spans[axis] = span
            return self._enclose(spans, lambda axes: not axes & others) > 0

        low, high = np.array(self._region[axis])[:, None]
        return locate(undecided, Span(low, high), 2.0**-50, 32, MOST_PLANES).position

    def _scan(self, axis: int) -> Array:
        """The jumps of a function that a few lines along the axis agree on."""
        count = SCAN_LINES[len(self._region)] ** (len(self._open) - 1)
        lines = [
            low + (high - low) * ((np.arange(count)[:, None] + 0.5) * GOLDEN**power % 1)
            for power, (low, high) in enumerate(self._region, 1)
        ]

        def at(line: Array, position: Array) -> Array:
            reference = [position if i == axis else one[line] for i, one in enumerate(lines)]
            points = self._domain.points(reference, self.time)
            return np.broadcast_to(self._field.unchecked(points), points.shape)

        low, high = self._region[axis]
        jumps = find_jumps(at, count, low, high, SCAN_POINTS)
        # Those of a curved jump differ from line to line.
        return jumps if count == 1 else jumps[1:][np.diff(jumps) <= 2.0**-44 * (high - low)]


def find_jumps(
    at: Callable[[Array, Array], Array], lines: int, low: float, high: float, points: int
) -> Array:
    """Their positions on all lines, by bisection from the steps between samples that stand out.

    `at` gives the values on some lines (count,) at positions (count or 1, samples).
    """
    positions = low + (high - low) * (np.arange(points) + GOLDEN) / points
    with np.errstate(all="ignore"):
        values = at(np.arange(lines), positions[None])
        steps = np.nan_to_num(np.abs(np.diff(values)))
        padded = np.pad(steps, ((0, 0), (3, 3)), "reflect")
        # On either side, since a film may be just one or two samples thick.
        sides = [
            np.minimum(padded[:, k : k + points - 1], padded[:, k + 2 : k + points + 1])
            for k in (0, 4)
        ]
        line, step = np.nonzero(steps > 8 * np.maximum(*sides) + 1e-9 * np.abs(values[:, 1:]))
        if not 0 < len(line) <= MOST_PLANES:
            return np.empty(0)
        ends, every = np.stack([positions[step], positions[step + 1]], 1), np.arange(len(line))
        found = at(line, ends).copy()
        for _ in range(42):
            middle = ends.mean(axis=1, keepdims=True)
            value = at(line, middle)
            nearer = np.abs(found - value).argmin(axis=1)
            ends[every, nearer], found[every, nearer] = middle[:, 0], value[:, 0]
        return np.sort(ends[np.abs(found[:, 1] - found[:, 0]) > steps[line, step] / 2, 0])


class Switches(NamedTuple):
    """Each one's line and position. For the lines `given_up`, those are the ends of the stretches
    that may hold switches."""

    line: Array
    position: Array
    given_up: Array


def locate(
    undecided: Callable[[Array, Span], Array], lines: Span, precision: float, parts: int, most: int
) -> Switches:
    """The switches on some lines, to a share of their length.

    `undecided` says which intervals (parts, count), on the lines (count,), may hold one. Those are
    cut into `parts` again and again. A line with more than `most` of them is given up.
    """
    line, (low, high), fractions = np.arange(len(lines.low)), lines, np.linspace(0, 1, parts + 1)
    rounding = np.spacing(np.maximum(np.abs(low), np.abs(high))) / (high - low)
    precision = min(max(precision, parts * rounding.max(initial=0)), 0.5)
    given_up = [(line[:0], low[:0])]
    for _ in range(int(np.ceil(np.log(precision) / -np.log(parts)))):
        edges = low + (high - low) * fractions[:, None]
        # They overlap a little, or a switch right on an edge would lie in neither.
        overlap = (high - low) * 1e-3 / parts + np.spacing(np.abs(edges[1:]))
        low = np.maximum(edges[:-1] - overlap, lines.low[line])
        high = np.minimum(edges[1:] + overlap, lines.high[line])
        found = np.broadcast_to(undecided(line, Span(low, high)), low.shape)
        parent, part = np.nonzero(found.T)
        line, low, high = line[parent], low[part, parent], high[part, parent]
        crowded = np.bincount(line)[line] > most
        if crowded.any():
            own, *ends = _runs(line[crowded], low[crowded], high[crowded])
            given_up += [(own, end) for end in ends]
            line, low, high = (array[~crowded] for array in (line, low, high))
        if not len(line):
            break
    line, low, high = _runs(line, low, high)
    others, positions = map(np.concatenate, zip(*given_up))
    return Switches(np.r_[line, others], np.r_[(low + high) / 2, positions], np.unique(others))


def _runs(line: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The intervals, with those joined that touch."""
    if not len(line):
        return line, low, high
    first = np.flatnonzero(np.r_[True, (np.diff(line) > 0) | (low[1:] > high[:-1])])
    return line[first], low[first], np.maximum.reduceat(high, first)


def bisect(low: Array, high: Array, axis: int, chosen: Array) -> tuple[Array, Array, Array]:
    """Boxes (count, d) with the chosen ones halved along an axis, and each one's parent."""
    parents = np.repeat(np.arange(len(low)), 1 + chosen)
    second = np.cumsum(1 + chosen)[chosen] - 1
    middle = (low[chosen, axis] + high[chosen, axis]) / 2
    low, high = low[parents], high[parents]
    low[second, axis] = high[second - 1, axis] = middle
    return low, high, parents
