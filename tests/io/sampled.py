"""Solutions made by sampling a problem's `exact` on its grid, so that no solver is involved."""

import numpy as np

from slabmpi.discretization.grid import Grid
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem
from slabmpi.solution import Solution

ANNULUS = ["s2*cos(s1)", "s2*sin(s1)"]
QUARTER = [[0, "pi/2"], [1, 2]]


def annulus(s1, s2):
    return s2 * np.cos(s1), s2 * np.sin(s1)


def problem(exact, bounds, cells, order=None, *, domain=(), time=None, **equation):
    """Finite differences, or HPS if an order is given."""
    if isinstance(exact, list):
        equation["source"] = [0] * len(exact)
    return Problem(
        domain={"bounds": bounds, **dict(domain)},
        equation={"exact": exact, **equation},
        discretization={"cells": cells, "method": "hps" if order else "fd", "order": order or 2},
        time=time,
    )


def sample(problem, team=None, time=None, cells=None):
    whole = Grid.of(problem)
    cells = range(whole.cells[0]) if cells is None else cells
    grid = whole.part(cells or range(1))
    points = problem.domain.points(grid.mesh, time or 0.0)
    values = np.array([np.broadcast_to(u(points), grid.shape) for u in problem.equation.exact])
    if not cells:
        values = np.full_like(values[:, :1], np.nan)
    return Solution(problem, cells, values, team or Team(alone=True), time)
