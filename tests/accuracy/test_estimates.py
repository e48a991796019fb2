"""The estimates against true errors, and what the warnings say."""

import sys

import numpy as np
import pytest

import slabmpi
from tests.launch import ROOT
from tests.problems import Wave, error, grid, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks

sys.path.insert(0, str(ROOT / "scripts"))
from known_answers import trials  # noqa: E402

INSULATED = {"default": {"neumann": 0}}


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_on_one_rank_a_third_of_the_manuals_study():
    ratios = np.array([trials.run(number, 0).ratio for number in range(132)])
    assert ratios.max() < 10
    assert np.mean((ratios > 1 / 3) & (ratios < 3)) >= 0.9


@pytest.mark.parametrize(
    "chosen", [mixed([4, 3], 7), grid([4, 3], 7), grid([24, 20]), mixed([3, 2, 2], 6)]
)
@pytest.mark.parametrize("convection", [False, True])
def test_a_smooth_problem(chosen, convection):
    wave = Wave(len(chosen["cells"]), True, convection, reaction=-20 + 1j)
    sections = wave.sections([1], kinds={"xmax": "robin", "ymin": "neumann"})
    with slabmpi.Solver(slabmpi.Problem(**sections | {"discretization": chosen})) as solver:
        solution = solver.solve(verify=True)
    for key in ("discretization_error", "verified_error"):
        assert 1 / 4 < solution.report[key] / error(solution) < 4


