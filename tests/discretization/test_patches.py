"""Condensing patches of cells changes no answer."""

import numpy as np
import pytest

import slabmpi
from slabmpi.spectrum import spectrum
from tests.problems import Wave, error, grid, solve
from tests.ranks import on_three_ranks

pytestmark = pytest.mark.usefixtures("twins")

KINDS = {"xmax": "robin", "ymin": "neumann", "ymax": "partly"}


@pytest.mark.parametrize(
    ("cells", "slabs", "patch"),
    [
        ([8, 4], 2, 4),
        ([8, 8], 1, 8),
        pytest.param([12, 6], 3, 2, marks=pytest.mark.slow),
        pytest.param([16, 8], 4, 4, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("periodic", [(), (0,), (1,)])
@pytest.mark.parametrize(("reaction", "factors"), [(1.0, "keep"), (-150 + 2j, "drop")])
def test_all_conditions(cells, slabs, patch, periodic, reaction, factors):
    wave = Wave(2, tensor=True, reaction=reaction, periodic=periodic)
    solution = solve(**wave.sections(cells, 13, slabs, KINDS, tolerance=1e-10, factors=factors))
    assert solution.report["resolved"]["patch"] == patch
    assert error(solution) < 1e-8


@pytest.mark.parametrize("diffusion", [1, "1 + y"])  # one cell stands for all, or not
def test_a_source_that_comes_later(diffusion):
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 2], [0, 1]]},
        equation={"diffusion": diffusion},
        boundary={"default": {"dirichlet": "x"}},
        discretization=grid([32, 24], 10, 4),
    )
    points = np.random.default_rng(0).uniform(0, 1, (50, 2)) * [2, 1]
    with slabmpi.Solver(problem) as solver:
        first, second = solver.solve(), solver.solve(f"-6*x*({diffusion})", "x^3")
    assert first.report["resolved"]["patch"] == 8
    assert first(points) == pytest.approx(points[:, 0], abs=1e-8)
    assert second(points) == pytest.approx(points[:, 0] ** 3, abs=1e-7)


def near_resonance_of(box, distance, slabs=2, **solver):
    wave = "exp(1j*k*(0.6*x + 0.8*y))"
    return slabmpi.Problem(
        parameters={"k": np.pi * np.hypot(1 / box[0], 1 / (0.83 * box[1])) * (1 + distance)},
        domain={"bounds": [[0, 4 * slabs], [0, 8 * 0.83]]},
        equation={"wavenumber": "k", "exact": wave},
        boundary={
            "default": {"dirichlet": wave},
            "ymax": {"robin": {"alpha": "-1j*k", "value": f"-0.2j*k*{wave}"}},
        },
        discretization=grid([4 * slabs, 8], 16, slabs),
        solver=solver,
    )


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-6, 2e-4, 1e-2])
@pytest.mark.parametrize("box", [(2, 1), (2, 2), (4, 2), (4, 4)])
def test_a_resonant_box_of_cells_costs_no_accuracy(box, distance):
    with slabmpi.Solver(near_resonance_of(box, distance, tolerance=1e-5)) as solver:
        solution = solver.solve()
    assert error(solution) < 1e-8
    if not 1e-6 < distance < 1e-2:
        assert solution.report["resolved"]["patch"] == (4 if distance == 1e-2 else 1)


def test_a_run_that_gave_up_its_patches_resumes(tmp_path):
    for _ in range(2):
        problem = near_resonance_of((2, 1), 0, 4, factors="drop")
        with slabmpi.Solver(problem, checkpoint=tmp_path) as solver:
            assert error(solver.solve()) < 1e-7


def test_the_spectrum_needs_no_patches():
    at, near = (spectrum(near_resonance_of((2, 1), d, 3))["condition_number"] for d in (0, 1e-5))
    assert at == pytest.approx(near, rel=1e-2)


@pytest.mark.slow
def test_the_resonances_and_the_later_source_on_three_ranks():
    on_three_ranks(__file__, select="resonant or later")
