"""Point sources and holes as causes of an error: what is said, verified and refused."""

import re

import numpy as np
import pytest
from scipy.special import hankel1

import slabmpi
from tests.problems import grid, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks

POINTS = np.random.default_rng(0).uniform(0, 1, (4000, 2))
COLD = {"dirichlet": 0}


def shot(wavenumber, discretization, probes=()):
    return solve(
        domain={"bounds": [[-0.25, 1.25]] * 2},
        equation={"wavenumber": wavenumber, "source": {"point": [0.4, 0.55]}},
        boundary={"default": {"absorbing": 0.25}},
        discretization=discretization,
        output={"probes": list(probes)},
    )


def test_a_point_source_is_named_with_the_error_beyond_it():
    solution = shot(20, mixed([6, 6], 9))
    assert "near the point source at (x, y) = (0.4, 0.55)" in warnings(solution)
    far = POINTS[(np.abs(POINTS - 0.5) > 0.25).any(axis=1)]
    right = 0.25j * hankel1(0, 20 * np.linalg.norm(far - [0.4, 0.55], axis=1))
    wrong = np.linalg.norm(solution(far) - right) / np.linalg.norm(right)
    assert 1 / 3 < wrong / float(re.search(r"only (\S+) beyond", warnings(solution))[1]) < 3


@pytest.mark.parametrize("discretization", [mixed([6, 6], 9), grid([90, 90])])
def test_it_is_not_blamed_for_unresolved_waves(discretization):
    said = warnings(shot(60, discretization))
    assert "unresolved" in said and "point source" not in said


@pytest.mark.parametrize(
    ("discretization", "more"),
    [(grid([16] * 3), {}), (mixed([6] * 3, 4), {"time": {"end": 1, "step": 0.25}})],
)
def test_it_is_named_in_3d(discretization, more):
    source = {"source": {"point": [0.4, 0.55, 0.3]}}
    solution = solve(domain=unit_box(3), equation=source, discretization=discretization, **more)
    assert "near the point source at (x, y, z) = (0.4, 0.55, 0.3)" in warnings(solution)


def test_a_probe_on_a_point_source():
    said = warnings(shot(5, mixed([6, 6], 6), [[0.4, 0.2], [0.4, 0.55], [0.41, 0.55]]))
    assert "the probe at (x, y) = (0.4, 0.55) lies on a point source." in said


def holed(exclude, boundary, discretization, source=0, verify=False):
    problem = slabmpi.Problem(
        domain={"bounds": [[-1, 1]] * 2, "exclude": exclude},
        equation={"source": source},
        boundary=boundary,
        discretization=discretization,
    )
    with slabmpi.Solver(problem) as solver:
        return solver.solve(verify=verify)


def wrong_by(solution, exact):
    wrong = solution.integral(lambda u, x, y: (u - exact(x, y)) ** 2)
    return np.sqrt(wrong / solution.integral(lambda u, x, y: u**2))


@pytest.mark.parametrize("discretization", [mixed([12, 12], 6), grid([21, 21], 8), grid([30, 30])])
def test_verifying_sees_a_staircase(discretization):
    boundary = {"default": {"dirichlet": "log((x^2 + y^2)/0.16)"}, "excluded": COLD}
    solution = holed("x^2 + y^2 < 0.16", boundary, discretization, verify=True)
    wrong = wrong_by(solution, lambda x, y: np.log((x**2 + y**2) / 0.16))
    assert 1 / 3 < wrong / solution.report["verified_error"] < 3


def test_verifying_sees_a_wall_beside_an_edge():
    boundary = {"default": {"neumann": 0}, "xmin": {"dirichlet": 1.59}, "excluded": COLD}
    solution = holed("x > 0.59", boundary, mixed([10, 2], 5), verify=True)
    wrong = wrong_by(solution, lambda x, y: 0.59 - x)
    assert solution.report["verified_error"] == pytest.approx(wrong, 0.1)


def test_a_finer_hole_swallows_no_source():
    """The source's cell stays, but its quarter with the source would not, and u would be zero."""
    source = {"point": [0.3, 0.3]}
    solution = holed("x^2 + y^2 < 0.2", {}, mixed([8, 8], 6), source, verify=True)
    assert solution.report["verified_error"] < 0.5


SMALL = "((x - 0.27)^2 + (y - 0.02)^2 < 0.03^2)"


@pytest.mark.parametrize("exclude", [SMALL, f"{SMALL} + (x < -0.5)*(y < 0)"])
@pytest.mark.parametrize("condition", [{"neumann": 5}, COLD, {"robin": {"alpha": 1}}])
def test_a_hole_with_a_condition_must_remove_a_cell(exclude, condition):
    with pytest.raises(slabmpi.InputError, match=r"near \(x, y\) = \(0.375, 0.125\).*no cell"):
        holed(exclude, {"excluded": condition}, mixed([8, 8], 4))


def test_so_must_one_that_is_heated_later():
    domain = {"bounds": [[-1, 1]] * 2, "exclude": SMALL}
    with slabmpi.Solver(slabmpi.Problem(domain=domain, discretization=mixed([8, 8], 4))) as solver:
        with pytest.raises(slabmpi.InputError, match="removes no cell"):
            solver.solve(boundary={"excluded": 5})


def test_a_hole_in_other_units():
    exclude = "(x - 100)^2 + (y - 50)^2 < 20^2"
    with pytest.raises(slabmpi.InputError, match="removes no cell.*check the units"):
        holed(exclude, {"excluded": {"neumann": 5}}, {"accuracy": 1e-2})
    assert "check the units" in warnings(holed(exclude, {}, mixed([4, 4], 4)))


def test_an_accuracy_finds_a_small_heated_hole():
    solution = holed(SMALL, {"excluded": {"neumann": 5}}, {"accuracy": 0.1})
    assert solution.flux("excluded") == pytest.approx(5 * 2 * np.pi * 0.03, 0.1)


@pytest.mark.slow
def test_a_sample_on_three_ranks():
    files = __file__, __file__.replace("causes", "variation")
    on_three_ranks(*files, select="beyond_it or beside_an_edge or later or own_offset")
