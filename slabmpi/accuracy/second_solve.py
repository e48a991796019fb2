"""Solving a problem again on another discretization."""

from collections import deque
from dataclasses import replace
from math import ceil

from slabmpi.assembly import Assembler
from slabmpi.factorization import Block, Factorization
from slabmpi.io import Solution
from slabmpi.problem import Problem, SolverSettings
from slabmpi.problem.settings import MAX_ORDER, Variant
from slabmpi.record import Record
from slabmpi.run import Run
from slabmpi.timestep import Stepper, march

LOWER_ORDER = 0.74  # of the first solve's; in 2D the second then costs a third of it
FEWEST_TO_HALVE = 8  # cells along the longest axis; a smaller grid is refined instead
# Halving the cells changes a second-order solution by three times its error, and a first-order
# one by as much as its error. This is within a factor of about two of both.
HALVING_CHANGE = 2.2
TOLERANCES = 1e-11, 1e-8  # of the second solve: below the errors it is to show, yet easy to reach


def cheaper(problem: Problem) -> tuple[Problem, float]:
    """The problem on a discretization that errs otherwise, and how many times the first solution's
    error the difference between the two is."""
    settings = problem.discretization
    if settings.method == "hps":
        return _on(problem, method="mixed", variant=Variant.USUAL), 1.0
    if settings.order > 4:
        return _on(problem, order=max(round(LOWER_ORDER * settings.order), 4)), 1.0
    if max(settings.cells) < FEWEST_TO_HALVE:
        return _on(problem, cells=tuple(2 * count for count in settings.cells)), 0.65
    cells = tuple(max(ceil(count / 2), min(count, 2)) for count in settings.cells)
    return _on(problem, cells=cells), HALVING_CHANGE


def finer(problem: Problem) -> Problem:
    """The problem on a discretization that is more accurate in space and in time."""
    settings = problem.discretization
    if problem.time:
        problem = problem.with_time(
            replace(problem.time, step=problem.time.end / (2 * problem.time.steps))
        )
    if settings.method == "fd":
        factor = 2 if problem.dimension == 2 else 1.5
        return _on(problem, cells=tuple(ceil(factor * count) for count in settings.cells))
    return _on(problem, method="mixed", order=min(settings.order + 2, MAX_ORDER + 2))


def _on(problem: Problem, **changes: object) -> Problem:
    settings = replace(problem.discretization, slabs="auto", variant=Variant.OTHER_MEAN)
    low, high = TOLERANCES
    solver = SolverSettings(min(max(problem.solver.tolerance, low), high), seed=problem.solver.seed)
    return problem.with_discretization(replace(settings, **changes)).with_solver(solver)  # type: ignore[arg-type]


class SecondSolver:
    """Sets up for a problem from `cheaper` or `finer`, in `memory` bytes a rank. Collective."""

    def __init__(self, run: Run, problem: Problem, memory: float) -> None:
        self._run, self._problem = run, problem
        assembler = Assembler(run, problem, None, memory)
        self._factorization = Factorization(run, assembler, Record(run, assembler))

    def solve(self, problem: Problem) -> Solution:
        """For the data of this problem, which has the same operator."""
        own, factorization = self._problem, self._factorization
        problem = problem.with_discretization(own.discretization).with_solver(own.solver)
        if not own.time:
            return factorization.solution(problem, list(factorization.blocks(problem)))
        problem = problem.with_time(own.time)
        states = march(Stepper(problem, factorization), None, self._run, factorization.record)
        (last,) = deque(states, maxlen=1)
        return factorization.solution(problem, [Block(range(1), last.current, last.fluxes)])
