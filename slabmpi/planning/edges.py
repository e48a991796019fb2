"""Dividing the cells along one axis."""

from math import ceil

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.cells import NARROWEST

SPARE = 0.1  # of a cell: a need for less does not add one
CROWDED = 0.6  # two edges whose distances from a singularity have a higher ratio are one too many
ALIKE = 2.0  # neighbours whose widths differ by more are divided separately, to keep a grading


def lie_on(edges: Array, positions: Array) -> Array:
    """Give a mask of the edges that are nearest to some positions."""
    above = edges.searchsorted(positions).clip(1, len(edges) - 1)
    nearest = above - (positions - edges[above - 1] < edges[above] - positions)
    return np.isin(np.arange(len(edges)), nearest)


def spaced(edges: Array, counts: Array, kept: Array) -> Array:
    """Give new edges, with at least `counts` (cells,) in the place of each cell, which need not be
    whole numbers. The edges that the mask `kept` marks stay; those between them move."""
    total, ends = np.r_[0, np.cumsum(counts)], np.flatnonzero(kept)
    found = [edges[:1]]
    for first, last in zip(ends[:-1], ends[1:]):
        count = max(ceil(total[last] - total[first] - SPARE), 1)
        inner = np.linspace(total[first], total[last], count + 1)[1:-1]
        found += [np.interp(inner, total, edges), edges[last : last + 1]]
    return np.concatenate(found)


def divided(edges: Array, counts: Array, planes: Array) -> Array:
    """Like `spaced`, but keep the planes, and the cells whose count is one."""
    counts = np.where(np.diff(edges) > counts * _narrowest(edges), counts, 1)
    unlike = np.abs(np.diff(np.log(np.diff(edges)))) > np.log(ALIKE)
    kept = np.r_[True, unlike | (counts[1:] == 1) | (counts[:-1] == 1), True]
    return spaced(edges, counts, kept | lie_on(edges, planes))


def graded(edges: Array, position: float, side: int, size: float, order: int) -> Array:
    """Add edges below (-1) or above (1) a position, the nearest at the distance `size`, so that the
    cells shrink towards it. Where they do so already, add none."""
    # A polynomial of high degree can come nearer to a singularity.
    ratio = float(np.clip(0.9 / order, 0.15, 0.5))
    size, distances = max(size, _narrowest(edges)), np.sort(side * (edges - position))
    offsets = size / ratio ** np.arange(max(np.log(size / np.ptp(edges)) / np.log(ratio), 0))
    offsets = offsets[offsets < distances[-1]]
    beyond = distances.searchsorted(offsets)
    apart = (distances[beyond - 1] < CROWDED * offsets) & (offsets < CROWDED * distances[beyond])
    return np.sort(np.r_[edges, position + side * offsets[apart]])


def _narrowest(edges: Array) -> float:
    return float(100 * NARROWEST * np.abs(edges).max())
