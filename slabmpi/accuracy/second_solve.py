"""Solving a problem again on another discretization."""

from collections import deque
from dataclasses import replace

from slabmpi.discretization.scheme import scheme_of
from slabmpi.parallel.run import Run
from slabmpi.problem import DiscretizationSettings, Problem, SolverSettings
from slabmpi.problem.holes import Holes
from slabmpi.problem.settings import Variant
from slabmpi.solution import Solution
from slabmpi.solving.blocks import solution_of, steady_blocks
from slabmpi.solving.inverse import Inverse
from slabmpi.solving.march import march, stepper_for

TOLERANCES = 1e-11, 1e-8  # of the second solve: below the errors it is to show, yet easy to reach


def cheaper(problem: Problem) -> tuple[Problem, float]:
    """The problem on a discretization that errs otherwise, and how many times the first solution's
    error the difference between the two is."""
    settings, change = scheme_of(problem).cheaper(_other(problem))
    return _on(problem, settings), change


def finer(problem: Problem) -> Problem:
    """The problem on a discretization that is more accurate in space and in time."""
    if (time := problem.time) and time.automatic:
        problem = problem.with_time(replace(time, halvings=(time.halvings or 0) + 1))
    elif time:
        problem = problem.with_time(replace(time, step=time.end / (2 * time.steps)))
    return _on(problem, scheme_of(problem).finer(_other(problem)))


def with_holes(problem: Problem, holes: Holes) -> Problem:
    """The problem on the same cells, of which others are removed."""
    same = _on(problem, replace(problem.discretization, slabs="auto"))
    return same.with_domain(replace(problem.domain, holes=holes))


def _other(problem: Problem) -> DiscretizationSettings:
    return replace(problem.discretization, slabs="auto", variant=Variant.OTHER_MEAN)


def _on(problem: Problem, settings: DiscretizationSettings) -> Problem:
    low, high = TOLERANCES
    tolerance = min(max(problem.solver.tolerance, low), high)
    if settings.accuracy:
        tolerance = min(tolerance, settings.solver_defaults["tolerance"])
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
