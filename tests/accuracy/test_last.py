"""The last solve, whose factors make room for the second solves of the estimate."""

import numpy as np
import pytest

import slabmpi
from slabmpi.accuracy.second_solve import SecondSolver
from slabmpi.interface.factors import LocalFactors
from tests.problems import grid

SOURCE = {"source": "exp(-90*((x - 0.5)^2 + (y - 0.5)^2))"}
DIFFERENCES = {"equation": SOURCE, "discretization": grid([48, 40], 2, 4)}
SPECTRAL = {"equation": SOURCE, "discretization": grid([8, 6], 8, 4)}
WAVES = {"equation": SOURCE | {"wavenumber": 9}, "boundary": {"default": {"absorbing": 0.125}}}
PROBLEMS = {
    "differences": (DIFFERENCES, False),
    "rough": (SPECTRAL | {"equation": SOURCE | {"diffusion": "1 + 9*(x + y > 0.9)"}}, False),
    "in time": (DIFFERENCES | {"time": {"end": 0.1, "step": 0.02}}, False),
    "verified": (SPECTRAL, True),
    "searched": ({"equation": SOURCE, "discretization": {"accuracy": 1e-3}}, False),
    "layers": (DIFFERENCES | WAVES, False),
}


@pytest.fixture
def factors(monkeypatch):
    """All that were made, and for each second solver the double slabs that were alive before it."""
    made, beside = [], []
    make, set_up = LocalFactors.__init__, SecondSolver.__init__

    def making(self, *arguments):
        make(self, *arguments)
        made.append(self)

    def setting_up(self, *arguments):
        beside.append(sum(len(one.alive) for one in made))
        set_up(self, *arguments)

    monkeypatch.setattr(LocalFactors, "__init__", making)
    monkeypatch.setattr(SecondSolver, "__init__", setting_up)
    return made, beside


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_same_with_no_more_factorizations(factors, name):
    (sections, verify), (made, beside), found = PROBLEMS[name], factors, {}
    problem = slabmpi.Problem(domain={"bounds": [[0, 1]] * 2}, **sections)
    for last in (False, True):
        made.clear(), beside.clear()
        solver = slabmpi.Solver(problem)
        solution = solver.solve(verify=verify, last=last)
        errors = {key: value for key, value in solution.report.items() if key.endswith("_error")}
        found[last] = solution([[0.4, 0.6]]), errors, len(made)
        assert beside and (beside[0] == 0) == (last and name != "layers")
    assert found[True][0] == found[False][0] and found[True][2] == found[False][2]
    assert found[True][1] == pytest.approx(found[False][1], rel=1e-4)

    again = solver.solve()
    assert np.allclose(again([[0.4, 0.6]]), found[False][0], 1e-8, 0)
    assert again.report["discretization_error"] == pytest.approx(errors["discretization_error"])
