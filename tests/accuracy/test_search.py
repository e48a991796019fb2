"""discretization.accuracy: the solver chooses the grid."""

import json
import re

import numpy as np
import pytest
from scipy.special import hankel1

import slabmpi
from scripts.known_answers.seismic import RECEIVERS, faulted
from slabmpi.accuracy.estimator import Estimator
from slabmpi.planning.edges import divided, graded
from slabmpi.planning.first_grid import with_first_grid
from slabmpi.spectrum import spectrum
from tests.launch import mpirun, python
from tests.problems import Wave, error, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks

POINTS = np.random.default_rng(0).uniform(0, 1, (4000, 2))
LAYER = "(exp(200*(x - 1)) - exp(-200))/(1 - exp(-200))"


def wrong_by(solution, exact, points=POINTS):
    right = exact(*points.T)
    return np.linalg.norm(solution(points) - right) / np.linalg.norm(right)


def chosen(solution):
    return solution.report["settings"]["discretization"]


def boundary_layer(**discretization):
    return {
        "domain": unit_box(2),
        "equation": {"convection": [200, 0], "exact": LAYER},
        "boundary": {"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        "discretization": discretization,
    }


@pytest.mark.parametrize(
    ("given", "accuracy"),
    [
        ({}, 1e-9),
        ({"method": "hps"}, 1e-6),
        ({"method": "fd"}, 1e-4),
        ({"cells": [2, 1]}, 1e-9),
        ({"order": 5}, 1e-6),
        ({"slabs": 9}, 1e-3),
    ],
    ids=str,
)
def test_it_chooses_what_is_not_given(given, accuracy):
    solution = solve(**Wave(2).sections([1]) | {"discretization": given | {"accuracy": accuracy}})
    assert error(solution) < accuracy and solution.report["verified_error"] < accuracy
    assert given.items() <= chosen(solution).items()


def test_in_3d():
    sections = Wave(3, periodic=(1,)).sections([1]) | {"discretization": {"accuracy": 1e-3}}
    assert error(solve(**sections)) < 1e-3


def test_a_boundary_layer_is_refined_across_itself_alone_and_the_grid_can_be_pinned():
    solution = solve(**boundary_layer(accuracy=1e-6))
    assert wrong_by(solution, lambda x, y: np.exp(200 * (x - 1))) < 1e-6
    assert "Péclet" not in warnings(solution)
    across, along = chosen(solution)["cells"]
    assert along <= 4 and len(across) < 30 and across[-1] - across[-2] < 0.03
    pinned = solve(**boundary_layer(cells=[across, along], order=chosen(solution)["order"]))
    assert pinned(POINTS) == pytest.approx(solution(POINTS), abs=1e-8)


def test_the_l_shape():
    exact = "(x^2 + y^2)^(1/3)*sin(2/3*(atan2(-x - y, y - x) + 3*pi/4))"
    solution = solve(
        domain={"bounds": [[-1, 1.3], [-0.7, 1]], "exclude": "(x > 0)*(y < 0)"},
        boundary={"default": {"dirichlet": exact}, "excluded": {"dirichlet": 0}},
        discretization={"accuracy": 1e-6},
    )

    def right(x, y):
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * np.arctan2(y, x))

    assert wrong_by(solution, right, POINTS * [2, 1] - [1, 0]) < 1e-6
    assert not warnings(solution)


def test_layers_of_a_medium_get_their_edges():
    solution = solve(
        domain=unit_box(2),
        equation={"diffusion": "where(0.3 < x < 0.3001, 1e-4, 1)"},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        discretization={"accuracy": 1e-8},
    )
    assert solution.flux("xmin") == pytest.approx(1 / 1.9999, 1e-8)
    assert np.isclose(chosen(solution)["cells"][0], [[0.3], [0.3001]], 0, 1e-12).any(axis=1).all()


def test_a_point_source_between_absorbing_layers():
    exact = "0.25j*hankel1(0, 20*sqrt((x - 0.5)^2 + (y - 0.4)^2))"
    solution = solve(
        domain={"bounds": [[-0.3, 1.3]] * 2},
        equation={"wavenumber": 20, "source": {"point": [0.5, 0.4]}, "exact": exact},
        boundary={"default": {"absorbing": 0.3}},
        discretization={"accuracy": 1e-5},
    )
    assert (
        wrong_by(solution, lambda x, y: 0.25j * hankel1(0, 20 * np.hypot(x - 0.5, y - 0.4))) < 1e-5
    )


