"""Holes whose surface cuts through cells."""

import numpy as np
import pytest

import slabmpi
from tests.problems import mixed, solve, warnings
from tests.ranks import on_three_ranks

BOX = {"bounds": [[-1, 1]] * 2}
ANGLES = np.linspace(0, 6, 40)
RING = np.concatenate([r * np.c_[np.cos(ANGLES), np.sin(ANGLES)] for r in (0.55, 0.7, 0.85, 1)])


def around_a_disc(exact, condition, discretization):
    return solve(
        domain=BOX | {"exclude": "x^2 + y^2 < 0.16"},
        equation={"exact": exact},
        boundary={"default": {"dirichlet": exact}, "excluded": condition},
        discretization=discretization,
    )


@pytest.mark.parametrize("cells", [24, 61])
@pytest.mark.parametrize(
    ("exact", "condition"),
    [
        ("log((x^2 + y^2)/0.16)", {"dirichlet": 0}),
        ("x*(1 + 0.16/(x^2 + y^2))", {"neumann": 0}),
    ],
)
def test_the_estimate_counts_it(exact, condition, cells):
    solution = around_a_disc(exact, condition, mixed([cells] * 2, 4))
    wrong = np.sqrt(
        solution.integral(lambda u, x, y: (u - evaluate(solution, x, y)) ** 2)
        / solution.integral(lambda u, x, y: u**2)
    )
    assert 1 / 4 < wrong / solution.report["discretization_error"] < 3
    assert "cuts through" in warnings(solution)


def evaluate(solution, *points):
    return solution.problem.equation.exact[0](solution.problem.domain.points(points))


@pytest.mark.parametrize("method", ["mixed", "hps", "fd"])
def test_a_round_hole_exchanges_heat_through_its_own_area(method):
    """The staircase is 4/π times as long."""
    exact, cells = "1 + log((x^2 + y^2)/0.16)/2", [[80, 56], [160, 112]][method == "fd"]
    discretization = {"method": method, "cells": cells, "order": 4}
    solution = around_a_disc(exact, {"robin": {"alpha": 2.5}}, discretization)
    assert solution.flux("excluded") == pytest.approx(-2 * np.pi, 0.02)
    assert solution(RING) == pytest.approx(evaluate(solution, *RING.T), 0.02)


@pytest.mark.parametrize(
    ("domain", "cells"),
    [
        ({"bounds": [[-1, 1]] * 3}, [20, 16, 20]),
        ({"bounds": [[0, 1], [-1, 1]], "coordinates": "axisymmetric"}, [30, 50]),
        (BOX | {"map": ["s1 + 0.4*s2", "s2"]}, [50, 50]),
    ],
)
def test_the_area_of_a_sphere_and_of_a_circle_under_a_map(domain, cells):
    radius = "x^2 + y^2" + " + z^2" * (len(cells) == 3)
    solution = solve(
        domain=domain | {"exclude": f"{radius} < 0.36"},
        boundary={"excluded": {"neumann": 1}},
        discretization=mixed(cells, 4 if "map" in domain else 3),
    )
    area = 1.2 * np.pi if "map" in domain else 1.44 * np.pi
    assert solution.flux("excluded") == pytest.approx(area, 0.03)


def test_the_estimate_converges_for_a_flux_through_a_round_hole():
    exact, condition = "log(x^2 + y^2)/2 + 2", {"neumann": -2.5}
    coarse, fine = (around_a_disc(exact, condition, mixed([n, n], 4)) for n in (25, 100))
    assert fine.report["discretization_error"] < coarse.report["discretization_error"] / 2.5


def strip(exclude, cells):
    return solve(
        domain={"bounds": [[0, 1]] * 2, "exclude": exclude},
        boundary={
            "default": {"neumann": 0},
            "xmin": {"dirichlet": 1},
            "excluded": {"dirichlet": 0},
        },
        discretization=mixed(cells, 5),
    )


@pytest.mark.parametrize("wall", [0.79, 0.8001, 0.83])
def test_a_wall_beside_an_edge(wall):
    solution, x = strip(f"x > {wall}", [10, 2]), np.linspace(0, 0.79, 80)
    wrong = np.linalg.norm(solution(np.c_[x, 0 * x]) - (1 - x / wall)) / np.linalg.norm(
        1 - x / wall
    )
    assert 1 / 2 < wrong / solution.report["discretization_error"] < 2
    assert "cuts through 2 cells" in warnings(solution)


def test_a_wall_on_an_edge_is_exact():
    solution = strip("x > 0.7", [10, 2])
    assert solution.report["discretization_error"] < 1e-7 and not warnings(solution)


def test_a_slit_between_the_centres_is_not_passed_over():
    solution = solve(
        domain={"bounds": [[0, 1]] * 2, "exclude": "0.51 < x < 0.511"},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        discretization=mixed([10, 2], 5),
    )
    assert solution.report["discretization_error"] > 0.3 and "cuts through" in warnings(solution)


@pytest.mark.slow
def test_an_accuracy_refines_along_the_surface():
    exact = "log((x^2 + y^2)/0.16)"
    solution = around_a_disc(exact, {"dirichlet": 0}, {"accuracy": 5e-3})
    right = evaluate(solution, *RING.T)
    assert np.linalg.norm(solution(RING) - right) < 5e-3 * np.linalg.norm(right)
    with pytest.raises(slabmpi.SolveError, match="not reached"):
        around_a_disc(exact, {"dirichlet": 0}, {"accuracy": 1e-3, "cells": [8, 8]})


@pytest.mark.slow
def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="wall or slit or (counts_it and 24) or (area_of and domain2)")
