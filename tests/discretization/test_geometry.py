"""Maps and absorbing layers."""

import numpy as np
import pytest
from scipy.special import hankel1

import slabmpi
from tests.problems import error, grid, order_of_convergence, solve, solve_example

POLAR = ["s2*cos(s1)", "s2*sin(s1)"]


@pytest.mark.parametrize("order", [2, 10])
def test_quarter_annulus(order):
    solution = solve(
        domain={"bounds": [[0, "pi/2"], [1, 2]], "map": POLAR},
        equation={"exact": "2*atan2(y, x)/pi"},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        discretization=grid([6, 3], order),
        solver={"tolerance": 1e-11},
        output={"probes": [[1, 1]]},
    )
    assert error(solution) < 1e-10
    assert solution.report["probes"] == pytest.approx([0.5], abs=1e-10)


def sheared(cells, order=2):
    """Convection, a variable diffusion and flux conditions on curved faces."""
    u, flux = "exp(x)*sin(y)", "(2 + x)*exp(x)*(x*sin(y) + y*cos(y))/s2"
    return {
        "domain": {
            "bounds": [[0, "2*pi"], [1, 1.5]],
            "periodic": ["x"],
            "map": ["s2*cos(s1 + s2^2)", "s2*sin(s1 + s2^2)"],
        },
        "equation": {
            "diffusion": "2 + x",
            "convection": [1, "x"],
            "source": "x*exp(x)*cos(y)",
            "exact": u,
        },
        "boundary": {
            "ymin": {"neumann": f"-{flux}"},
            "ymax": {"robin": {"alpha": 2, "value": f"2*{u} + {flux}"}},
        },
        "discretization": grid(cells, order, 5),
        "solver": {"tolerance": 1e-12},
    }


def test_a_sheared_ring():
    assert error(solve(**sheared([10, 3], 14))) < 1e-9
    assert order_of_convergence(sheared, [160, 40]) == pytest.approx(2, abs=0.15)


def torus_error(*settings):
    wave = '"cos(0.6*x + 0.48*y + 0.64*z)"'
    plane = ["parameters.kappa=1", f"equation.exact={wave}", f"boundary.default.dirichlet={wave}"]
    return error(
        solve_example(
            "torus", *plane, "solver.tolerance=1e-10", "discretization.slabs=5", *settings
        )
    )


@pytest.mark.slow
def test_the_twisted_torus_carries_a_plane_wave():
    errors = [
        torus_error("discretization.cells=[10,1,1]", f"discretization.order={p}")
        for p in (6, 9, 12)
    ]
    assert errors[0] > 30 * errors[1] > 1000 * errors[2]
    coarse, fine = (
        torus_error("discretization.method=fd", f"discretization.cells=[{8 * n},{n},{n}]")
        for n in (6, 12)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def radiated(points, wavenumber, width):
    """The free-space field of a Gaussian source of unit integral, outside the source."""
    distance = np.linalg.norm(points, axis=1)
    strength = np.exp(-((wavenumber * width) ** 2) / 4)
    if points.shape[1] == 3:
        return strength * np.exp(1j * wavenumber * distance) / (4 * np.pi * distance)
    return strength * 0.25j * hankel1(0, wavenumber * distance)


@pytest.mark.parametrize(
    ("cells", "order", "thickness", "bound"),
    [(10, 14, 0.4, 1e-5), (10, 14, 0.33, 1e-4), (250, 2, 0.4, 5e-3)],
)
def test_a_layer_gives_the_field_of_free_space(cells, order, thickness, bound):
    solution = solve(
        domain={"bounds": [[-1, 1], [-1, 1]]},
        equation={"wavenumber": 15, "source": "exp(-(x^2 + y^2)/0.08^2)/(pi*0.08^2)"},
        boundary={"default": {"absorbing": thickness}},
        discretization=grid([cells, cells], order),
    )
    points = np.array([[0.5, 0.1], [-0.55, 0.55], [0, -0.45]])
    np.testing.assert_allclose(solution(points), radiated(points, 15, 0.08), rtol=bound)


def test_a_layer_in_polar_coordinates_and_an_impedance_condition():
    sections = {
        "domain": {"bounds": [[0, "2*pi"], [0.5, 2]], "periodic": ["x"], "map": POLAR},
        "equation": {"wavenumber": 6},
        "discretization": grid([4, 6], 14),
    }
    points, inner = np.array([[0.9, 0.4], [-1.0, -1.0]]), {"dirichlet": "hankel1(0, 3)"}
    expected = hankel1(0, 6 * np.linalg.norm(points, axis=1))
    for outer in ({"absorbing": 0.5}, {"robin": {"alpha": "6*hankel1(1, 12)/hankel1(0, 12)"}}):
        solution = solve(**sections, boundary={"ymin": inner, "ymax": outer})
        np.testing.assert_allclose(solution(points), expected, rtol=1e-5)


def test_a_layer_in_a_3d_duct():
    mode = "sin(pi*y)*cos(pi*z)*exp(1j*sqrt(100 - 2*pi^2)*x)"
    solution = solve(
        domain={"bounds": [[0, 2], [0, 1], [0, 1]]},
        equation={"wavenumber": 10},
        boundary={
            "xmin": {"dirichlet": mode},
            "xmax": {"absorbing": 1},
            "zmin": {"neumann": 0},
            "zmax": {"neumann": 0},
        },
        discretization=grid([8, 1, 1], 11),
    )
    expected = (
        np.sin(0.4 * np.pi) * np.cos(0.2 * np.pi) * np.exp(0.7j * np.sqrt(100 - 2 * np.pi**2))
    )
    assert solution([[0.7, 0.4, 0.2]])[0] == pytest.approx(expected, rel=1e-4)


def test_a_layer_where_the_map_is_curved_is_refused():
    with pytest.raises(slabmpi.InputError, match="xmax.absorbing.*linear in s1"):
        solve(
            domain={"bounds": [[0, 2], [1, 2]], "map": POLAR},
            equation={"wavenumber": 6},
            boundary={"xmax": {"absorbing": 0.5}},
            discretization=grid([4, 2], 6),
        )