def test_an_exact_solution_is_not_asked_at_its_point_source():
    exact = "-log(x^2 + y^2)/(4*pi)"
    solution = solve(
        domain={"bounds": [[-1, 1]] * 2},
        equation={"source": {"point": [0, 0]}, "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization={"method": "fd", "cells": [32, 32]},
    )
    assert 1e-4 < error(solution) < 1e-2


def test_the_first_grid_finds_a_narrow_source():
    problem = slabmpi.Problem(
        domain=unit_box(3),
        equation={"source": "exp(-((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.77)^2)/1e-6)"},
        discretization={"accuracy": 1e-2},
    )
    for edges, at in zip(with_first_grid(problem).discretization.edges, (0.3, 0.4, 0.77)):
        assert np.sort(np.abs(np.array(edges) - at))[1] < 5e-3 and len(edges) < 16


@pytest.mark.slow
def test_the_seismic_model():
    solution = solve(
        parameters={"k": "2*pi*4/speed", "speed": {"array": faulted()}},
        domain={"bounds": [[0, 9200], [0, 3000]]},
        equation={"wavenumber": "k", "source": {"point": [4010, 130]}},
        boundary={"ymin": {"dirichlet": 0}, "default": {"robin": {"alpha": "-1j*k"}}},
        discretization={"accuracy": 1e-3},
    )
    assert solution([*RECEIVERS]) == pytest.approx([*RECEIVERS.values()], 2e-3)


@pytest.mark.slow
def test_a_line_of_many_sources():
    shots = [[x, 0.4] for x in np.linspace(0.2, 0.8, 20)]
    exact = [f"-log((x - {x})^2 + (y - {y})^2)/(4*pi)" for x, y in shots]
    solution = solve(
        domain=unit_box(2),
        equation={"source": {"each_point": shots}},
        boundary={"default": {"dirichlet": exact}},
        discretization={"accuracy": 3e-3},
    )
    right = -np.log(np.linalg.norm(POINTS - np.array(shots)[:, None], axis=-1)) / (2 * np.pi)
    errors = np.linalg.norm(solution(POINTS) - right, axis=1) / np.linalg.norm(right, axis=1)
    assert errors.max() < 6e-3


def test_new_data_refine_further():
    problem = slabmpi.Problem(domain=unit_box(2), discretization={"accuracy": 1e-6})
    with slabmpi.Solver(problem) as solver:
        plain = solver.solve(boundary="x*y")
        steep = solver.solve(boundary="exp(60*(x - 1))*cos(60*y)")
        again = solver.solve(boundary="x*y")
    assert wrong_by(steep, lambda x, y: np.exp(60 * (x - 1)) * np.cos(60 * y)) < 1e-6
    assert chosen(plain) != chosen(steep) == chosen(again)
    assert wrong_by(again, np.multiply) < 1e-6


@pytest.mark.parametrize("more", [{}, {"time": {"end": 3, "step": "auto"}}], ids=["steady", "time"])
def test_factors_that_made_room_for_a_verification_come_back(monkeypatch, more):
    monkeypatch.setattr(Estimator, "_spare_memory", 1.0)
    problem = slabmpi.Problem(domain=unit_box(2), discretization=mixed([4, 2], 5), **more)
    with slabmpi.Solver(problem) as solver:
        first = solver.solve(boundary="x*y", verify=True)
        assert not solver._inverse.factorization.factors.alive
        assert wrong_by(solver.solve(boundary="x"), lambda x, y: x) < 1e-6
    assert first.report["verified_error"] < 1e-6 and first.report["bytes"]["factors"] > 0


def decay(step, **discretization):
    return {
        "domain": unit_box(2),
        "equation": {"diffusion": 0.002},
        "time": {"initial": "sin(9*pi*x)*sin(pi*y)", "end": 1, "step": step},
        "discretization": {"accuracy": 1e-4} | discretization,
    }


@pytest.mark.slow
def test_the_grid_and_the_steps_together():
    def right(x, y):
        return np.exp(-0.164 * np.pi**2) * np.sin(9 * np.pi * x) * np.sin(np.pi * y)

    assert wrong_by(solve(**decay("auto", order=7)), right) < 1e-4
    assert "not reached" in warnings(solve(**decay("auto", cells=[4, 2], order=7)))
    with pytest.raises(slabmpi.SolveError, match='time.step = "auto"'):
        solve(**decay(0.1))


@pytest.mark.slow_except("given0-nothing is left to choose")
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"cells": [4, 4], "order": 8, "accuracy": 1e-6}, "nothing is left to choose"),
        ({"accuracy": 1e-16}, "stopped gaining"),
    ],
)
def test_an_accuracy_that_is_out_of_reach(given, cause):
    sections = boundary_layer(**given) if "cells" in given else Wave(2).sections([1])
    with pytest.raises(slabmpi.SolveError, match=f"was not reached.*{cause}") as caught:
        solve(**sections | {"discretization": given})
    assert caught.value.report["verified_error"] > given["accuracy"]


