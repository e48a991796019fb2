"""What to tell the user about a large error: its place, its likely cause, and what to change."""

from collections.abc import Iterator
from math import floor, log10

import numpy as np

from slabmpi.accuracy.estimator import Estimate
from slabmpi.accuracy.norms import LARGE
from slabmpi.accuracy.point_sources import nearest_source
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.scheme import scheme_of
from slabmpi.discretization.survey import Survey
from slabmpi.io.report import NOTABLE_OFFSET, counted
from slabmpi.problem import Problem

GATHERED = 3.0  # an error this many times that of the cells alone has come from afar
SINGULAR = 2.0  # an error this many times that away from the point sources is mostly theirs
AMPLIFIED = 10.0  # tolerances, up to which an error may be the solves' own
ANISOTROPIC = 100.0  # the ratio of a tensor's principal values from which differences leak


def warnings(problem: Problem, estimate: Estimate, survey: Survey) -> Iterator[str]:
    if estimate.failure:
        yield (
            "the error of the grid could not be estimated, since a second solve on another one "
            f"failed: {estimate.failure}"
        )
    if estimate.grid > LARGE:
        yield _of_grid(problem, estimate, survey)
    if estimate.cut:
        yield _of_staircase(problem, estimate)
    key, doubt = estimate.doubt
    if doubt.error > LARGE:
        yield (
            f"{key} is too intricate near {_place(problem, doubt.place)} to be integrated to "
            f"better than {doubt.error:.0e}: raise discretization.cells, or simplify it"
        )
    if estimate.echo > LARGE:
        yield (
            f"the absorbing layers send back about {estimate.echo:.0e} of the solution: they "
            "cannot damp a wave that grazes them, barely propagates, or runs against its crests. "
            "Make them thicker, or move them further out"
        )
    if problem.time and not problem.time.automatic and (estimate.time or 0) > LARGE:
        yield _of_steps(problem, estimate)
    elif _hidden_from_steps(problem, estimate):
        yield (
            f"the time steps are too long, and may err by {_size(estimate.time, estimate)}: give "
            "discretization.accuracy, which they then follow"
        )
    elif estimate.snapshot[0] > LARGE:
        yield (
            f"the time steps are too long for the snapshot at t = {estimate.snapshot[1]:.4g}, "
            f"whose relative error may be {_size(estimate.snapshot[0], estimate)}: lower time.step"
        )
    expected = estimate.discretization + (estimate.time or 0)
    if (estimate.verified or 0) > LARGE and not expected > LARGE:
        yield (
            f"a finer discretization changes the solution by {_size(estimate.verified, estimate)}: "
            "raise discretization.cells or discretization.order"
        )


def _hidden_from_steps(problem: Problem, estimate: Estimate) -> bool:
    """Automatic steps say themselves if they fall short, but go by u itself."""
    if not problem.time or problem.discretization.accuracy:
        return False
    return LARGE < (estimate.time or 0) <= LARGE * estimate.offsets[0]


def _size(error: float | None, estimate: Estimate) -> str:
    return f"{error:.0e}" + " of u's variation" * (min(estimate.offsets) > NOTABLE_OFFSET)


def _place(problem: Problem, reference: tuple[float, ...]) -> str:
    return problem.domain.points([np.array([x]) for x in reference]).describe(0)


def _of_grid(problem: Problem, estimate: Estimate, survey: Survey) -> str:
    scheme, gathered = scheme_of(problem), estimate.spread.error > GATHERED * estimate.local.error
    place = (estimate.spread if gathered else estimate.local).place
    size = _size(estimate.grid, estimate)
    cause, remedy, elsewhere = "", scheme.remedy, estimate.elsewhere
    if elsewhere is not None and SINGULAR * elsewhere < estimate.grid:
        if elsewhere <= LARGE:
            remedy = "if u matters that near, make the cells smaller there, or spread the source"
        return (
            "the solution is unresolved near the point source at "
            f"{_place(problem, nearest_source(problem, place))}, where u is singular. Its relative "
            f"error may be {size}, but only {elsewhere:.0e} beyond the cells around it: {remedy}"
        )
    if estimate.grid < AMPLIFIED * problem.solver.tolerance * min(estimate.offsets):
        cause, remedy = "the solves may err by as much", "lower solver.tolerance"
    elif scheme.leaks and _anisotropy(problem) > ANISOTROPIC:
        cause = "second order lets a strongly anisotropic diffusion leak across its field lines"
    elif scheme.has_weak_form and survey.contact:
        cause = "a Robin condition changes its kind within a face"
    elif estimate.heterogeneous:
        cause = "a coefficient (or the map) jumps or varies too fast, inside cells or at corners"
        remedy = f"put jumps on cell edges, or {scheme.remedy_for_jumps}"
    elif survey.oscillation and gathered:
        cause = "the waves' phase errors add up, or the grid shifts a nearby resonance"
    return (
        f"the solution is unresolved near {_place(problem, place)}, and its relative error may be "
        f"{size}{cause and f', because {cause}'}: {remedy}"
    )


def _of_staircase(problem: Problem, estimate: Estimate) -> str:
    error, place = estimate.staircase
    cost = f"about {_size(error, estimate)}"
    cost = "an error that could not be estimated" if np.isnan(error) else cost
    return (
        f"domain.exclude cuts through {counted(estimate.cut, 'cell')}, as near "
        f"{_place(problem, place)}. Each was kept or removed whole, by its centre, which costs "
        f"{cost}: put cell edges on its surface, or raise discretization.cells"
    )


def _of_steps(problem: Problem, estimate: Estimate) -> str:
    assert problem.time and estimate.time
    length, order = problem.time.end / problem.time.steps, 1 + (problem.time.scheme == "imex-bdf2")
    shorter, cause = length * min(LARGE / (3 * estimate.time), 0.5) ** (1 / order), ""
    if (growth := estimate.growth) * length > 0.5:
        shorter = min(shorter, 0.05 / growth)
        cause = f", since it grows at a rate of up to {growth:.3g}"
    elif estimate.switch is not None:
        cause = f", since the data switch or change within a step near t = {estimate.switch:.4g}"
    shorter = round(shorter, -floor(log10(shorter)))
    return (
        f"the time steps are too long, and the solution's relative error may be "
        f"{_size(estimate.time, estimate)}{cause}: lower time.step from {problem.time.step:g} to "
        f"{shorter:g} or less"
    )


def _anisotropy(problem: Problem) -> float:
    """The largest ratio of G's principal values, relative to its diagonal, on a coarse sample."""
    medium, axes = medium_of(problem).without_layers(), range(problem.dimension)
    lines = [np.linspace(low, high, 27)[1::2] for low, high in problem.domain.bounds]
    frame = medium.geometry.frame(np.ix_(*lines))
    tensor = medium.conductivity(frame)
    scaled = np.zeros((*frame.points.shape, len(axes), len(axes)), complex)
    for (i, j), entry in tensor.items():
        scaled[..., i, j] = entry / np.sqrt(tensor[i, i] * tensor[j, j])
    return float(np.linalg.cond(scaled).max())
