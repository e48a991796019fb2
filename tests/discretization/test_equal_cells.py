"""Cells with the same matrix are condensed once, and no others are mistaken for them."""

from dataclasses import replace
from math import prod

import numpy as np
import pytest

from slabmpi import Problem, Solver
from slabmpi.discretization import hps, mixed_terms
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.scheme import Keep
from slabmpi.discretization.single_slab import SingleSlab

BLOCK = "where((x > 0.25)*(x < 0.5)*(y > 0.5), 3, 1)"
MEDIA = {
    "layers": {"diffusion": "1 + y", "wavenumber": "3 + y^2"},
    "block": {"diffusion": BLOCK, "convection": [1, "y > 0.5", 0]},
    "disc": {"wavenumber": "where((x - 0.4)^2 + (y - 0.5)^2 < 0.02, 9, 4)"},
    "layer in a cell": {"diffusion": "where(y > 0.3, 10, 1)", "reaction": "1j*(y > 0.7)"},
    "last digit": {"reaction": "-19.7 + 1e-9*(x > 0.5)"},
}


def problem_of(medium, cells, order, method="mixed", **domain):
    equation = dict(MEDIA[medium], source="1 + x*y")
    if "convection" in equation:
        equation["convection"] = equation["convection"][: len(cells)]
    return Problem(
        domain={"bounds": [[0, 1]] * len(cells), **domain},
        equation=equation,
        boundary={"xmax": {"robin": {"alpha": "1 + 2j", "value": "y"}}},
        discretization={"method": method, "cells": cells, "order": order},
        solver={"tolerance": 1e-11},
    )


def all_different(grid, *_):
    return np.arange(prod(grid.cells))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("medium", "cells", "order", "method", "domain"),
    [
        ("block", [32, 16], 12, "mixed", {}),
        ("disc", [32, 16], 12, "mixed", {}),
        ("layer in a cell", [16, 32], 12, "mixed", {}),
        ("block", [32, 16], 12, "hps", {}),
        ("layers", [[0, 0.125, 0.25, 0.375, 0.5, 0.75, 1], 2, 4], 9, "mixed", {}),
        ("block", [4, 2, 4], 9, "mixed", {"exclude": "(x > 0.75)*(z > 0.75)"}),
    ],
)
def test_sharing_changes_only_the_memory(medium, cells, order, method, domain, monkeypatch):
    problem = problem_of(medium, cells, order, method, **domain)
    problem = problem.with_discretization(replace(problem.discretization, slabs=2))
    shared = Solver(problem).solve()
    for module in (hps, mixed_terms):
        monkeypatch.setattr(module, "label_equal_cells", all_different)
    apart = Solver(problem).solve()
    np.testing.assert_allclose(shared.values, apart.values, atol=1e-10)
    np.testing.assert_allclose(shared.all_fluxes(), apart.all_fluxes(), atol=1e-9)
    assert shared.report["bytes"]["factors"] < 0.9 * apart.report["bytes"]["factors"]


def test_a_last_digit_tells_cells_apart():
    problem = problem_of("last digit", [4, 2, 2], 9)
    slab = SingleSlab(problem, medium_of(problem), Grid.of(problem))
    assert slab.matrix(np.dtype(complex), Keep.LOAD).elements.count == 2
