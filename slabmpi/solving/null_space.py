"""Singular problems, whose solution is fixed only up to a constant.

A spring ties one node to zero, which makes the operator regular. If u solves that for the data
and w for the source 1, then u - λw, with λ such that the spring is slack, solves the problem
itself for the source f - λ. So λ is what the data lack to be compatible.
"""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.scheme import scheme_of
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import InputError
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.limits import LIMITS


def extended(slabs: Slabs, load: Load) -> Load:
    """Add a column for w, if the problem is singular."""
    if not slabs.survey.singular:
        return load
    unit = slabs.with_source(slabs.zero_data(1), 1.0, dict.fromkeys(load.data, np.ones(1)))
    data = {i: Data.joined([own, unit[i]]) for i, own in load.data.items()}
    return Load(data, np.append(load.rough, load.rough.all()))


def without_null_space(slabs: Slabs, load: Load, volume: Volume) -> Volume:
    """Give the solutions of mean zero, from those for the `extended` load. Collective."""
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
        supply += singles[index].supply(load.data[index])
    size, integral, supply = team.sum(size), team.sum(integral), team.sum(supply)
    mismatch = ~load.rough * np.abs(lack) * size / np.where(supply > 0, supply, 1)
    slabs.run.warn(_judge(lack, mismatch, size, slabs))
    return {i: values - integral / size for i, values in volume.items()}


def _judge(lack: Array, mismatch: Array, size: float, slabs: Slabs) -> str | None:
    """Compatible data miss by the discretization's error, and by no more."""
    worst, grid = int(mismatch.argmax()), Grid.of(slabs.problem)
    allowed = LIMITS.incompatible + scheme_of(slabs.problem).quadrature_error(grid)
    excess = f"{lack[worst] * size:.3g} ({100 * mismatch[worst]:.2g}% of the data)"
    if mismatch[worst] > allowed:
        raise InputError(
            "equation.source and the boundary fluxes are incompatible: with no Dirichlet or Robin "
            f"face and no reaction their integrals must cancel, but they leave {excess}. Subtract "
            f"{lack[worst]:.6g} from the source or, if the data do balance, refine the grid"
        )
    if mismatch[worst] > max(LIMITS.nearly_compatible, 100 * slabs.settings.tolerance):
        return (
            f"the source and the boundary fluxes of this singular problem leave {excess} on the "
            f"grid; {lack[worst]:.3g} was subtracted from the source"
        )
    return None
