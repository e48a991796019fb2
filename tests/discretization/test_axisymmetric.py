"""Solids of revolution, against closed forms in three dimensions."""

import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import slabmpi
from tests.discretization.test_unequal_cells import METHODS, settings
from tests.problems import error, mixed, solve
from tests.ranks import on_three_ranks

CYLINDER = {"bounds": [[0, 1], [0, 2]], "coordinates": "axisymmetric"}
ROOT = jn_zeros(0, 1)[0]


def cells(method, spectral=(4, 4), fine=(48, 48), order=10):
    return settings(method, fine if method == "fd" else spectral, order, 3)


def close(method, spectral=1e-8, second_order=3e-3):
    return second_order if method == "fd" else spectral


@pytest.mark.parametrize("method", METHODS)
def test_a_bessel_mode_with_its_integrals(method, tmp_path):
    exact = f"j0({ROOT}*x)*sin(pi*y/2)"
    solution = solve(
        domain=CYLINDER,
        equation={"source": f"({ROOT}^2 + pi^2/4)*{exact}", "exact": exact},
        discretization=cells(method),
    )
    assert error(solution) < close(method)
    assert solution.report["discretization_error"] < 5 * close(method)
    solution.save(tmp_path / "u.h5")
    disc = 2 * np.pi * 0.5191474972894669 / ROOT  # the integral of j0, by j1 at the root
    for one in (solution, slabmpi.read(tmp_path / "u.h5"))[: 1 + (solution.team.size == 1)]:
        assert one([[0, 1]]) == pytest.approx(1, close(method))
        assert one.integral() == pytest.approx(disc * 4 / np.pi, close(method))
        assert one.flux("ymax") == pytest.approx(-disc * np.pi / 2, close(method, 1e-7))
        assert one.flux("xmax") == pytest.approx(-disc * 4 / np.pi * ROOT**2, close(method, 1e-7))
        assert abs(one.flux("xmin")) < 1e-20


def test_finite_differences_keep_their_order_on_the_axis():
    equation = {
        "diffusion": "1 + x^2",
        "source": "-4 - 8*x^2 - 6*y*(1 + x^2)",
        "exact": "x^2 + y^3",
    }
    equation |= {"convection": ["x", 1], "source": f"{equation['source']} + 2*x^2 + 3*y^2"}
    errors = [
        solve(
            domain=CYLINDER,
            equation=equation,
            boundary={"default": {"dirichlet": "x^2 + y^3"}, "ymax": {"neumann": "12*(1 + x^2)"}},
            discretization=settings("fd", [n, n], 2),
        ).report["error"]["max"]
        for n in (16, 32)
    ]
    assert errors[0] / errors[1] > 3.5


@pytest.mark.parametrize("closure", ["dirichlet", "absorbing"])
def test_a_point_source_on_the_axis_sends_a_spherical_wave(closure):
    graded = [0.004, 0.02, 0.08, 0.25, 0.5, 0.75, 0.875, 1]
    solution = solve(
        domain={"bounds": [[0, 1], [-1, 1]], "coordinates": "axisymmetric"},
        equation={"wavenumber": 15, "source": {"point": [0, 0]}},
        boundary={"default": {"absorbing": 0.25}},
        discretization=mixed([[0, *graded], [*(-y for y in graded[::-1]), 0, *graded]], 12),
        solver={"closure": closure},
    )
    points = np.array([[0, 0.6], [0.3, -0.4], [0.7, 0]])
    radii = np.hypot(*points.T)
    assert solution(points) == pytest.approx(np.exp(15j * radii) / (4 * np.pi * radii), 1e-4)


@pytest.mark.parametrize("method", ["mixed", "fd"])
def test_a_ring_has_its_whole_strength(method):
    source = {"sum": [{"point": [0.37, 0.8], "strength": 3}, "x^2 + (y - 1.3)^2 < 0.25"]}
    solution = solve(domain=CYLINDER, equation={"source": source}, discretization=cells(method))
    assert sum(solution.report["fluxes"].values()) == pytest.approx(-3 - np.pi / 6, 2e-4)


@pytest.mark.parametrize("method", ["mixed", "fd"])
@pytest.mark.parametrize(
    ("diffusion", "conductance"),
    [("where(y < 0.77, 10, 1)", np.pi / 1.307), ("where(x < 0.01, 1e4, 1)", np.pi * 1.9999 / 2)],
    ids=["discs in series", "a wire on the axis"],
)
def test_jumps_inside_the_cells_on_the_axis(method, diffusion, conductance):
    solution = solve(
        domain=CYLINDER,
        equation={"diffusion": diffusion},
        boundary={"xmax": {"neumann": 0}, "ymax": {"dirichlet": 1}},
        discretization=cells(method),
    )
    assert solution.flux("ymax") == pytest.approx(conductance, close(method, 1e-7))


@pytest.mark.parametrize("method", METHODS)
def test_a_pipe_with_a_cooled_wall(method):
    solution = solve(
        domain=CYLINDER | {"bounds": [[1, 3], [0, 2]], "periodic": ["y"]},
        boundary={"xmin": {"dirichlet": 1}, "xmax": {"robin": {"alpha": 2}}},
        discretization=cells(method),
    )
    assert solution.flux("xmin") == pytest.approx(4 * np.pi / (np.log(3) + 1 / 6), close(method))


@pytest.mark.parametrize("method", METHODS)
def test_a_spherical_shell_by_a_map(method):
    solution = solve(
        domain=CYLINDER | {"bounds": [[1, 2], [0, "pi"]], "map": ["s1*sin(s2)", "s1*cos(s2)"]},
        equation={"exact": "1/s1 + y"},
        boundary={"default": {"dirichlet": "1/s1 + y"}},
        discretization=cells(method),
    )
    assert error(solution) < close(method, 1e-7)
    assert solution.flux("xmax") == pytest.approx(-4 * np.pi, close(method, 1e-6))


@pytest.mark.parametrize("method", METHODS)
def test_an_insulated_cylinder_has_mean_zero_in_space(method):
    solution = solve(
        domain=CYLINDER,
        equation={"source": "16*x^2 - 8", "exact": "2*x^2 - x^4 - 2/3"},
        boundary={"default": {"neumann": 0}},
        discretization=cells(method),
    )
    assert error(solution) < close(method)


@pytest.mark.parametrize("method", METHODS)
def test_a_rod_cools(method):
    solution = solve(
        domain=CYLINDER | {"periodic": ["y"]},
        discretization=cells(method, (3, 1), (48, 2)),
        time={"initial": f"j0({ROOT}*x)", "end": 0.1, "step": 0.004},
    )
    expected = np.exp(-0.1 * ROOT**2) * j0(ROOT * np.array([0, 0.5]))
    assert solution([[0, 1], [0.5, 1]]) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize(
    ("domain", "boundary", "message"),
    [
        ({"bounds": [[-1, 1], [0, 1]]}, {}, "x >= 0"),
        ({"bounds": [[0, 1]] * 3}, {}, "for 2D"),
        ({"periodic": ["x"]}, {}, "cannot be periodic"),
        ({}, {"xmin": {"dirichlet": 0}}, "axis of revolution"),
        ({"coordinates": "polar"}, {}, "axisymmetric"),
    ],
)
def test_what_cannot_be_revolved(domain, boundary, message):
    domain = CYLINDER | domain
    with pytest.raises(slabmpi.InputError, match=message):
        slabmpi.Problem(
            domain=domain, boundary=boundary, discretization={"cells": [2] * len(domain["bounds"])}
        )


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__, select="not revolved and not bessel")
