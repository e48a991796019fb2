"""Mixed units are pointed out, and the summary shows what was read and what flows."""

import numpy as np
import pytest

import slabmpi
from tests.launch import mpirun
from tests.problems import mixed, solve, warnings

SPEED = np.linspace(1500, 3000, 6) * np.ones((11, 1))


def survey(speed=SPEED, bounds=((0, 2000), (0, 1000)), scale=1, frequency=1.5, cells=(7, 4)):
    return solve(
        parameters={"speed": {"array": speed, "bounds": bounds}},
        domain={"bounds": [[-400, 2400], [0, 1400]]},
        equation={"wavenumber": f"2*pi*{frequency}/speed", "source": {"point": [900, 300]}},
        boundary={"ymin": {"dirichlet": 0}, "default": {"absorbing": 400}},
        discretization=mixed(cells, 5),
        output={"probes": scale * np.array([[250, 40], [1500, 40]])},
    )


@pytest.mark.parametrize(
    ("slip", "sign"),
    [
        ({"bounds": [[0, 2], [0, 1]]}, "parameters.speed: its bounds cover only 0.1% of"),
        ({"bounds": [[0, 2000], [0, 305]]}, "of the domain along y"),
        ({"bounds": [[0, 2e6], [0, 1e6]]}, "the domain covers only 0.1% of its bounds"),
        ({"speed": SPEED / 1000}, "the domain spans up to"),
        ({"speed": SPEED * 1000}, "the whole domain spans at most"),
        ({"scale": 1e-3}, "all probes lie within 1.5 of the origin"),
    ],
)
def test_a_slip_is_pointed_out(slip, sign):
    assert any(
        sign in one and "check the units" in one for one in survey(**slip).report["warnings"]
    )


@pytest.mark.parametrize(
    "meant",
    [
        {},
        {"bounds": [[-2e4, 2e4], [0, 2e4]]},
        {"frequency": 15},
        {"scale": 1e-3, "cells": [[-400, 0, 2, 20, 200, 2000, 2400], [0, 1, 10, 100, 1000, 1400]]},
    ],
)
def test_what_may_be_meant_is_not(meant):
    assert "units" not in warnings(survey(**meant))


@pytest.mark.parametrize(("probes", "asked"), [([[5, 5], [7, 5]], True), ([[1, 1], [7, 5]], False)])
def test_points_that_all_miss_the_domain(probes, asked):
    sections = {"domain": {"bounds": [[0, 2]] * 2}, "discretization": {"cells": [2, 2]}}
    with pytest.raises(slabmpi.InputError, match="outside the domain") as caught:
        slabmpi.Problem(**sections, output={"probes": probes})
    assert ("check the units" in str(caught.value)) == asked


LAMINATE = """
domain.bounds = [[0, 1], [0, 1]]
discretization = { cells = [4, 2], order = 4 }
boundary = { xmin.dirichlet = 0, xmax.dirichlet = 1, default.neumann = 0 }
[equation.diffusion]
file = "layers.npy"
centering = "cell"
bounds = [[0, 2], [0, 1]]
missing = 8
"""


def test_the_summary_has_the_fluxes_and_the_range_that_is_used(tmp_path):
    np.save(tmp_path / "layers.npy", np.c_[[1, 4, np.nan, 2, 2, 2, 99, 99]])
    (tmp_path / "p.toml").write_text(LAMINATE)
    result = mpirun(3, "-m", "slabmpi", "solve", "p.toml", cwd=tmp_path)
    assert "equation.diffusion: 1 to 8; x is" in result.stdout, result.stderr
    flux = 4 / (1 + 1 / 4 + 1 / 8 + 1 / 2)
    assert f"flux    xmin {-flux:.7g}, xmax {flux:.7g}, ymin 0, ymax 0\n" in result.stdout
