"""The times at which data switch, or change too fast for the steps."""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration.features import GOLDEN, MOST_PLANES, find_jumps, locate
from slabmpi.problem import Domain, Field
from slabmpi.problem.enclosure import TIME, Boxes, Enclosure
from slabmpi.problem.intervals import Span
from slabmpi.problem.points import Bounds

RESOLUTION = 4.0  # the radians or e-folds that a few Gauss nodes follow
SCAN_TIMES = 1024  # at which a function is searched for jumps


def breaks_in_time(field: Field, domain: Domain, region: Bounds, end: float, step: float) -> Array:
    """Times between which a field on a region is smooth; none where the steps resolve it."""
    whole = [Span(*map(np.float64, ends)) for ends in region]

    def enclose(span: Span) -> Enclosure:
        return Boxes(domain, whole, span, RESOLUTION, lambda axes: axes == TIME).enclose(field)

    low, high = np.array([[0.0], [end]])
    found = [
        locate(
            lambda _, span: enclose(span).switching > 0, Span(low, high), 2.0**-40, 32, MOST_PLANES
        )[1]
    ]
    while 0 < len(low) <= MOST_PLANES and high[0] - low[0] > 1e-12 * end:
        steep = np.broadcast_to(enclose(Span(low, high)).steep > 0, low.shape)
        low, middle, high = low[steep], (low + high)[steep] / 2, high[steep]
        found += [low, middle, high] if np.any(high - low < 2 * step) else []
        low, high = np.r_[low, middle], np.r_[middle, high]
    if field.opaque:
        found.append(_scan(field, domain, region, end))
    return np.unique(np.concatenate(found))


def _scan(field: Field, domain: Domain, region: Bounds, end: float) -> Array:
    """The jumps of a weighted sum over a lattice of points."""
    fractions = (np.arange(7) + GOLDEN) / 7
    lattice = np.ix_(*(low + (high - low) * fractions for low, high in region))
    weights = 1 + np.cos(np.arange(7 ** len(region))).reshape([7] * len(region)) / 2

    def at(_: Array, times: Array) -> Array:
        sums = [np.sum(weights * field.unchecked(domain.points(lattice, t))) for t in times.flat]
        return np.reshape(sums, times.shape)

    return find_jumps(at, 1, 0.0, end, SCAN_TIMES)
