"""Solving a problem again on another discretization."""

from collections import deque
from dataclasses import replace

import numpy as np

from slabmpi.discretization.grid import Grid
from slabmpi.discretization.scheme import scheme_of
from slabmpi.discretization.staircase import halved
from slabmpi.parallel.run import Run
from slabmpi.problem import DiscretizationSettings, Problem, SolverSettings
from slabmpi.problem.holes import Holes
from slabmpi.problem.settings import Variant
from slabmpi.solution import Solution
from slabmpi.solving.blocks import solution_of, steady_blocks
from slabmpi.solving.inverse import Inverse
from slabmpi.solving.march import march, stepper_for

TOLERANCES = 1e-11, 1e-8  # of the second solve: below the errors it is to show, yet easy to reach
LEAST_ORDER = 4  # that a map or an off-diagonal diffusion can have


def cheaper(problem: Problem) -> tuple[Problem, float]:
    """The problem on a discretization that errs otherwise, and how many times the first solution's
    error the difference between the two is."""
    settings, change = scheme_of(problem).cheaper(_other(problem))
    return _on(problem, settings), change


def finer(problem: Problem, cut: bool) -> Problem:
    """The problem on a discretization that is more accurate in space and in time. If holes `cut`
    through cells, it follows their surface more closely too."""
    if (time := problem.time) and time.automatic:
        problem = problem.with_time(replace(time, halvings=(time.halvings or 0) + 1))
    elif time:
        problem = problem.with_time(replace(time, step=time.end / (2 * time.steps)))
    settings = scheme_of(problem).finer(_other(problem))
    if not cut:
        return _on(problem, settings)
    if settings.cells == problem.discretization.cells:
        # No order mends a staircase, so the same nodes are spent on halved cells.
        least = min(problem.discretization.order, LEAST_ORDER)
        settings = replace(settings, order=max(settings.order // 2 + 1, least))
        settings = settings.with_edges(halved(problem.domain, Grid.of(problem).edges()))
    return _with_sources_kept(_on(problem, settings), problem)


def _with_sources_kept(other: Problem, problem: Problem) -> Problem:
    """A finer hole might swallow a point source, so the cell that has one stays whole."""
    old, new = problem.domain.holes, other.domain.holes
    assert old and new
    homes = np.zeros(old.removed.shape, bool)
    homes[old.cells_of(problem.source_places)] = True
    within = Holes(homes, old.edges, problem.domain.periodic)
    kept = within.touch(np.ix_(*((ends[1:] + ends[:-1]) / 2 for ends in new.edges)), True)
    return with_holes(other, Holes(new.removed & ~kept, new.edges, problem.domain.periodic))


def with_holes(problem: Problem, holes: Holes) -> Problem:
    """The problem on the same cells, of which others are removed."""
    same = _on(problem, replace(problem.discretization, slabs="auto"))
    return same.with_domain(replace(problem.domain, holes=holes))


def _other(problem: Problem) -> DiscretizationSettings:
    return replace(problem.discretization, slabs="auto", variant=Variant.OTHER_MEAN)


def _on(problem: Problem, settings: DiscretizationSettings) -> Problem:
    low, high = TOLERANCES
    tolerance = min(max(problem.solver.tolerance, low), high)
    if settings.accuracy:  # the search may have lowered it, for a small variation
        tolerance = min(problem.solver.tolerance, settings.solver_defaults["tolerance"])
    solver = SolverSettings(tolerance, seed=problem.solver.seed)
    return problem.with_discretization(settings).with_solver(solver)


class SecondSolver:
    """Sets up for a problem from the functions above, in `memory` bytes a rank. Collective."""

    def __init__(self, run: Run, problem: Problem, memory: float) -> None:
        self._inverse = Inverse(problem, run, None, memory)
        self._inverse.set_up()

    def solve(self, other: Problem | None = None) -> Solution:
        """For its own data, or for those of another problem with the same operator."""
        inverse, own = self._inverse, self._inverse.problem
        problem = (
            other.with_discretization(own.discretization).with_solver(own.solver) if other else own
        )

        def work() -> Solution:
            if not own.time:
                return solution_of(inverse.slabs, problem, list(steady_blocks(inverse, problem)))
            # The automatic steps of a cheaper problem are as fine as the first solve's became.
            timed = problem if own.time.automatic and not own.time.halvings else own
            stepper = stepper_for(problem.with_time(timed.time or own.time), inverse)
            (last,) = deque(march(stepper), maxlen=1)
            return solution_of(inverse.slabs, problem, [last.block])

        return inverse.restarting(work)
