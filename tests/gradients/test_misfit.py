"""`Solver.misfit`, `Solver.jacobian` and `with_parameters`, as a user meets them."""

import tracemalloc
from importlib import import_module

import numpy as np
import pytest

from slabmpi import InputError, Problem, SlabError, Solver
from slabmpi.linalg.slab_solver import Layout
from slabmpi.parallel.team import Team
from tests.gradients.checks import data_of, problem_of, samples
from tests.ranks import on_three_ranks

MODEL = samples(7, 6)
OPEN = {"default": {"absorbing": 0.2}}
INSIDE = {"probes": [[0.3, 0.4], [0.5, 0.5], [0.7, 0.65]]}


def survey(shots=2, m=MODEL, **more):
    points = [[0.3 + 0.4 * n / shots, 0.55] for n in range(shots)]
    equation = {"wavenumber": "9/m", "source": {"each_point": points}}
    return problem_of(m, equation, OPEN, output=INSIDE, **more)


def test_the_gradient_of_a_closed_form():
    # With -m u'' = 2 between two fixed ends, u = x (1 - x) / m.
    insulated = {"ymin": {"neumann": 0}, "ymax": {"neumann": 0}}
    problem = problem_of(2.0, {"diffusion": "m", "source": 2}, insulated)
    shape = problem.probes[:, 0] * (1 - problem.probes[:, 0])
    with Solver(problem) as solver:
        misfit, gradient = solver.misfit(shape, "m")
        np.testing.assert_allclose(solver.jacobian("m") @ [1], -shape / 4)
    assert (misfit, gradient) == pytest.approx((shape @ shape / 8, shape @ shape / 8))
    assert isinstance(gradient, float)


def test_the_taylor_remainder_is_of_second_order():
    problem, direction = survey(), samples(7, 6, 1)[..., 0] - 1
    observed = data_of(problem, np.ones_like(MODEL))
    with Solver(problem) as solver:
        misfit, gradient = solver.misfit(observed, "m")
    remainders = []
    for step in (1e-2, 1e-3, 1e-4):
        there = np.sum(np.abs(data_of(problem, MODEL + step * direction) - observed) ** 2) / 2
        remainders.append(there - misfit - step * np.sum(gradient * direction))
    np.testing.assert_allclose(np.divide(remainders[:-1], remainders[1:]), 100, rtol=0.02)


def test_weights_and_masks_over_several_blocks_of_sources():
    problem, random = survey(35), np.random.default_rng(0)
    observed, weights = random.standard_normal((2, 35, 3)) / 10
    weights, lacking = np.abs(weights), random.random((35, 3)) < 0.3
    with Solver(problem, volume=False) as solver:
        residuals = solver.solve().probes - observed
        weighted = weights * residuals * ~lacking
        expected = solver.jacobian("m").T @ np.ravel([weighted.real, weighted.imag])
        observed[lacking] = np.nan
        for given, mask in ((observed, lacking), (np.ma.masked_invalid(observed), None)):
            misfit, gradient = solver.misfit(given, "m", weights=weights, mask=mask)
            assert misfit == pytest.approx(np.vdot(residuals, weighted).real / 2)
            np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-10)


def test_samples_that_are_missing_have_no_gradient():
    gaps = np.where(MODEL > 1.1, np.nan, MODEL)
    filled = np.where(MODEL > 1.1, 1.0, MODEL)
    _, expected = Solver(survey(m=filled)).misfit(np.zeros((2, 3)), "m")
    _, found = Solver(survey(m={"array": gaps, "missing": 1})).misfit(np.zeros((2, 3)), "m")
    np.testing.assert_allclose(found, expected * (MODEL <= 1.1), atol=1e-12)


def test_one_rank_needs_no_more_memory_for_more_sources():
    def peak(shots):
        with Solver(survey(shots, cells=(8, 8))) as solver:
            tracemalloc.start()
            solver.misfit(np.zeros((shots, 3)), "m")
            found = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return found

    assert peak(256) < 1.1 * peak(64)


