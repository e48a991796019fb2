"""How far a solution exceeds its variation, as a temperature in kelvin does its rise.

The variation is u less its least or its greatest value, whichever leaves less, or u itself if that
is less still. Errors are judged against it, so that they do not depend on where a scale has its
zero. Waves have a true zero.
"""

from collections.abc import Sequence

import numpy as np

from slabmpi.accuracy.norms import Extent, Norms
from slabmpi.interface.slabs import Slabs, Volume

# A variation below this share of u, or below so many tolerances, may be all the solves' own error.
FLAT, TOLERANCES = 1e-6, 100.0


def extents(slabs: Slabs, volume: Volume, count: int) -> list[Extent]:
    """Give that of these solutions, or none if they are waves. Collective."""
    has_layers = any(condition.thickness for condition in slabs.problem.boundary.values())
    return [] if slabs.survey.oscillation or has_layers else [Norms(slabs, volume, count).extent()]


def offsets(slabs: Slabs, states: Sequence[Extent], count: int) -> list[float]:
    """Give each solution's norm over that of its variation, for the last of its states.

    The variation is the largest of all states, since one that has died away needs no digits.
    """
    if not states:
        return [1.0] * count
    low, high, mean, size = np.array(states).swapaxes(0, 1)
    unit = np.where(size.any(axis=0), size.max(axis=0), 1)
    levels = np.array([0 * unit, low.min(axis=0), high.max(axis=0)])[:, None] / unit
    squares = (size / unit) ** 2 - 2 * levels * mean / unit + levels**2
    variation, last = np.sqrt(squares.max(axis=1).min(axis=0).clip(0)), size[-1] / unit
    varies = variation > max(FLAT, TOLERANCES * slabs.problem.solver.tolerance)
    return list(map(float, np.maximum(last * varies / np.where(varies, variation, 1), 1)))
