"""The mixed scheme on smooth problems, against closed forms and a global finite-volume solve."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import slabmpi
from tests.discretization.test_geometry import sheared
from tests.problems import FACES, Wave, error, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks
from tests.test_timestep import travelling


def solved(sections):
    sections["discretization"]["method"] = "mixed"
    return solve(**sections)


def test_it_is_the_default():
    problem = slabmpi.Problem(domain=unit_box(2), discretization={"cells": [2, 2]})
    assert problem.resolved()["discretization"]["method"] == "mixed"


@pytest.mark.parametrize("cells", [[5, 3], [3, 2, 1]])
@pytest.mark.parametrize(("tensor", "convection"), [(False, False), (False, True), (True, True)])
def test_it_converges_spectrally(cells, tensor, convection):
    wave = Wave(len(cells), tensor, convection)
    errors = [error(solved(wave.sections(cells, order, slabs=3))) for order in (5, 8, 11)]
    assert errors[0] > 100 * errors[1] > 1e4 * errors[2]
    assert errors[2] < 1e-9


@pytest.mark.parametrize("tensor", [False, True])
def test_order_three_is_of_second_order(tensor):
    wave = Wave(2, tensor, convection=False)
    coarse, fine = (error(solved(wave.sections([6 * k, 5 * k], 3))) for k in (2, 4))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("kind", ["neumann", "robin", "partly"])
@pytest.mark.parametrize(
    ("dimension", "face"), [(2, "xmin"), (2, "ymax"), (3, "xmax"), (3, "zmin")]
)
def test_each_condition(dimension, face, kind):
    wave = Wave(dimension, tensor=kind == "robin", reaction=3 + 2j)
    cells, order, bound = ([4, 3], 12, 1e-9) if dimension == 2 else ([3, 2, 2], 7, 1e-4)
    assert error(solved(wave.sections(cells, order, 3, {face: kind}))) < bound


@pytest.mark.parametrize("periodic", [(0,), (1,), (0, 1), (0, 1, 2)])
def test_periodic_axes(periodic):
    dimension = max(2, max(periodic) + 1)
    wave = Wave(dimension, tensor=True, periodic=periodic)
    cells, order, bound = ([6, 4], 14, 1e-9) if dimension == 2 else ([3, 3, 3], 7, 1e-2)
    assert error(solved(wave.sections(cells, order))) < bound


def test_a_map():
    assert error(solved(sheared([10, 3], 14))) < 1e-9


@pytest.mark.parametrize(("reaction", "factors"), [(1.0, "keep"), (-150 + 2j, "drop")])
@pytest.mark.parametrize("convection", [False, True])
def test_patches(reaction, factors, convection):
    wave, kinds = Wave(2, convection=convection, reaction=reaction), {"xmax": "robin"}
    solution = solved(wave.sections([16, 8], 11, 4, kinds, tolerance=1e-10, factors=factors))
    assert solution.report["resolved"]["patch"] == 4
    assert error(solution) < 1e-8


@pytest.mark.parametrize("periodic", [(), (0,)])
def test_an_unresolved_solution_does_not_depend_on_the_slabs(periodic):
    wave, points = Wave(2, periodic=periodic), np.random.default_rng(0).uniform(0, 1, (200, 2))
    one, *others = (solved(wave.sections([6, 2], 4, slabs))(points) for slabs in (1, 3, 6))
    assert np.abs(one - wave.u(*points.T)).max() > 1e-3
    np.testing.assert_allclose(others, [one, one], atol=1e-10)


def test_order_three_is_two_point_finite_volumes():
    a = np.where(np.random.default_rng(0).random((6, 5, 4)) < 0.5, 1, 1e-3)
    number, widths = np.arange(a.size).reshape(a.shape), 1 / np.array(a.shape)
    matrix = sparse.lil_array((a.size, a.size))
    for axis, width in enumerate(widths):
        low, high = (np.delete(number, end, axis).ravel() for end in (-1, 0))
        for i, j in zip(low, high):
            link = 2 * widths.prod() / width**2 / (1 / a.flat[i] + 1 / a.flat[j])
            matrix[[i, j, i, j], [i, j, j, i]] += link * np.array([1, 1, -1, -1])
    walls = 2 * widths.prod() / widths[0] ** 2 * a * np.isin(number, number[[0, -1]])
    load = (walls * np.isin(number, number[0])).ravel()
    u = spsolve(sparse.csc_array(matrix + sparse.diags(walls.ravel())), load)
    solution = solve(
        domain=unit_box(3),
        equation={"diffusion": {"array": a, "centering": "cell"}},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        discretization=mixed(a.shape, 3),
        solver={"tolerance": 1e-11},
    )
    assert solution.flux("xmin") == pytest.approx(load @ (1 - u), rel=1e-8)
    assert solution.integral() == pytest.approx(u.mean(), rel=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fast_flow_does_not_oscillate(dimension, sign):
    solution = solve(
        domain=unit_box(dimension),
        equation={"diffusion": 1e-6, "convection": [sign, 0, 0][:dimension], "source": 1},
        boundary={face: {"neumann": 0} for face in FACES[2 : 2 * dimension]},
        discretization=mixed([4, 2, 2][:dimension], 7),
    )
    x = np.linspace(0.01, 0.99, 23)
    points = np.column_stack([x, *[np.full_like(x, 0.4)] * (dimension - 1)])
    assert solution(points) == pytest.approx(x if sign > 0 else 1 - x, abs=1e-3)
    assert solution.flux("xmax" if sign > 0 else "xmin") == pytest.approx(-1, abs=1e-4)


def test_a_singular_problem_with_a_pair_of_electrodes():
    pair = [{"point": [0, 0.5]}, {"point": [4, 0.25], "strength": -1}]
    solution = solve(
        domain={"bounds": [[0, 4], [0, 1]]},
        equation={"source": {"sum": pair}},
        boundary={"default": {"neumann": 0}},
        discretization=mixed([8, 2], 10),
    )
    assert solution.gradient([[2, 0.5]])[0, 0] == pytest.approx(-1, abs=1e-4)
    assert solution.integral() == pytest.approx(0, abs=1e-9)
    assert "subtracted" not in warnings(solution)


@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 1), ("imex-bdf2", 2)])
def test_orders_in_time(scheme, order):
    coarse, fine = (error(solved(travelling(scheme, steps))) for steps in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.12)


def test_a_front_is_carried_round_without_growing_or_losing_anything():
    solution = solve(
        domain=unit_box(2) | {"periodic": ["x"]},
        equation={"diffusion": 1e-8, "convection": [1, 0]},
        boundary={"default": {"neumann": 0}},
        discretization=mixed([6, 1], 6, 3),
        time={"initial": "0.13 < x < 0.5", "end": 0.4, "step": 0.004},
    )
    assert solution.integral() == pytest.approx(0.37, rel=1e-7)
    assert solution([[0.72, 0.5], [0.2, 0.5]]) == pytest.approx([1, 0], abs=0.06)


def test_a_resonant_cell():
    wave = "exp(1j*k*(0.6*x + 0.8*y))"
    solution = solve(
        parameters={"k": np.pi * np.hypot(5 / 0.875, 3 / 0.7)},
        domain={"bounds": [[0, 0.875], [0, 0.7]]},
        equation={"wavenumber": "k", "exact": wave},
        boundary={
            "default": {"dirichlet": wave},
            "ymax": {"robin": {"alpha": "-1j*k", "value": f"-0.2j*k*{wave}"}},
        },
        discretization=mixed([5, 3], 16, 5),
    )
    assert error(solution) < 1e-7
    assert "resonance of a cell" in warnings(solution)


@pytest.mark.slow
def test_some_of_this_on_three_ranks():
    on_three_ranks(__file__, select="periodic or slabs or front or singular or finite_volumes")