@pytest.mark.parametrize(
    ("m", "sections", "cause"),
    [
        (MODEL, {"equation": {"diffusion": "where(m > 1, 2, 1)"}}, "makes a comparison on it"),
        (1.0, {"equation": {"reaction": "x < m/2"}}, "makes a comparison on it"),
        (1.0, {"equation": {"reaction": "where(m, 1, 2)"}}, "makes a comparison on it"),
        (lambda x, y: 1 + x, {}, "it is a Python function"),
        (MODEL, {"equation": {"diffusion": lambda x, y: 1 + x}}, "has a Python function"),
        (MODEL, {"equation": {"diffusion": 1, "exact": "m"}}, "no expression of the equation"),
        ("1 + x", {}, "an expression that varies"),
        (MODEL + 0.1j, {}, "it is complex"),
        (1 + 0.1j, {}, "it is complex"),
        (MODEL, {"time": {"end": 1, "step": 0.5}}, r"has \[time\]"),
        (MODEL, {"discretization": {"cells": [4, 4], "method": "fd"}}, 'method is "fd"'),
        (MODEL, {"discretization": {"cells": [4, 4], "method": "hps"}}, 'method is "hps"'),
        (1.0, {"discretization": {"accuracy": 1e-2}}, "discretization.accuracy"),
        (MODEL, {"output": {}}, "output.probes"),
        (1.0, {"domain": {"bounds": [[0, "m"], [0, 1]]}}, "must stay fixed.*domain.bounds"),
        (1.0, {"equation": {"source": {"point": ["m/2", 0.5]}}}, "must stay fixed.*point"),
        (1.0, {"domain": {"bounds": [[0, 1]] * 2, "map": ["m*s1", "s2"]}}, "domain.map"),
        (1.0, {"domain": {"bounds": [[0, 1]] * 2, "exclude": "x > 0.8*m"}}, "domain.exclude"),
        (1.0, {"boundary": {"xmin": {"dirichlet": "m"}}}, "Dirichlet value, on xmin"),
        (1.0, {"boundary": {"xmin": {"robin": {"alpha": "m", "beta": "y > 0.5"}}}}, "beta is zero"),
        (0.0, {"equation": {}, "boundary": {"xmin": {"robin": {"alpha": 1, "beta": "m"}}}}, "xmin"),
        (0.0, {"equation": {"convection": ["m", 0]}}, "convection is zero"),
        (0.0, {"equation": {"diffusion": [[1, "m"], ["m", 1]]}}, "diffusion is diagonal"),
        (0.0, {"equation": {"reaction": "m"}, "boundary": {"default": {"neumann": 0}}}, "constant"),
        (1.0, {"equation": {"diffusion": "1e-4*m", "convection": [-1, 0], "source": 1}}, "outflow"),
        (
            0.0,
            {"equation": {"reaction": "sqrt(m)", "source": 1}},
            "derivative by m of .*not finite",
        ),
    ],
)
def test_what_has_no_derivative_is_refused_with_the_cause(m, sections, cause):
    usual = {
        "parameters": {"m": {"array": m} if isinstance(m, np.ndarray) else m},
        "domain": {"bounds": [[0, 1]] * 2},
        "equation": {"diffusion": "m"},
        "discretization": {"cells": [4, 4], "order": 4},
        "output": {"probes": [[0.1, 0.4]]},
    }
    with Solver(Problem(**usual | sections)) as solver:
        with pytest.raises(InputError, match=cause):
            solver.misfit([0.0], "m")
        with pytest.raises(InputError, match=cause):
            solver.jacobian("m")
        solver.solve()  # it is none the worse


def test_bad_arguments():
    solver, observed = Solver(survey()), np.zeros((2, 3))
    for arguments, complaint in [
        ({"name": "M "}, "no parameter"),
        ({"observed": observed.T}, r"shape \(3, 2\), and the data have \(2, 3\)"),
        ({"observed": "data.npy"}, "array of numbers"),
        ({"observed": np.where([0, 1, 0], np.nan, observed)}, "source 0 at probe 1; give a mask"),
        ({"weights": [1, 2]}, "does not fit"),
        ({"weights": -1}, "not negative"),
        ({"weights": 1j}, "real numbers"),
        ({"mask": [0, 2, 1]}, "booleans"),
    ]:
        with pytest.raises(InputError, match=complaint):
            solver.misfit(**{"observed": observed, "name": "m"} | arguments)
    jacobian = solver.jacobian("m")
    with pytest.raises(InputError, match="real and finite"):
        jacobian @ (1j * MODEL.ravel())
    if (team := Team()).size > 1:
        with pytest.raises(InputError, match="different observed"):
            solver.misfit(observed + team.rank, "m")
    solver.close()
    with pytest.raises(SlabError, match="closed"):
        jacobian @ MODEL.ravel()


def test_one_rank_refuses_a_model_file_that_has_changed(tmp_path):
    np.save(file := tmp_path / "model.npy", MODEL)
    solver = Solver(survey(m={"file": file}))
    np.save(tmp_path / "new.npy", 2 * MODEL)
    (tmp_path / "new.npy").replace(file)
    with pytest.raises(InputError, match="parameters.m has changed"):
        solver.misfit(np.zeros((2, 3)), "m")


def test_a_copy_with_other_parameters():
    keys = {"axes": "yx", "centering": "cell", "bounds": [[0, 2], [0, 1]], "flip": ["x"]}
    problem = survey(m={"array": MODEL} | keys)
    before, expected = data_of(problem, MODEL), Solver(survey(m={"array": MODEL**2} | keys)).solve()
    for given in (MODEL**2, MODEL.ravel() ** 2, {"array": MODEL**2}, {"array": MODEL**2} | keys):
        np.testing.assert_allclose(data_of(problem, given), expected.probes, atol=1e-10)
    np.testing.assert_allclose(Solver(problem).solve().probes, before, atol=1e-10)
    assert np.abs(before - expected.probes).max() > 1e-3
    with pytest.raises(InputError, match='no parameter "n"'):
        problem.with_parameters(n=1)


def test_a_new_model_takes_the_plan_and_the_symbolic_work_of_the_old(monkeypatch):
    problem, planner = survey(cells=(16, 16)), import_module("slabmpi.planning.plan")
    first = Solver(problem).solve().report
    with monkeypatch.context() as patched:
        patched.setattr(planner, "_slab_counts", None)
        patched.setattr(Layout, "__init__", None)
        solver = Solver(problem.with_parameters(m=1.05 * MODEL))
        solver.misfit(np.zeros((2, 3)), "m")
    assert solver.solve().report["slabs"] == first["slabs"]


@pytest.mark.slow
def test_on_three_ranks():
    on_three_ranks(__file__, select="taylor or weights or arguments or closed_form")