@pytest.mark.parametrize("method", ["mixed", "hps"])
def test_phase_errors_that_gather_over_forty_wavelengths(method):
    solution = solve(
        domain={"bounds": [[0, 40], [0, 0.5]]},
        equation={"wavenumber": "2*pi", "exact": "exp(2j*pi*x)"},
        boundary=INSULATED | {"xmin": {"dirichlet": 1}, "xmax": {"robin": {"alpha": "-2j*pi"}}},
        discretization=grid([45, 1], 7, method=method),
    )
    assert error(solution) > 0.02
    assert solution.report["discretization_error"] == pytest.approx(error(solution), rel=0.4)
    assert "phase errors add up" in warnings(solution)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "sections",
    [
        {"equation": {"diffusion": "where(abs(x - 0.533) < 0.001, 1e-4, 1)"}},
        {"equation": {"source": "5000*(abs(x - 0.533) < 0.001)"}},
        {"boundary": {"xmax": {"neumann": "500*(abs(y - 0.37) < 0.002)"}}},
    ],
    ids=["film", "source", "inlet"],
)
def test_what_collocation_misses(dimension, sections):
    boundary = INSULATED | {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
    solution = solve(
        domain=unit_box(dimension),
        equation=sections.get("equation"),
        boundary=boundary | sections.get("boundary", {}),
        discretization=grid([4, 2, 2][:dimension], 6),
    )
    assert solution.report["discretization_error"] > 0.2
    assert "unresolved near" in warnings(solution)


def test_blocks_that_the_cells_do_not_follow():
    blocks = np.exp(2.5 * np.random.default_rng(0).standard_normal((24, 12)))

    def conducting(cells):
        return solve(
            domain={"bounds": [[0, 24], [0, 1]]},
            equation={"diffusion": {"array": blocks, "centering": "cell"}},
            boundary=INSULATED | {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
            discretization=mixed(cells, 8),
        )

    aligned, coarse = conducting([24, 12]), conducting([5, 2])
    wrong = abs(coarse.flux("xmin") / aligned.flux("xmin") - 1)
    assert (
        10 * aligned.report["discretization_error"]
        < wrong
        < 3 * coarse.report["discretization_error"]
    )
    assert "put jumps on cell edges" in warnings(coarse)


@pytest.mark.parametrize("depth", [[], pytest.param([2], marks=pytest.mark.slow)], ids=["2d", "3d"])
def test_field_lines_by_finite_differences(depth):
    b, axes = ["cos(pi*x)*sin(pi*y)", "(-sin(pi*x)*cos(pi*y))", "0"], range(2 + len(depth))
    sections = {
        "domain": {"bounds": [[-0.5, 0.5]] * len(axes), "periodic": ["z"] * len(depth)},
        "equation": {
            "diffusion": [[f"{int(i == j)} + 1e6*{b[i]}*{b[j]}" for j in axes] for i in axes],
            "source": "2*pi^2*cos(pi*x)*cos(pi*y)",
            "exact": "cos(pi*x)*cos(pi*y)",
        },
    }
    solution = solve(**sections, discretization=grid([32, 32, *depth]))
    assert solution.report["discretization_error"] > error(solution) / 3 > 0.3
    assert "field lines" in warnings(solution)
    remedied = solve(**sections, discretization=mixed([4, 4, 1][: len(axes)], 10))
    assert error(remedied) < 1e-5


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_resonance_that_finite_differences_shift(dimension):
    solution = solve(
        domain=unit_box(dimension),
        equation={"wavenumber": np.pi * dimension**0.5, "source": 1},
        discretization=grid([16] * dimension),
    )
    assert solution.report["discretization_error"] > 0.5
    assert "resonance" in warnings(solution)


def in_time(chosen, time, **equation):
    domain = unit_box(len(chosen["cells"]))
    return solve(
        domain=domain, equation=equation, boundary=INSULATED, discretization=chosen, time=time
    )


@pytest.mark.parametrize(
    "chosen", [mixed([4, 2], 8), grid([4, 2], 8), grid([40, 4]), mixed([2, 1, 1], 8)]
)
@pytest.mark.parametrize("scheme", ["imex-euler", "imex-bdf2"])
def test_the_error_of_the_steps(chosen, scheme):
    u = "exp(-0.3*pi^2*t)*cos(pi*x)"
    solution = in_time(
        chosen, {"initial": u, "end": 1, "step": 0.1, "scheme": scheme}, diffusion=0.3, exact=u
    )
    assert solution.report["time_error"] == pytest.approx(error(solution), rel=0.5)
    assert solution.report["discretization_error"] < error(solution) / 3


@pytest.mark.parametrize("dimension", [2, 3])
def test_steps_too_long_for_the_growth_and_advice_that_works(dimension):
    def growing(step):
        time = {"initial": 1, "end": 0.5, "step": step}
        return in_time(mixed([1] * dimension, 4), time, reaction=-10, exact="exp(10*t)")

    solution = growing(0.25)
    assert solution.report["time_error"] > error(solution) / 3 > 0.3
    assert "grows at a rate of up to 10" in warnings(solution)
    assert error(growing(float(warnings(solution).split(" or less")[0].split()[-1]))) < 0.01


@pytest.mark.parametrize(
    "pulse",
    [
        "100*(0.33 < t < 0.34)",
        "exp(-((t - 0.35)/0.003)^2)",
        lambda x, y, z=0, t=0: 1.0 * (0.33 < t < 0.34),
    ],
)
@pytest.mark.parametrize("chosen", [mixed([2, 2], 5), grid([8, 8]), mixed([2, 1, 1], 4)])
def test_a_pulse_between_two_steps(pulse, chosen):
    solution = in_time(chosen, {"end": 1, "step": 0.1}, source=pulse)
    assert solution.report["time_error"] == pytest.approx(1, rel=0.01)
    assert "within a step near t = 0.3" in warnings(solution)


def test_a_source_whose_period_is_the_step():
    solution = in_time(mixed([2, 2], 5), {"end": 1, "step": 0.1}, source="cos(10*pi*t)^2")
    assert 1 / 3 < solution.report["time_error"] / (solution.integral() / 0.5 - 1) < 3


def test_an_early_snapshot_that_is_worse_than_the_end():
    time = {"end": 5, "step": 0.25, "initial": "1 + cos(pi*x)"}
    assert not warnings(in_time(mixed([2, 2], 7), time))
    assert "snapshot at t = 0.25" in warnings(in_time(mixed([2, 2], 7), time | {"write_every": 1}))


def test_an_initial_value_that_collocation_misses():
    time = {"end": 0.2, "step": 0.1, "initial": "exp(-1e6*((x - 0.4137)^2 + (y - 0.3)^2))"}
    assert in_time(grid([4, 4], 10), time).report["discretization_error"] > 0.5


def test_the_last_of_three_sources_meets_a_resonance():
    solution = solve(
        domain=unit_box(2),
        equation={
            "reaction": -2 * np.pi**2 * (1 + 1e-6),
            "source": [f"sin({i}*pi*x)*sin({j}*pi*y)" for i, j in ((2, 1), (3, 3), (1, 1))],
        },
        discretization=grid([64, 64]),
    )
    assert solution.report["discretization_error"] > 0.3


def test_the_worst_of_many_sources_counts():
    sources = ["1"] * 40
    sources[37] = "exp(-3000*((x - 0.8)^2 + (y - 0.3)^2))"
    solution = solve(
        domain=unit_box(2), equation={"source": sources}, discretization=mixed([4, 4], 5)
    )
    assert "unresolved near (x, y) = (0.875, 0.375)" in warnings(solution)


def test_a_second_solve_that_fails_loses_no_solution():
    resonance = 2 * (16 * np.sin(np.pi / 16)) ** 2  # of the grid with half the cells
    solution = solve(
        domain=unit_box(2),
        equation={"reaction": -resonance, "source": 1},
        discretization=grid([16, 16]),
    )
    assert solution.report["converged"]
    assert "could not be estimated" in warnings(solution)


@pytest.mark.slow
def test_some_of_this_on_three_ranks():
    on_three_ranks(__file__, select="not slow and (smooth or steps or worst or fails or blocks)")
