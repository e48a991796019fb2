"""The times at which data switch, or change too fast for the steps."""

from collections.abc import Callable

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration.features import GOLDEN, MOST_PLANES, Switches, find_jumps, locate
from slabmpi.problem import Domain, Field
from slabmpi.problem.enclosure import TIME, Boxes, Enclosure
from slabmpi.problem.intervals import Span
from slabmpi.problem.points import Bounds

RESOLUTION = 2.0  # the radians or e-folds that a step follows
LATTICE = 7  # points along each axis
SCAN_TIMES = 1024  # at which a function is searched for jumps


def breaks_in_time(field: Field, domain: Domain, region: Bounds, end: float, step: float) -> Array:
    """Times between which a field on a region is smooth; none where the steps resolve it.

    The parts that depend on the time alone are searched in full, the others at a lattice of points.
    """
    whole = [Span(*np.array(ends, float)[:, None]) for ends in region]
    switches, fronts = _search(field, domain, whole, lambda axes: axes == TIME, end, step)
    found = [switches.position, fronts]
    points = [line.ravel() for line in np.broadcast_arrays(*_lattice(region))]
    at_points = [Span(line, line) for line in points]
    switches, fronts = _search(field, domain, at_points, lambda axes: axes > TIME, end, step)
    # A front that moves passes every point; only what is gone again within a step can hide.
    brief = np.flatnonzero((np.diff(switches.line) == 0) & (np.diff(switches.position) < step))
    found += [fronts, switches.position[brief], switches.position[brief + 1]]
    if field.opaque:
        found.append(_scan(field, domain, region, end))
    return np.unique(np.concatenate(found))


def _search(
    field: Field,
    domain: Domain,
    boxes: list[Span],
    heeded: Callable[[int], bool],
    end: float,
    step: float,
) -> tuple[Switches, Array]:
    """On some boxes in space: the switches, and the ends of the intervals that resolve what is
    too steep for a step."""

    def enclose(box: Array, time: Span, resolution: float = np.inf) -> Enclosure:
        spans = [Span(low[box], high[box]) for low, high in boxes]
        return Boxes(domain, spans, time, resolution, heeded).enclose(field)

    box = np.arange(len(boxes[0].low))
    low, high, fronts = np.zeros(len(box)), np.full(len(box), end), [np.empty(0)]
    switches = locate(
        lambda *at: enclose(*at).switching > 0,
        Span(low, high),
        2.0**-36,
        16,
        MOST_PLANES // len(box) + 16,
    )
    while 0 < len(box) <= 8 * MOST_PLANES and high[0] - low[0] > 1e-12 * end:
        steep = np.broadcast_to(enclose(box, Span(low, high), RESOLUTION).steep > 0, low.shape)
        box, low, middle, high = box[steep], low[steep], (low + high)[steep] / 2, high[steep]
        fronts += [low, middle, high] if np.any(high - low <= 1.5 * step) else []
        box, low, high = np.r_[box, box], np.r_[low, middle], np.r_[middle, high]
    return switches, np.concatenate(fronts)


def _lattice(region: Bounds) -> tuple[Array, ...]:
    fractions = (np.arange(LATTICE) + GOLDEN) / LATTICE
    return np.ix_(*(np.unique(low + (high - low) * fractions) for low, high in region))


def _scan(field: Field, domain: Domain, region: Bounds, end: float) -> Array:
    """The jumps of a weighted sum over a lattice of points."""
    lattice = _lattice(region)
    shape = np.broadcast_shapes(*(line.shape for line in lattice))
    weights = 1 + np.cos(np.arange(np.prod(shape))).reshape(shape) / 2

    def at(_: Array, times: Array) -> Array:
        sums = [np.sum(weights * field.unchecked(domain.points(lattice, t))) for t in times.flat]
        return np.reshape(sums, times.shape)

    return find_jumps(at, 1, 0.0, end, SCAN_TIMES)
