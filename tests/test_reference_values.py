"""Published answers, and those of the paper."""

from math import gamma, log, pi

import numpy as np
import pytest

from slabmpi.problem import example_names, example_summary
from tests.problems import error, grid, solve, solve_example

PAPER = ["solver.coarse=none", "solver.refine=false"]
WAVEGUIDE = [-19.8165763, -28.1349764, -33.7948684]


@pytest.mark.parametrize(
    ("cells", "slabs", "iterations", "centre"),
    [(32, 4, 9, 0.0459434172444), (32, 8, 19, 0.0459434172444), (64, 16, 38, 0.0459439100634)],
)
@pytest.mark.slow
def test_the_papers_iterations_for_laplace(cells, slabs, iterations, centre):
    sizes = [f"discretization.cells={[cells] * 3}", f"discretization.slabs={slabs}"]
    report = solve_example("poisson", *PAPER, "solver.operator=matrix-free", *sizes).report
    assert report["iterations"] == iterations
    assert report["probes"] == pytest.approx([centre], rel=1e-7)


def test_the_centre_value_to_all_its_digits_with_hbs_blocks():
    report = solve_example(
        "poisson", "discretization.cells=[32,32,32]", "solver.tolerance=1e-12"
    ).report
    assert report["resolved"]["operator"] == "hbs"
    assert report["probes"] == pytest.approx([0.0459434172444], abs=1e-13)


def test_the_waveguide():
    report = solve_example("waveguide").report
    assert report["probes"] == pytest.approx(WAVEGUIDE, rel=1e-4)
    assert report["iterations"] <= 12
    assert report["warnings"] == []


@pytest.mark.slow
def test_the_waveguide_to_six_digits():
    report = solve_example("waveguide", "discretization.order=18", "discretization.slabs=32").report
    assert report["probes"] == pytest.approx(WAVEGUIDE, rel=1e-6)
    assert report["iterations"] <= 12


def test_the_papers_iterations_for_the_waveguide():
    report = solve_example("waveguide", *PAPER, "solver.operator=dense").report
    assert abs(report["iterations"] - 191) <= 2


def test_the_papers_iterations_for_the_channel():
    short = ["time.end=0.05", "discretization.order=8"]
    solution = solve_example("channel", *PAPER, "solver.rank=16", *short)
    exact = solve_example("channel", *PAPER, "solver.operator=matrix-free", *short)
    assert solution.report["iterations"] <= 9
    np.testing.assert_allclose(solution.values, exact.values, atol=1e-8)


@pytest.mark.parametrize(
    ("cells", "order", "centre", "bound"),
    [([8, 8], 14, 0.0736713532815138, 1e-11), ([4, 4, 4], 10, 0.05621282982944, 1e-8)],
)
def test_torsion(cells, order, centre, bound):
    solution = solve(
        domain={"bounds": [[0, 1]] * len(cells)},
        equation={"source": 1},
        discretization=grid(cells, order),
        solver={"tolerance": 1e-11},
    )
    assert solution([[0.5] * len(cells)])[0] == pytest.approx(centre, abs=bound)


def test_nafems_t4():
    assert solve_example("plate")([[0.6, 0.2]])[0] == pytest.approx(18.2537565, abs=1e-4)


def test_pure_neumann_cube():
    u = "cos(2*pi*x)*cos(2*pi*y)*cos(2*pi*z)"
    solution = solve(
        domain={"bounds": [[0, 1]] * 3},
        equation={"source": f"12*pi^2*{u}", "exact": u},
        boundary={"default": {"neumann": 0}},
        discretization=grid([4, 3, 3], 10),
    )
    assert error(solution) < 1e-6


def test_mitchells_peak():
    solution = solve(
        parameters={"r2": "(x - 0.5)^2 + (y - 0.5)^2", "u": "exp(-1000*r2)"},
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"source": "(4000 - 4e6*r2)*u", "exact": "u"},
        boundary={"default": {"dirichlet": "u"}},
        discretization=grid([16, 16], 18),
    )
    assert error(solution) < 1e-7


def test_mitchells_boundary_layer():
    solution = solve(
        parameters={
            "ex": "exp(-10*(1 - x))",
            "ey": "exp(-10*(1 - y))",
            "c": "cos(pi*(x + y))",
            "s": "-pi*sin(pi*(x + y))",
            "u": "(1 - ex)*(1 - ey)*c",
            "ux": "(1 - ey)*((1 - ex)*s - 10*ex*c)",
            "uy": "(1 - ex)*((1 - ey)*s - 10*ey*c)",
            "laplacian": "-2*pi^2*u - (100*c + 20*s)*(ex*(1 - ey) + ey*(1 - ex))",
        },
        domain={"bounds": [[-1, 1], [-1, 1]]},
        equation={
            "diffusion": 0.1,
            "convection": [2, 1],
            "source": "-0.1*laplacian + 2*ux + uy",
            "exact": "u",
        },
        boundary={"default": {"dirichlet": "u"}},
        discretization=grid([8, 8], 14),
        solver={"tolerance": 1e-11},
    )
    assert error(solution) < 1e-10


SMALLER = {
    "poisson": ["discretization.cells=[16,16,16]"],
    "torus": ["discretization.cells=[16,2,2]", "discretization.order=6", "parameters.kappa=3"],
    "salt": ["discretization.order=5", "parameters.frequency=1"],
    "channel": ["time.end=0.02"],
    "seismic": ["discretization.cells=[12,5]", "parameters.frequency=1"],
    "waveguide": ["discretization.order=8"],
}


@pytest.mark.parametrize("name", example_names())
def test_each_example_runs(name):
    solution = solve_example(name, *SMALLER.get(name, ()))
    assert solution.report["residual"] <= solution.problem.solver.tolerance
    assert solution.values.any()


def test_the_bore_gives_off_the_heat_of_its_shape_factor():
    """The conformal radius of a square gives it, but for a term in the eighth power of the bore."""
    radius = 0.1 * 4 * pi**0.5 / gamma(1 / 4) ** 2
    solution = solve_example("bore")
    assert solution.flux("ymin") == pytest.approx(2 * pi * 50 * 60 / log(radius / 0.015), 1e-5)
    assert solution.report["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(example_names()) - {"torus"}))  # that one takes 5 GiB
def test_an_example_warns_only_if_it_says_so(name):
    assert bool(solve_example(name).report["warnings"]) == ("warns" in example_summary(name))
