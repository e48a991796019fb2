"""Very thin slabs, whose short waves are left out of the coarse matrix."""

import numpy as np
import pytest

import slabmpi
from slabmpi.planning import plan
from tests.launch import ROOT, mpirun
from tests.problems import FACES, Wave, error, grid, mixed, solve, unit_box


def is_lean(report):
    """Whole interfaces would take three matrices each, and one iteration."""
    interfaces = report["slabs"] - 1
    size = report["interface_unknowns"] / interfaces
    return report["bytes"]["coarse"] < 8 * interfaces * size**2


def thin(wave, cells=(12, 26, 24), kinds=None, **settings):
    sections = wave.sections(cells, 2, cells[0], kinds, tolerance=1e-9, **settings)
    sections["domain"]["bounds"] = [[0, 0.06], *wave.bounds[1:]]
    return sections


@pytest.mark.parametrize(
    ("wave", "kinds"),
    [
        (Wave(3), {"ymin": "neumann", "zmax": "robin"}),
        (Wave(3, reaction=-100 + 5j, periodic=(1,)), None),
    ],
)
def test_the_answer_is_that_of_a_direct_solve_in_few_iterations(wave, kinds):
    solution = solve(**thin(wave, kinds=kinds))
    direct = solve(**thin(wave, kinds=kinds) | {"discretization": grid((12, 26, 24), 2, 2)})
    assert is_lean(solution.report) and solution.report["iterations"] <= 10
    assert np.abs(solution.values - direct.values).max() < 1e-6


def test_spectral_cells_of_unequal_sizes():
    sections = thin(Wave(3))
    cells = [6, [0, 0.1, 0.25, 0.4, 0.6, 0.8, 1], 6]
    solution = solve(**sections | {"discretization": mixed(cells, 6, 6)})
    assert is_lean(solution.report) and solution.report["iterations"] <= 15
    assert error(solution) < 1e-4


def test_a_singular_ring():
    u = "cos(8*pi*x)*cos(pi*y)"
    solution = solve(
        domain={"bounds": [[0, 0.25], [0, 1], [0, 1]], "periodic": ["x"]},
        equation={"source": f"65*pi^2*{u}", "exact": u},
        boundary={face: {"neumann": 0} for face in FACES[2:]},
        discretization=grid([24, 22, 22], 2, 24),
    )
    assert is_lean(solution.report) and solution.report["iterations"] <= 15
    assert error(solution) == pytest.approx((2 * np.pi / 24) ** 2 / 12, rel=0.05)


def test_a_swirl_that_mixes_the_waves_brings_their_coupling_back():
    equation = {"convection": [0, "-2000*(z - 0.5)", "2000*(y - 0.5)"], "source": "x + y"}
    sections = {"domain": {"bounds": [[0, 0.06], [0, 1], [0, 1]]}, "equation": equation}
    sections["discretization"] = grid([12, 24, 24], 2, 12)
    solution = solve(**sections)
    direct = solve(**sections | {"discretization": grid([12, 24, 24], 2, 2)})
    assert {one["cause"] for one in solution.report["repairs"]} == {"stalled iteration"}
    assert np.abs(solution.values - direct.values).max() < 1e-6 * direct.values.max()


@pytest.mark.parametrize("size", [24, 32])
def test_the_planned_memory_of_a_rank_stays_level_as_the_slabs_get_thinner(size):
    def planned(ranks):
        cells = grid([size // 8 * (4 * ranks + 1), size, size], 2, 4 * ranks + 1)
        problem = slabmpi.Problem(domain=unit_box(3), equation={"source": 1}, discretization=cells)
        return plan(problem, ranks, 2**34).bytes

    assert max(map(planned, (8, 16, 64, 1024))) < 1.3 * planned(2)


def check_the_adjoint_and_the_count():
    with slabmpi.Solver(slabmpi.Problem(**thin(Wave(3, reaction=1 + 1j)))) as solver:
        report, found = solver.solve().report, solver._inverse.factorization
        team, coarse = found.slabs.run.team, found.operators.preconditioner
        shape = (2, *found.slabs.zero_traces(2).shape, 2)
        x, y = np.random.default_rng(team.rank).standard_normal(shape) @ [1, 1j]
        forward, back = np.vdot(y, coarse.apply(x)), np.vdot(coarse.apply_adjoint(y), x)
        assert team.sum(forward) == pytest.approx(team.sum(back), rel=1e-9)
    assert report["resolved"]["coarse"] < 40 and report["iterations"] <= 10


@pytest.mark.slow
def test_on_several_ranks():
    script = "import tests.interface.test_short_waves as t; t.check_the_adjoint_and_the_count()"
    result = mpirun(3, "-c", script, cwd=ROOT, timeout=180)
    assert result.returncode == 0, result.stderr
