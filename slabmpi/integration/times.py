"""The times at which data switch, or change too fast for the steps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration.features import GOLDEN, MOST_PLANES, Switches, find_jumps, locate
from slabmpi.problem import Domain, Field, Problem, parts_of
from slabmpi.problem.enclosure import TIME, Boxes, Enclosure
from slabmpi.problem.intervals import Span
from slabmpi.problem.points import Bounds

RESOLUTION = 2.0  # the radians or e-folds that a step follows
LATTICE = 7  # points along each axis
SCAN_TIMES = 1024  # at which a function is searched for jumps


class Breaks(NamedTuple):
    """Times between which data are smooth; none where the steps resolve them."""

    switches: Array  # at which they jump or kink everywhere at once
    fronts: Array  # the ends of intervals that resolve what is steep everywhere at once
    local: Array  # both, at some points in space

    @property
    def all(self) -> Array:
        return np.unique(np.concatenate(self))


def breaks_in_time(problem: Problem, step: float, precision: float = 2.0**-36) -> Breaks:
    """Those of a problem's data, with the switches to a share of the end time.

    The parts that depend on the time alone are searched in full, the others at a lattice of points.
    """
    assert problem.time is not None
    found = [
        _breaks(field, problem.domain, region, problem.time.end, step, precision)
        for field, region in varying_fields(problem)
    ]
    return Breaks(*(np.unique(np.concatenate(kind)) for kind in zip([np.empty(0)] * 3, *found)))


def varying_fields(problem: Problem) -> Iterator[tuple[Field, Bounds]]:
    """The fields that use the time, each with the region that it acts on."""
    bounds, (fields, points) = problem.domain.bounds, parts_of(problem.equation.source[0])
    found = [(field, bounds) for field in (*fields, *(problem.equation.convection or ()))]
    found += [(point.strength, tuple((x, x) for x in point.reference)) for point in points]
    for (axis, side), condition in problem.conditions.items():  # the bared faces may be anywhere
        face = tuple((ends[side],) * 2 if k == axis else ends for k, ends in enumerate(bounds))
        found.append((condition.value[0], face))
    return ((field, region) for field, region in found if field.uses_time)


def _breaks(
    field: Field, domain: Domain, region: Bounds, end: float, step: float, precision: float
) -> Breaks:
    whole = [Span(*np.array(ends, float)[:, None]) for ends in region]
    sudden, steep = _search(field, domain, whole, lambda axes: axes == TIME, end, step, precision)
    points = [line.ravel() for line in np.broadcast_arrays(*_lattice(region))]
    at_points = [Span(line, line) for line in points]
    switches, fronts = _search(
        field, domain, at_points, lambda axes: axes > TIME, end, step, precision
    )
    # A front that moves passes every point; only what is gone again within a step can hide.
    brief = np.flatnonzero((np.diff(switches.line) == 0) & (np.diff(switches.position) < step))
    local = np.r_[fronts, switches.position[brief], switches.position[brief + 1]]
    scanned = _scan(field, domain, region, end) if field.opaque else np.empty(0)
    return Breaks(np.r_[sudden.position, scanned], steep, local)


def _search(
    field: Field,
    domain: Domain,
    boxes: list[Span],
    heeded: Callable[[int], bool],
    end: float,
    step: float,
    precision: float,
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
        precision,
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
