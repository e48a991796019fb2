"""Repairs as the report lists them, and those in the middle of a solve."""

from itertools import product

import h5py
import numpy as np
import pytest

import slabmpi
from slabmpi.planning import tuning
from slabmpi.policy import rules
from slabmpi.policy.findings import Cause, Defect
from slabmpi.policy.strategy import Selection, Trial
from tests.problems import Wave, error, grid, mixed, solve, solve_example, unit_box
from tests.ranks import on_three_ranks
from tests.test_robustness import plane_wave


def causes(report):
    return [repair["cause"] for repair in report["repairs"]]


@pytest.mark.parametrize("diffusion", [1, "where(x < 0.5, 1e6, 1)"])
def test_a_run_that_the_plan_foresaw_has_none(diffusion):
    equation = {"diffusion": diffusion, "source": 1}
    report = solve(domain=unit_box(2), equation=equation, discretization=mixed([8, 8], 6, 4)).report
    assert report["repairs"] == []
    assert report["resolved"]["differences"] == (diffusion != 1)


def test_moved_interfaces_are_listed():
    report = plane_wave(np.pi * np.sqrt(16 + 1 / 0.49), [14, 5], 14, 7).report
    assert set(causes(report)) == {"resonant slab"}
    assert report["repairs"][-1]["changed"]["cuts"] == report["resolved"]["cuts"]
    assert report["repairs"][0]["size"] > 1e6


def test_a_failure_lists_what_was_tried():
    with pytest.raises(slabmpi.SolveError) as failure:
        plane_wave(np.pi * np.hypot(4 / 0.875, 3 / 0.7), [4, 3], 16, 4)
    assert causes(failure.value.report)[0] == "resonant cell"


def test_a_larger_coarse_space_costs_no_new_factors(monkeypatch):
    made, make = [], slabmpi.solving.inverse.build
    monkeypatch.setattr("slabmpi.solving.inverse.build", lambda *a: made.append(1) or make(*a))
    monkeypatch.setattr(tuning, "_selection", lambda *_: Selection(4, threshold=6.0))
    report = solve_example("waveguide", "discretization.order=8").report
    assert set(causes(report)) == {"stalled iteration"}
    assert len(made) == 1
    assert len(report["history"]) == report["iterations"] + 1


def test_a_stall_that_gains_almost_nothing_is_not_taken_for_a_singular_problem(monkeypatch):
    monkeypatch.setattr(tuning, "_selections", lambda *_: [Selection(100, 0.35, Trial.PLAIN)])
    equation = {"diffusion": "1 + 0.5*sin(3*x + 2*y + z)", "wavenumber": 35, "source": 1}
    solution = solve(domain=unit_box(3), equation=equation, discretization=grid([32] * 3, 2, 5))
    assert solution.report["repairs"][0]["size"] > 0.5
    u, (x, y, z) = solution.values[0], np.indices([33] * 3) / 32
    applied = -(35**2) * u
    for axis, step in product(range(3), (-1, 1)):
        diffusion = 1 + 0.5 * np.sin(3 * x + 2 * y + z + step * (3 - axis) / 64)
        applied += 32**2 * diffusion * (u - np.roll(u, -step, axis))
    np.testing.assert_allclose(applied[1:-1, 1:-1, 1:-1], 1, atol=1e-4)


@pytest.fixture
def once_in_a_solve(monkeypatch):
    """Make the verdict on the n-th solve after the set-up find a defect."""

    def arrange(call, defect):
        calls, judge = [], rules.judge_iteration

        def verdict(*given):
            calls.append(1)
            return defect if len(calls) == call else judge(*given)

        monkeypatch.setattr(rules, "judge_iteration", verdict)

    return arrange


DEFECTS = [
    Defect(Cause.RESONANT_SLAB, 8),
    Defect(Cause.INSUFFICIENT_PRECISION),
    Defect(Cause.INEXACT_BLOCKS),
]


@pytest.mark.slow_except("2-RESONANT_SLAB", "3-INSUFFICIENT_PRECISION", "3-INEXACT_BLOCKS")
@pytest.mark.parametrize("defect", DEFECTS, ids=lambda defect: defect.cause.name)
@pytest.mark.parametrize("call", [2, 3])  # the second block of sources, and the estimate
def test_between_two_blocks_of_sources(once_in_a_solve, defect, call):
    exact = [f"x^3*y + {n}*y^2" for n in range(40)]
    problem = slabmpi.Problem(
        domain=unit_box(2),
        equation={"source": [f"-6*x*y - {2 * n}" for n in range(40)], "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization=mixed([20, 4], 7, 5),
    )
    with slabmpi.Solver(problem) as solver:
        once_in_a_solve(call, defect)
        solution = solver.solve()
    assert len(solution.report["repairs"]) == 1
    assert (solution.report["slabs"] != 5) == (defect.cause is Cause.RESONANT_SLAB)
    assert error(solution) < 1e-7
    assert solution.report["discretization_error"] < 1e-6


@pytest.mark.parametrize("defect", DEFECTS, ids=lambda defect: defect.cause.name)
def test_between_two_time_steps(once_in_a_solve, defect, tmp_path):
    exact = "(1 + t)*x^2*y"
    problem = slabmpi.Problem(
        domain=unit_box(2),
        equation={"source": "x^2*y - 2*(1 + t)*y", "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization=mixed([20, 4], 7, 5),
        time={"initial": exact, "end": 1, "step": 0.125, "write_every": 2},
    )
    with slabmpi.Solver(problem) as solver:
        folder = solver._run.team.broadcast(tmp_path)
    with slabmpi.Solver(problem, checkpoint=folder / "kept") as solver:
        once_in_a_solve(6, defect)
        solution = solver.solve(output=folder / "u.h5")
    assert len(solution.report["repairs"]) == 1
    assert error(solution) < 1e-7
    with h5py.File(folder / "u.h5") as file:
        t, x, y = np.ix_(*(file[name][:] for name in "txy"))
        np.testing.assert_allclose(file["u"][:], (1 + t) * x**2 * y, atol=1e-7)
        assert t.ravel().tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_repairs_come_to_an_end(monkeypatch):
    monkeypatch.setattr(rules, "judge_growth", lambda *_: Defect(Cause.RESONANT_CELL))
    with pytest.raises(slabmpi.SolveError, match="stays resonant") as failure:
        solve(
            **Wave(2, reaction=-30.0).sections([4, 3], 6, 4)
            | {"discretization": grid([4, 3], 6, 4)}
        )
    assert len(failure.value.report["repairs"]) == 16


def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="between_two_time_steps and RESONANT_SLAB")


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__, select="between or end")
