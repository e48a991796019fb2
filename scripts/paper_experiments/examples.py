"""Self-convergence of the paper's three examples, measured on a uniform grid of points."""

from typing import Any

import numpy as np

import slabmpi
from paper_experiments.common import Lines, beside, distance, example, header, row, solve
from slabmpi.arrays import Array

DIRECT = {"method": "direct", "operator": "dense", "refine": True}


def _sampled(problem: slabmpi.Problem) -> tuple[Array, int]:
    """The solution's values on that grid, and its iterations."""
    solution, iterations = solve(problem)
    count = 200 if problem.dimension == 2 else 20
    reference = (
        np.indices([count] * problem.dimension).reshape(problem.dimension, -1) + 0.5
    ) / count
    physical = problem.domain.points(list(reference)).physical
    return solution(np.transpose(physical)), iterations


def channel(toy: bool) -> Lines:
    """Example 1 at t = 1, against order 20 without compression."""
    *orders, finest = (6, 8) if toy else (6, 8, 12, 16, 20)
    grid: dict[str, Any] = {"cells": [4, 8], "slabs": 4} if toy else {}
    time = {"end": 1 / 72 if toy else 1}

    def run(order: int, **solver: object) -> tuple[Array, int]:
        sizes = grid | {"order": order}
        return _sampled(example("channel", discretization=sizes, time=time, solver=solver))

    reference = run(finest, operator="matrix-free", tolerance=1e-11)[0]
    yield header("Order", "Error, rank 16", "Error, exact blocks", "Most iterations a step")
    for order in orders:
        (compressed, count), (exact, _) = run(order, rank=16), run(order, operator="dense")
        errors = distance(compressed, reference), distance(exact, reference)
        yield row(order, *errors, beside(count, None if toy else 9))


def waveguide(toy: bool) -> Lines:
    """Example 2 to a tolerance of 1e-10, against order 26 by the direct solver."""
    *orders, finest = (6, 8) if toy else (12, 14, 16, 22, 26)
    grid: dict[str, Any] = {"cells": [4, 8], "slabs": 4} if toy else {}
    parameters = {"kappa": 5} if toy else {}

    def run(order: int, **solver: object) -> tuple[Array, int]:
        sizes = grid | {"order": order}
        return _sampled(
            example("waveguide", parameters=parameters, discretization=sizes, solver=solver)
        )

    reference = run(finest, **DIRECT)[0]
    blocks = ("rank 25", "exact blocks")
    yield header(
        "Order", *(f"{what}, {kind}" for what in ("Error", "Iterations") for kind in blocks)
    )
    for order in orders:
        compressed, count = run(order, rank=25, tolerance=1e-10)
        exact, exact_count = run(order, operator="dense", tolerance=1e-10)
        errors = distance(compressed, reference), distance(exact, reference)
        yield row(order, *errors, beside(count, None if toy else "198 ± 1"), exact_count)


def torus(toy: bool) -> Lines:
    """Example 3 on a coarse grid and at a low wavenumber, against order 12 by the direct solver."""
    *orders, finest = (4, 5) if toy else (4, 6, 8, 10, 12)
    cells = [4, 1, 1] if toy else [16, 2, 2]
    wavenumber = 1 if toy else 3

    def problem(order: int, **solver: object) -> slabmpi.Problem:
        sizes = {"cells": cells, "order": order, "slabs": cells[0]}
        return example(
            "torus", parameters={"kappa": wavenumber}, discretization=sizes, solver=solver
        )

    reference = _sampled(problem(finest, **DIRECT))[0]
    yield header("κ", "Cells", "Order", "Error", "Iterations")
    for order in orders:
        values, count = _sampled(problem(order, rank=150))
        yield row(wavenumber, "×".join(map(str, cells)), order, distance(values, reference), count)
