import h5py
import numpy as np
import pytest

import slabmpi
from tests.problems import error, grid, solve
from tests.ranks import on_three_ranks


def travelling(scheme, steps, order=10, cells=(4, 3), **solver):
    """Source, boundary values and velocity all change in time."""
    u, u_y = "sin(2*pi*x - 3*t)*exp(y - t)", "u"
    source = "-u + (0.5*(1 + t)*2*pi - 3)*cos(2*pi*x - 3*t)*exp(y - t) + 0.3*(4*pi^2 - 1)*u + y*u"
    return {
        "parameters": {"u": u},
        "domain": {"bounds": [[0, 1], [0, 1]], "periodic": ["x"]},
        "equation": {
            "diffusion": 0.3,
            "convection": ["0.5*(1 + t)", "y"],
            "source": source,
            "exact": "u",
        },
        "boundary": {"ymin": {"dirichlet": "u"}, "ymax": {"neumann": f"0.3*{u_y}"}},
        "discretization": grid(cells, order, 4),
        "solver": solver,
        "time": {"initial": "u", "end": 0.4, "step": 0.4 / steps, "scheme": scheme},
    }


@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 1), ("imex-bdf2", 2)])
def test_orders_in_time(scheme, order):
    coarse, fine = (error(solve(**travelling(scheme, steps))) for steps in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.12)


def test_finite_differences_are_of_second_order_in_space_and_time():
    coarse, fine = (error(solve(**travelling("imex-bdf2", n, 2, (n, n)))) for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("solver", [{"factors": "drop"}, {"method": "direct"}])
def test_other_solvers_take_the_same_steps(solver):
    usual, other = (solve(**travelling("imex-bdf2", 4, **chosen)) for chosen in ({}, solver))
    assert other([[0.3, 0.6]]) == pytest.approx(usual([[0.3, 0.6]]), rel=1e-7)


@pytest.mark.parametrize("order", [2, 7])
def test_heat_in_a_mapped_3d_box_with_a_complex_reaction(order):
    u = "sin(x + 2*y - z)*exp(-(1.2 + 1j)*t)"
    solution = solve(
        domain={"bounds": [[0, 1]] * 3, "map": ["s1 + 0.2*s2^2", "s2", "s3 + 0.1*s1"]},
        equation={"diffusion": 0.2, "reaction": "1j", "convection": [1, 0, 1], "exact": u},
        boundary={"default": {"dirichlet": u}},
        discretization=grid([4, 2, 2] if order > 2 else [12, 12, 12], order, 4),
        time={"initial": "sin(x + 2*y - z)", "end": 0.1, "step": 0.0125},
    )
    assert error(solution) < 3e-4


def test_snapshots_on_one_rank_land_on_the_end(tmp_path):
    sections = travelling("imex-bdf2", 1)
    sections["time"] |= {"step": 0.03, "write_every": 5}
    with slabmpi.Solver(slabmpi.Problem(**sections)) as solver:
        solution = solver.solve(output=tmp_path / "u.h5")
    with h5py.File(tmp_path / "u.h5") as file:
        times, u, x, y = (file[name][:] for name in "tuxy")
    assert times == pytest.approx([0, 0.4 * 5 / 14, 0.4 * 10 / 14, 0.4])
    assert solution.time == times[-1] == 0.4
    t = times[:, None, None]
    np.testing.assert_allclose(u, np.sin(2 * np.pi * x[:, None] - 3 * t) * np.exp(y - t), atol=2e-2)


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("alpha", [0, -1e-4])
def test_a_blow_up_stops_with_advice_that_works(alpha):
    def advect(step):
        return solve(
            domain={"bounds": [[0, 1], [0, 1]], "periodic": ["x"]},
            boundary={"default": {"robin": {"alpha": alpha}}},
            equation={"diffusion": 1e-2, "convection": [3, 0]},
            discretization=grid([32, 4], 2, 4),
            time={"initial": "exp(sin(2*pi*x))", "end": 0.8, "step": step},
        )

    with pytest.raises(slabmpi.SolveError, match="blew up.*lower time.step") as failure:
        advect(0.05)
    advised = float(str(failure.value).split()[-3])
    assert 0.3 < advect(advised)([[0.5, 0.5]])[0] < 2.8


def test_growth_that_the_equation_asks_for_is_no_blow_up():
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"reaction": -10, "exact": "exp(10*t)"},
        boundary={"default": {"neumann": 0}},
        discretization=grid([4, 4], 2, 4),
        time={"initial": 1, "end": 0.7, "step": 0.01},
    )
    assert error(solution) < 0.03


def test_growth_fed_through_a_robin_face_is_no_blow_up():
    u = "exp(3*x + 9*t)"
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"exact": u},
        boundary={
            "default": {"neumann": 0},
            "xmin": {"robin": {"alpha": 3}},
            "xmax": {"robin": {"alpha": -3}},
        },
        discretization=grid([4, 1], 8, 4),
        time={"initial": "exp(3*x)", "end": 0.5, "step": 0.0125},
    )
    assert error(solution) < 0.03


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__)
