"""Solving around a resonant cell: with the operator A + σ, and iterating (A + σ) u' = f + σu.

The iteration contracts by σ over the distance from -σ to the nearest eigenvalue of A.
"""

from collections.abc import Callable

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import SolveError
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume

# From data by single slab, their number and a guess of the traces, to solutions and traces.
Solve = Callable[[dict[int, Data], int, Array | None], tuple[Volume, Array]]

SLOWEST_CONTRACTION = 0.6


def check_contraction(slabs: Slabs, solve: Solve) -> None:
    """The shift hides a resonance of the whole domain; a power iteration finds it. Collective."""
    volume, zeros = {}, {}
    for index, single in slabs.singles.items():
        volume[index] = np.random.default_rng(index).standard_normal((*single.grid.shape, 1))
        zeros[index] = single.zero_data(1, slabs.dtype)
    sizes = []
    for _ in range(3):
        volume, _ = solve(_shifted(slabs, zeros, volume), 1, None)
        sizes.append(_sizes(slabs, volume, 1))
    if sizes[-1] > SLOWEST_CONTRACTION * sizes[-2]:
        raise _resonance()


def correct(
    slabs: Slabs, data: dict[int, Data], count: int, found: tuple[Volume, Array], solve: Solve
) -> tuple[Volume, Array]:
    """From the solutions of the shifted problem to those of the problem itself. Collective."""
    previous = 1.0
    while True:
        old, traces = found
        found = solve(_shifted(slabs, data, old), count, traces)
        sizes = _sizes(slabs, found[0], count)
        changes = _sizes(slabs, {i: found[0][i] - old[i] for i in old}, count)
        change = float((changes / np.where(sizes > 0, sizes, 1)).max())
        if change * min(change / previous, 1) <= slabs.problem.solver.tolerance:
            return found
        if change > 0.8 * previous:
            raise _resonance()
        previous = change


def _shifted(slabs: Slabs, data: dict[int, Data], volume: Volume) -> dict[int, Data]:
    return {
        index: own._replace(
            source=own.source + slabs.shift * slabs.singles[index].volume * volume[index]
        )
        for index, own in data.items()
    }


def _sizes(slabs: Slabs, volume: Volume, count: int) -> Array:
    sizes = [np.abs(values).reshape(-1, count).max(axis=0) for values in volume.values()]
    return slabs.chain.team.max(np.max([np.zeros(count), *sizes], axis=0))


def _resonance() -> SolveError:
    return SolveError(
        "the wavenumber is at a resonance of a cell, and at or near one of the whole domain: "
        "change the wavenumber or discretization.cells, or add damping"
    )
