"""time.step = "auto"."""

import json

import h5py
import numpy as np
import pytest
from scipy.special import erf

import slabmpi
from tests.launch import mpirun
from tests.problems import error, mixed, solve, unit_box, warnings
from tests.ranks import on_three_ranks

INSULATED = {"default": {"neumann": 0}}


def stirred(equation, initial=0, end=1, **more):
    """An insulated square whose data are uniform: an ordinary differential equation."""
    return {
        "domain": unit_box(2),
        "equation": equation,
        "boundary": INSULATED,
        "discretization": mixed([2, 1], 4),
        "time": {"initial": initial, "end": end, "step": "auto"} | more,
        "output": {"probes": [[0.5, 0.5]]},
    }


@pytest.mark.slow_except("1", "3", "4", "8")
@pytest.mark.parametrize(
    ("equation", "initial", "right"),
    [
        ({"reaction": -10}, 1, np.exp(10)),
        ({"reaction": 8, "capacity": 2}, 1, np.exp(-4)),
        ({"reaction": "12j"}, 1, np.exp(-12j)),
        ({"source": "100*(0.33 < t < 0.34)"}, 0, 1),
        ({"source": "1e7*(0.7 < t < 0.7000001)", "reaction": 1}, 0, np.exp(-0.29999995)),
        ({"source": "exp(-((t - 0.61)/1e-4)^2)"}, 0, 1e-4 * np.pi**0.5),
        ({"source": lambda x, y, t: np.exp(-(((t - 0.61) / 3e-3) ** 2))}, 0, 3e-3 * np.pi**0.5),
        ({"source": "11*cos(11*t)"}, 0, np.sin(11)),
        ({"source": "exp(-t^2)"}, 0, np.pi**0.5 / 2 * erf(1)),
    ],
    ids=range(9),
)
def test_growth_decay_and_pulses(equation, initial, right):
    solution = solve(**stirred(equation, initial))
    report = solution.report
    assert solution.probes[0] == pytest.approx(right, 1.5e-4) and "steps" not in warnings(solution)
    assert report["factorizations"] <= 8
    assert sum(part["steps"] for part in report["step_lengths"]) == report["steps"]
    assert report["step_lengths"][-1]["end"] == 1


@pytest.mark.slow_except("imex-bdf3")
@pytest.mark.parametrize("scheme", ["imex-bdf3", "imex-bdf2", "imex-euler"])
def test_a_wave_that_drifts(scheme):
    exact, accuracy = "exp(-0.5*t)*sin(5*(x - 0.3*t))", 0.1 if scheme == "imex-euler" else 1e-3
    solution = solve(
        domain=unit_box(2),
        equation={"diffusion": 0.02, "convection": [0.3, 0], "exact": exact},
        boundary=INSULATED | {"xmin": {"dirichlet": exact}, "xmax": {"dirichlet": exact}},
        discretization=mixed([4, 1], 8) | {"accuracy": accuracy},
        time={"initial": exact, "end": 1, "step": "auto", "scheme": scheme},
    )
    assert error(solution) < accuracy
    assert 1 / 3 < error(solution) / (solution.report["time_error"] + 1e-6) < 3


def test_the_steps_lengthen_after_a_sudden_start():
    solution = solve(
        domain=unit_box(2),
        boundary=INSULATED | {"xmin": {"dirichlet": 1}},
        discretization=mixed([6, 1], 8),
        time={"end": 1, "step": "auto"},
    )
    rates = (np.arange(9) + 0.5) * np.pi
    right = 1 - np.sum(2 / rates * np.sin(rates) * np.exp(-(rates**2)))
    assert solution([[1, 0.5]]) == pytest.approx(right, 1e-4)
    assert solution.report["steps"] < 400 and solution.report["factorizations"] <= 8


@pytest.mark.slow
def test_a_pulse_through_the_faces_of_a_hole_in_a_solid_of_revolution():
    solution = solve(
        domain={
            "bounds": [[0, 1], [0, 1]],
            "coordinates": "axisymmetric",
            "exclude": "(x < 0.3)*(y > 0.5)",
        },
        equation={"capacity": "where(y < 0.4, 3, 1)"},
        boundary=INSULATED | {"excluded": {"neumann": "1000*(0.5 < t < 0.501)"}},
        discretization=mixed([[0, 0.1, 0.3, 0.6, 1], [0, 0.4, 0.5, 1]], 6),
        time={"initial": 2, "end": 1, "step": "auto"},
    )
    heat = solution.integral(lambda u, x, y: (u - 2) * np.where(y < 0.4, 3, 1))
    assert heat == pytest.approx(np.pi * 0.09 + np.pi * 0.3, 1e-6)


def test_the_tail_of_a_pulse_may_underflow():
    sections = stirred({"source": "exp(-((t - 0.6)/0.02)^2)"}, step=0.004)
    solution = solve(**sections | {"discretization": mixed([4, 1], 4)})
    assert solution.probes[0] == pytest.approx(0.02 * np.pi**0.5, 1e-6)


def test_equal_steps_refuse_what_needs_automatic_ones():
    for more in ({"write_at": [0.5]}, {"scheme": "imex-bdf3"}):
        with pytest.raises(slabmpi.InputError, match='needs time.step = "auto"'):
            slabmpi.Problem(**stirred({}, step=0.1, **more))


@pytest.mark.slow
def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="sudden")


@pytest.mark.slow
def test_a_hole_on_three_ranks():
    on_three_ranks(__file__, select="hole")


@pytest.mark.slow
def test_snapshots_at_given_times_and_resuming_on_other_ranks(tmp_path):
    sections = stirred({"source": "100*(0.33 < t < 0.34)", "reaction": 1}, write_at=[0.335, 0.6])
    sections["discretization"]["cells"] = [4, 1]
    script = (
        f"import slabmpi; problem = slabmpi.Problem(**{sections!r})\n"
        "slabmpi.Solver(problem, checkpoint='kept', progress=True).solve(output='u.h5')"
    )
    assert mpirun(2, "-c", script, cwd=tmp_path).returncode == 0
    saved = sorted((tmp_path / "kept").glob("steps-*/*"), key=lambda path: int(path.name))
    for path in saved[-1].iterdir():
        path.unlink()
    result = mpirun(3, "-c", script, cwd=tmp_path)
    assert result.returncode == 0 and "at t = 0.6 of 1" in result.stderr, result.stderr
    with h5py.File(tmp_path / "u.h5") as file:
        times, values = file["t"][:], file["u"][:, 0, 0]
        assert json.loads(file.attrs["problem"])["time"]["step"] == "auto"
    assert times.tolist() == [0, 0.335, 0.6, 1]
    right = 100 * (np.exp(-np.maximum(times - 0.34, 0)) - np.exp(-np.maximum(times - 0.33, 0)))
    assert values == pytest.approx(right, 1e-4)
