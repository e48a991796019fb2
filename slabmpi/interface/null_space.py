"""Singular problems, whose solution is fixed only up to a constant.

A spring ties one node to zero, which makes the operator regular. If u solves that for the data
and w for the source 1, then u - λw, with λ such that the spring is slack, solves the problem
itself for the source f - λ. So λ is what the data lack to be compatible.
"""

from collections.abc import Callable

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import InputError
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume

NEGLIGIBLE = 1e-6


def with_unit_source(slabs: Slabs, data: dict[int, Data]) -> dict[int, Data]:
    """The data, and one more column for w."""
    extended = {}
    for index, own in data.items():
        single = slabs.singles[index]
        unit = single.zero_data(1, slabs.dtype)._replace(source=single.volume)
        extended[index] = Data.joined([own, unit])
    return extended


def without_null_space(
    slabs: Slabs, data: dict[int, Data], volume: Volume, judged: Array, warn: Callable[[str], None]
) -> Volume:
    """The solutions of mean zero. Collective.

    `volume` has the extra column, and `data` has not. The `judged` columns must be compatible.
    """
    team, singles = slabs.chain.team, slabs.singles
    at_pin = team.broadcast(volume[0][singles[0].pinned] if team.rank == 0 else None)
    assert at_pin is not None
    lack = at_pin[:-1] / at_pin[-1]
    volume = {i: values[..., :-1] - lack * values[..., -1:] for i, values in volume.items()}

    size, integral, supply = 0.0, np.zeros_like(lack), np.zeros(len(lack))
    for index in slabs.kept:
        measure = singles[index].measure()
        size += measure.sum()
        integral += np.tensordot(measure, volume[index], measure.ndim)
        supply += singles[index].supply(data[index])
    size, integral, supply = team.sum(size), team.sum(integral), team.sum(supply)
    mismatch = judged * np.abs(lack) * size / np.where(supply > 0, supply, 1)
    if warning := _judge(lack, mismatch, size, slabs):
        warn(warning)
    return {i: values - integral / size for i, values in volume.items()}


def _judge(lack: Array, mismatch: Array, size: float, slabs: Slabs) -> str | None:
    """Compatible data miss by the discretization's error, and by no more."""
    worst, grid = int(mismatch.argmax()), Grid.of(slabs.problem)
    allowed = 2e-3 + (0 if grid.spectral else min(0.05, 10 / min(grid.cells) ** 2))
    excess = f"{lack[worst] * size:.3g} ({100 * mismatch[worst]:.2g}% of the data)"
    if mismatch[worst] > allowed:
        raise InputError(
            "equation.source and the boundary fluxes are incompatible: with no Dirichlet or Robin "
            f"face and no reaction their integrals must cancel, but they leave {excess}. Subtract "
            f"{lack[worst]:.6g} from the source or, if the data do balance, refine the grid"
        )
    if mismatch[worst] > max(NEGLIGIBLE, 100 * slabs.problem.solver.tolerance):
        return (
            f"the source and the boundary fluxes of this singular problem leave {excess} on the "
            f"grid; {lack[worst]:.3g} was subtracted from the source"
        )
    return None
