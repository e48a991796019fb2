"""The examples state the problems that they claim to; solving them is tested elsewhere."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from slabmpi.problem import Problem, example_names, example_summary, load, parts_of


def test_names():
    expected = {"channel", "demo", "plate", "poisson", "seismic", "torus", "waveguide"}
    assert expected <= set(example_names())


@pytest.mark.parametrize("name", example_names())
def test_resolved_example_loads_again(name):
    resolved = json.loads(json.dumps(load(name).resolved()))
    assert Problem(**resolved).resolved() == resolved
    assert re.fullmatch(r"[A-Z].{20,97}\.", example_summary(name))


def test_waveguide_is_the_sum_of_its_bumps():
    problem = load("waveguide")
    x, y = np.linspace(0, 1, 51)[:, None], np.linspace(0, 1, 76)
    bumps = [
        np.exp(-2500 * ((x - 0.12 - 0.04 * i) ** 2 + (y - 0.12 - 0.04 * j) ** 2))
        for i, j in np.ndindex(20, 20)
        if not (i in (10, 11) and j <= 11 or j in (10, 11) and i <= 11)
    ]
    points, equation = problem.domain.points([x, y]), problem.equation
    found = (equation.wavenumber(points) ** 2 - equation.reaction(points)) / 157.01680082641786**2
    assert len(bumps) == 356
    assert np.abs(found - (1 - 0.930655 * sum(bumps))).max() < 1e-13


@pytest.mark.parametrize(("name", "overrides"), [("demo", []), ("poisson", ["parameters.kappa=3"])])
def test_exact_solutions_satisfy_their_equations(name, overrides):
    problem = load(name, overrides)
    equation, step = problem.equation, 1e-4
    centres = np.random.default_rng(0).random((3, 20))

    def at(field, shift=0):
        return field(problem.domain.points(centres + shift))

    u = equation.exact[0]
    left = -(at(equation.wavenumber) ** 2) * at(u)
    for axis, shift in enumerate(step * np.eye(3)[:, :, None]):
        for side in (shift, -shift):
            left -= at(equation.diffusion, side / 2) * (at(u, side) - at(u)) / step**2
        if equation.convection:
            left += at(equation.convection[axis]) * (at(u, shift) - at(u, -shift)) / (2 * step)
    assert np.abs(left - at(equation.source[0])).max() < 1e-5


def test_seismic_is_rough_and_has_point_sources():
    problem = load("seismic")
    depths = np.linspace(300, 3000, 2701)
    speeds = 8 * np.pi / problem.equation.wavenumber(problem.domain.points([3000.0, depths]))
    assert (np.abs(np.diff(speeds)) > 500).sum() > 10
    assert [len(parts_of(source)[1]) for source in problem.equation.source] == [1, 1, 1]


def test_the_manuals_problem_file_loads(tmp_path):
    page = (Path(__file__).parents[2] / "docs/problem-file.md").read_text(encoding="utf-8")
    (tmp_path / "page.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert load(tmp_path / "page.toml").boundary[1, 1].kind == "robin"
