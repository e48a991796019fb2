"""Solving the families' problems, and setting each one's true error beside its estimate."""

import contextlib
import io
from math import hypot, prod
from typing import NamedTuple

import numpy as np

import slabmpi
from known_answers.families import FAMILIES, Draw
from slabmpi.io.report import describe_grid

METHODS = ("mixed", "hps", "fd")
POINTS = {2: 601, 3: 67}  # along each axis, at which the true error is measured


class Trial(NamedTuple):
    number: int
    family: str
    method: str
    dimension: int
    error: float
    estimate: float
    cost: float  # the estimate's share of the run's time

    @property
    def ratio(self) -> float:
        return self.error / self.estimate


class Attempt(NamedTuple):
    """At an accuracy. The error is not a number if the solver said that it fell short."""

    number: int
    family: str
    dimension: int
    error: float  # over the accuracy
    seconds: float
    grid: str


def problem_of(
    number: int, seed: int, accuracy: float | None = None
) -> tuple[str, slabmpi.Problem]:
    """The families and the methods take turns, and every fourth round is in 3D. With an accuracy,
    the method, the grid and the time steps are left to the solver."""
    turn, family = divmod(number, len(FAMILIES))
    turn, method = divmod(turn, len(METHODS))
    draw = Draw(np.random.default_rng([seed, number]), METHODS[method], 2 + (turn % 4 == 1))
    sections = FAMILIES[family](draw)
    sections["discretization"]["method"] = draw.method
    domain, solver = {"bounds": [[0, 1]] * draw.dimension}, {"tolerance": 1e-10}
    if accuracy:
        sections["discretization"], solver = {"accuracy": accuracy}, {}
        if "time" in sections:
            sections["time"] = {"initial": sections["time"]["initial"], "end": 1, "step": "auto"}
    return FAMILIES[family].__name__, slabmpi.Problem(domain=domain, solver=solver, **sections)


def true_error(solution: slabmpi.Solution) -> float:
    """The relative L² error outside the absorbing layers, by the midpoint rule."""
    problem, bounds = solution.problem, np.array(solution.problem.domain.bounds)
    for (axis, side), condition in problem.boundary.items():
        bounds[axis, side] += (1 - 2 * side) * condition.thickness
    count = POINTS[problem.dimension]
    lines = [low + (high - low) * (np.arange(count) + 0.4871) / count for low, high in bounds]
    exact = problem.equation.exact[0](problem.domain.points(np.ix_(*lines), solution.time or 0))
    nodal = solution.nodal
    found = nodal.on(lines, nodal.held)[0]
    scale = (prod(found.shape) / exact.size) ** 0.5  # it may not vary along an axis
    return float(np.linalg.norm(found - exact) / (scale * np.linalg.norm(exact)))


def run(number: int, seed: int) -> Trial:
    family, problem = problem_of(number, seed)
    with contextlib.redirect_stderr(io.StringIO()), slabmpi.Solver(problem) as solver:
        solution = solver.solve()
    report, method = solution.report, problem.discretization.method
    estimate = hypot(report["discretization_error"], report.get("time_error", 0))
    cost = report["seconds"]["estimate"] / report["seconds"]["total"]
    return Trial(number, family, method, problem.dimension, true_error(solution), estimate, cost)


def attempt(number: int, seed: int, accuracy: float) -> Attempt:
    family, problem = problem_of(number, seed, accuracy)
    try:
        with contextlib.redirect_stderr(io.StringIO()), slabmpi.Solver(problem) as solver:
            solution = solver.solve()
        report, error = solution.report, true_error(solution) / accuracy
    except slabmpi.SolveError as failure:
        report, error = failure.report, np.nan
    seconds, grid = report["seconds"]["total"], describe_grid(report["settings"])
    return Attempt(number, family, problem.dimension, error, seconds, grid)
