"""A solution as a field of the next problem."""

import gc
import json
import weakref

import numpy as np
import pytest

import slabmpi
from slabmpi import InputError, Problem, Solver
from slabmpi.parallel.team import Team
from slabmpi.problem import restore
from tests.launch import mpirun
from tests.ranks import on_three_ranks

BOX = {"bounds": [[0, 2], [0, 1]]}
BUMP = "sin(pi*x/2)*sin(pi*y)"
RATE = 1.25 * np.pi**2  # the bump's eigenvalue
RING = {"bounds": [[1, 2], [0, 1.5]], "map": ["s1*cos(s2)", "s1*sin(s2)"]}


@pytest.fixture
def folder(tmp_path):
    return Team().broadcast(tmp_path)


def problem(domain=BOX, cells=(4, 2), order=10, method="mixed", **sections):
    grid = {"cells": cells, "method": method} | ({} if method == "fd" else {"order": order})
    return Problem(domain=domain, discretization=grid, **sections)


def solve(*arguments, output=None, checkpoint=None, **sections):
    with Solver(problem(*arguments, **sections), checkpoint=checkpoint) as solver:
        return solver.solve(output=output)


def at(entry, *coordinates, **sections):
    made = problem(equation={"source": entry}, **sections)
    return made.equation.source[0](made.domain.points(coordinates))


@pytest.mark.parametrize("from_file", [False, True])
def test_one_solve_feeds_the_next_on_another_grid(folder, from_file):
    first = solve(equation={"source": f"(1 + 2j)*{BUMP}"}, output=folder / "first.h5")
    second = solve(
        cells=(5, 3),
        order=9,
        parameters={"first": {"file": folder / "first.h5"} if from_file else first},
        equation={"source": "3*first", "exact": f"(3 + 6j)*{BUMP}/{RATE}^2"},
        output=folder / "second.h5",
    )
    assert second.error()["relative_l2"] < 1e-7
    centre = slabmpi.read(folder / "second.h5")([[1, 0.5]])
    assert centre == pytest.approx((3 + 6j) / RATE**2, rel=1e-7)


def test_a_restart_from_a_snapshot_and_its_checkpoint(folder):
    steps = {"end": 0.04, "step": 0.01, "scheme": "imex-euler", "write_every": 2}
    restart = steps | {"initial": {"file": folder / "first.h5", "time": 0.02}}
    # The second round finds the first one's steps, under the same entries but of other values.
    for height in (1, 5):
        solve(time=steps | {"initial": f"{height}*{BUMP}"}, output=folder / "first.h5")
        second = solve(cells=(5, 2), time=restart, checkpoint=folder / "kept")
        assert second([[1, 0.5]]) == pytest.approx(height / (1 + 0.01 * RATE) ** 6, rel=1e-6)


def test_new_data_for_a_solver():
    with Solver(problem(boundary={"default": {"dirichlet": "x*y"}})) as solver:
        again = solver.solve(boundary=solver.solve())
        assert again([[0.3, 0.7]]) == pytest.approx(0.21)
        several = solver.solve(boundary=["x", "y"])
        picked = solver.solve(boundary={"solution": several, "source": 1})
        assert picked([[0.3, 0.7]]) == pytest.approx(0.7)


@pytest.mark.slow
def test_on_three_ranks():
    on_three_ranks(__file__, select="feeds or checkpoint or new_data")


@pytest.mark.parametrize(
    "mapping", [RING["map"], lambda s1, s2: (s1 * np.cos(s2), s1 * np.sin(s2))]
)
def test_values_belong_to_physical_points(folder, mapping):
    domain, faces = RING | {"map": mapping}, {"default": {"dirichlet": "x*y"}}
    ring = solve(domain, order=12, boundary=faces, output=folder / "a.h5")
    radius, angle = np.ix_([1, 1.3, 2], [0, 0.4, 1.5])
    for entry in (ring, {"file": folder / "a.h5"}):
        assert at(entry, [1.0, 0.5], [0.5, 1.0]) == pytest.approx(0.5)
        expected = radius**2 * np.sin(2 * angle) / 2
        assert at(entry, radius, angle, domain=RING) == pytest.approx(expected, abs=1e-8)
    box = solve({"bounds": [[0, 2], [0, 2]]}, boundary=faces)
    assert at(box, radius, angle, domain=RING) == pytest.approx(expected, abs=1e-8)


def test_outside_its_domain_a_solution_has_no_value():
    half = solve({"bounds": [[0, 1], [0, 1]]}, boundary={"default": {"dirichlet": "x"}})
    parameters = {"half": half}
    assert at("where(x < 1, half, 7)", [0.5, 1.5], 0.5, parameters=parameters) == pytest.approx(
        [0.5, 7]
    )
    assert at({"solution": half, "missing": 7}, [0.5, 1.5], 0.5) == pytest.approx([0.5, 7])
    with pytest.raises(InputError, match=r"\(1.5, 0.5\); half has no value.*outside the earlier"):
        at("half", [0.5, 1.5], 0.5, parameters=parameters)


def test_refusals(folder):
    several = solve(order=4, equation={"source": [1, 2]}, output=folder / "a.h5")
    file = {"file": folder / "a.h5"}
    for entry, message in [
        (several, "for 2 sources; pick one"),
        (file, "for 2 sources; pick one"),
        (file | {"source": 2}, "no source 2"),
        ({"solution": several, "source": 2}, "no source 2"),
        (file | {"time": 1}, "steady solution"),
        ({"solution": several, "time": 1}, "only one time"),
        (file | {"flip": ["x"]}, "flip.*unknown key for a solution"),
    ]:
        with pytest.raises(InputError, match=f"^equation.source.*{message}"):
            at(entry, 1.0, 0.5)
    with pytest.raises(InputError, match="in 2D, and this problem is in 3D"):
        problem({"bounds": [[0, 1]] * 3}, [2] * 3, equation={"source": file | {"source": 0}})
    with Solver(problem(order=4), volume=False) as solver:
        with pytest.raises(InputError, match="^equation.source.*volume=True"):
            solver.solve(source=solver.solve())


def test_a_problem_keeps_only_the_values_and_saves_only_a_name():
    first = solve(order=4, equation={"source": 1})
    second, earlier = problem(equation={"source": first}), weakref.ref(first.problem)
    del first
    gc.collect()
    assert earlier() is None
    saved = json.loads(json.dumps(second.resolved()))
    assert not restore(saved).equation.source[0].available
    with pytest.raises(InputError, match="pass it again"):
        Problem(**saved)


def test_from_the_shell(folder):
    solve(
        cells=(8, 4), method="fd", boundary={"default": {"dirichlet": "x"}}, output=folder / "a.h5"
    )
    np.save(folder / "ones.npy", np.ones((3, 3)))
    (folder / "next.toml").write_text(
        """
        domain.bounds = [[0, 1], [0, 1]]
        discretization.cells = [3, 2]
        equation.diffusion = { file = "ones.npy", axes = "yx", flip = ["y"] }
        boundary.default.dirichlet = { file = "a.h5" }
        output.probes = [[0.25, 0.5]]
        """
    )
    result = mpirun(2, "-m", "slabmpi", "solve", "next.toml", cwd=folder)
    assert "u(0.25, 0.5) = 0.25\n" in result.stdout
    axes = "equation.diffusion: 1 to 1; x is its 2nd axis (3), y is its 1st axis (3, flipped)\n"
    assert axes in result.stdout
