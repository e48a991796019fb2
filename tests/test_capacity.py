import numpy as np
import pytest
from scipy.optimize import brentq

import slabmpi
from tests.problems import error, grid, mixed, solve, unit_box
from tests.ranks import on_three_ranks

INSULATED = {"default": {"neumann": 0}}
GRIDS = {"mixed": mixed([4, 2], 8, 4), "hps": grid([4, 2], 10, 4), "fd": grid([32, 32], 2, 4)}


@pytest.mark.parametrize(("method", "bound"), [("mixed", 2e-4), ("hps", 2e-4), ("fd", 1e-3)])
def test_a_smooth_capacity_under_a_map(method, bound):
    solution = solve(
        parameters={"u": "sin(x + 2*y)*exp(-t)", "C": "2 + sin(3*x)*y"},
        domain=unit_box(2) | {"map": ["s1 + 0.2*s2^2", "s2*(1 + 0.3*s1)"]},
        equation={"capacity": "C", "source": "(5 - C)*u", "exact": "u"},
        boundary={"default": {"dirichlet": "u"}},
        discretization=GRIDS[method],
        time={"initial": "u", "end": 0.4, "step": 0.05},
    )
    estimate = solution.report["time_error"] + solution.report["discretization_error"]
    assert error(solution) < bound
    # That of finite differences counts the error between the nodes too.
    assert 0.3 < estimate / error(solution) < (20 if method == "fd" else 4)


@pytest.mark.parametrize(("method", "bound"), [("mixed", 3e-3), ("hps", 3e-3), ("fd", 4e-3)])
def test_the_slowest_mode_of_two_layers_and_its_flux(method, bound):
    """With the capacities 1 and 9, u is sin(kx) and a multiple of sin(3k(1 - x))."""
    k = brentq(lambda k: np.tan(1.5 * k) + 3 * np.tan(k / 2), 1.1, 2)
    left, right = f"sin({k}*x)", f"sin({k}/2)/sin(1.5*{k})*sin(3*{k}*(1 - x))"
    u = f"where(x < 0.5, {left}, {right})*exp(-{k**2}*t)"
    solution = solve(
        domain=unit_box(2),
        equation={"capacity": "where(x < 0.5, 1, 9)", "exact": u},
        boundary=INSULATED | {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}},
        discretization=GRIDS[method],
        time={"initial": u, "end": 0.3, "step": 0.025},
    )
    assert error(solution) < bound
    assert solution.flux("xmin") == pytest.approx(-k * np.exp(-0.3 * k**2), rel=2 * bound)
    if method != "fd":
        assert solution.report["time_error"] == pytest.approx(error(solution), rel=0.3)


@pytest.mark.parametrize("chosen", [mixed([4, 3], 3), mixed([4, 3], 7), grid([9, 7])])
def test_heat_is_conserved_across_a_jump_inside_cells(chosen):
    """A hot disc of a thousand times the capacity levels out in an insulated box."""
    disc, area = "((x - 0.4)^2 + (y - 0.55)^2 < 0.09)", 0.09 * np.pi
    solution = solve(
        domain=unit_box(2),
        equation={"capacity": f"1 + 999*{disc}", "diffusion": 1e3},
        boundary=INSULATED,
        discretization=chosen,
        time={"initial": f"5*{disc}", "end": 8, "step": 0.5, "scheme": "imex-euler"},
    )
    level = 5000 * area / (1 + 999 * area)
    assert solution([[0.1, 0.1], [0.4, 0.5]]) == pytest.approx(level, rel=2e-5)


def test_a_capacity_from_a_file_in_3d(tmp_path):
    """What a source puts in, over the whole capacity, is the level that it all tends to."""
    blocks = np.random.default_rng(0).uniform(1, 50, (5, 3, 2))
    np.save(tmp_path / "heat.npy", blocks)
    solution = solve(
        domain=unit_box(3),
        equation={
            "capacity": {"file": str(tmp_path / "heat.npy"), "centering": "cell"},
            "diffusion": 1e7,
            "source": "2*x",
        },
        boundary=INSULATED,
        discretization=mixed([4, 2, 1], 5),
        time={"end": 1, "step": 0.25, "scheme": "imex-euler"},
    )
    assert solution([[0.5, 0.5, 0.5]]) == pytest.approx(1 / blocks.mean(), rel=1e-5)


@pytest.mark.parametrize("capacity", [1e-3, "1e-3*(1 + x)"])
def test_a_small_capacity_is_no_blow_up(capacity):
    solution = solve(
        parameters={"C": capacity},
        domain=unit_box(2),
        equation={"capacity": "C", "reaction": "-5*C", "source": "5*C", "exact": "exp(5*t) - 1"},
        boundary=INSULATED,
        discretization=mixed([4, 1], 5),
        time={"end": 1, "step": 0.025},
    )
    assert error(solution) == pytest.approx(solution.report["time_error"], rel=0.3)
    assert error(solution) < 0.05


def test_a_steady_problem_does_not_depend_on_it():
    solutions = [
        solve(domain=unit_box(2), equation={"source": 1} | more, discretization=mixed([4, 2], 5))
        for more in ({}, {"capacity": "1 + 9*(x < 0.3)"})
    ]
    np.testing.assert_array_equal(*(solution.values for solution in solutions))


@pytest.mark.parametrize(
    ("capacity", "complaint"),
    [
        (0, "greater than 0"),
        ("1j", "real number"),
        ("x - 0.5", "real and positive everywhere"),
        ("1 + 1j*x", "real and positive everywhere"),
        ("1 + t", "uses t"),
    ],
)
def test_a_bad_capacity_is_refused(capacity, complaint):
    with pytest.raises(slabmpi.InputError, match=f"equation.capacity.*{complaint}"):
        solve(
            domain=unit_box(2),
            equation={"capacity": capacity},
            discretization=mixed([4, 2], 5),
            time={"end": 1, "step": 0.5},
        )


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__, select="layers or conserved or bad")