@pytest.mark.parametrize("value", [0, 1, -1e-3, "fine", [1e-3]])
def test_a_bad_accuracy(value):
    with pytest.raises(slabmpi.InputError, match="discretization.accuracy"):
        slabmpi.Problem(domain=unit_box(2), discretization={"accuracy": value})


def test_a_problem_without_cells_can_be_restated_and_has_a_spectrum():
    problem = slabmpi.Problem(domain=unit_box(2), discretization={"accuracy": 1e-2})
    stated = {"method": "mixed", "slabs": "auto", "accuracy": 1e-2}
    assert slabmpi.Problem(**problem.resolved()).resolved()["discretization"] == stated
    assert spectrum(problem)["condition_number"] > 1


def test_dividing_keeps_the_planes_and_the_grading():
    edges = graded(np.linspace(0, 1, 5), 0.5, 1, 1e-4, 10)
    assert edges[3] == 0.5 + 1e-4 and np.all(np.diff(edges[3:8]) / np.diff(edges[2:7]) < 12)
    finer = divided(edges, np.full(len(edges) - 1, 1.4), np.array([0, 0.5, 1]))
    assert set(edges[2:7]) < set(finer) and len(finer) - 1 >= 1.4 * (len(edges) - 1)


def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="l_shape")


@pytest.mark.slow
def test_more_on_three_ranks():
    on_three_ranks(__file__, select="boundary_layer or new_data or out_of_reach")


PROBLEM = f"""
[domain]
bounds = [[0, 1], [0, 1]]
[equation]
convection = [200, 0]
[boundary]
default = {{ dirichlet = "{LAYER}" }}
[discretization]
accuracy = 1e-6
[output]
probes = [[0.99, 0.5]]
"""


@pytest.mark.slow
def test_from_the_shell_with_a_checkpoint(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept/notes.txt").write_text("mine")
    command = "-m slabmpi solve p.toml --checkpoint kept --output u.h5 --report r.json".split()
    first = mpirun(2, *command, cwd=tmp_path)
    assert first.returncode == 0 and "refining" in first.stderr, first.stderr
    assert "warning" not in first.stderr
    grid = json.loads((tmp_path / "r.json").read_text())["settings"]["discretization"]
    second = mpirun(3, *command, cwd=tmp_path)
    assert second.returncode == 0 and "refining" not in second.stderr, second.stderr
    stored = slabmpi.read(tmp_path / "u.h5")
    assert stored.problem.resolved()["discretization"] == grid
    assert stored.probes == pytest.approx(np.exp(-2), 1e-6)
    assert (tmp_path / "kept/notes.txt").read_text() == "mine"
    planned = python("-m", "slabmpi", "plan", "p.toml", "--ranks", "2", cwd=tmp_path)
    assert "first try" in planned.stdout
    drawn = python("-m", "slabmpi", "plot", "p.toml", "--field", "convection", cwd=tmp_path)
    assert drawn.returncode == 0, drawn.stderr


def test_too_little_memory_ends_with_what_was_reached_and_leaves_the_output_alone(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "u.h5").write_text("earlier")
    words = "--output u.h5 --report r.json --set discretization.method=fd".split()
    limit = {"SLURM_MEM_PER_NODE": "330"}
    result = python("-m", "slabmpi", "solve", "p.toml", *words, cwd=tmp_path, env=limit)
    assert result.returncode == 3 and "more nodes" in result.stderr, result.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    said = float(re.search(r"an error of (\S+),", result.stderr)[1])
    assert not report["converged"] and said >= 0.9 * report["verified_error"] > 1e-6
    assert (tmp_path / "u.h5").read_text() == "earlier"
