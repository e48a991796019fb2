"""Signs that the parts of a problem are given in different units, such as km and m."""

from collections.abc import Iterator

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.survey import Survey
from slabmpi.problem import Problem
from slabmpi.problem.identity import sampled_fields
from slabmpi.problem.points import PHYSICAL, REFERENCE

LEAST_COVER = 1 / 3  # of an axis, by samples: metres in a domain of feet cover just less
TINY = 1 / 300  # of a length: a thousandth, with room for absorbing layers and uneven spreads
HUDDLE = 0.1  # of a cell: a grid that is meant for such points would tell them apart
FEWEST_WAVELENGTHS = 0.02  # across a domain, below which nobody would want absorbing layers


def check_units(problem: Problem) -> list[str]:
    """Give the warnings of samples and points that are out of proportion to the domain."""
    found = [*_of_samples(problem)]
    for name, points in (("point sources", problem.source_places), ("probes", problem.probes)):
        if _huddle(problem, points):
            found.append(
                f"all {name} lie within {np.abs(points).max():g} of the origin, in a domain that "
                f"is {np.ptp(problem.domain.bounds, axis=1).max():g} long"
            )
    return [f"{doubt}: check the units" for doubt in found]


def check_wavelength(problem: Problem, survey: Survey) -> list[str]:
    """Give the warning of absorbing layers around a speck of a wave."""
    across = survey.phase * max(Grid.of(problem).shape) / (2 * np.pi)
    if 0 < across < FEWEST_WAVELENGTHS and any(one.thickness for one in problem.boundary.values()):
        return [f"the whole domain spans at most {across:.2g} wavelengths: check the units"]
    return []


def _of_samples(problem: Problem) -> Iterator[str]:
    inner, names = problem.inner_bounds, REFERENCE if problem.domain.mapped else PHYSICAL
    for field, box in sampled_fields(problem).items():
        box, own = box.clip(inner[:, :1], inner[:, 1:]), np.array(field.bounds)
        axes = np.flatnonzero((np.ptp(box, axis=1) > 0) & (np.array(field.shape) > 1))
        if not len(axes):
            continue
        covered = np.ptp(own.clip(box[:, :1], box[:, 1:])[axes], axis=1)
        shares = covered / np.ptp(box[axes], axis=1)
        if shares.min() < LEAST_COVER:
            yield (
                f"{field.key}: its bounds cover only {100 * shares.min():.2g}% of the domain along "
                f"{names[axes[shares.argmin()]]}, and beyond them the nearest value goes on"
            )
        elif (used := np.max(covered / np.ptp(own[axes], axis=1))) < TINY:
            yield f"{field.key}: the domain covers only {100 * used:.2g}% of its bounds"


def _huddle(problem: Problem, points: Array) -> bool:
    """Whether different points all lie at the origin, as far as the domain and its cells go."""
    if problem.domain.mapped or len(points) < 2 or not np.ptp(points, axis=0).any():
        return False
    edges, reach = Grid.of(problem).edges(), np.abs(points).max()
    widths = (np.diff(ends)[ends[1:-1].searchsorted(x)] for ends, x in zip(edges, points[0]))
    return bool(reach < min(TINY * max(map(np.ptp, edges)), HUDDLE * max(widths)))
