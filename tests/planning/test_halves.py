"""One double slab for each of one or two ranks, in 2D."""

import json

import numpy as np
import pytest

import slabmpi
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.planning import plan
from tests.launch import mpirun

WAVES = """
[parameters]
u = "cos(240*x + 70*y)"
lens = "1 + 0.2*sin(3*x)*cos(2*y)"
[domain]
bounds = [[0, 1], [0, 1]]
[equation]
wavenumber = "250*sqrt(lens)"
source = "250^2*(1 - lens)*u"
exact = "u"
[boundary]
default = { dirichlet = "u" }
xmax = { robin = { alpha = "-250j", value = "-240*sin(240*x + 70*y) - 250j*u" } }
[discretization]
cells = [44, 32]
order = 14
"""


@pytest.fixture
def waves(tmp_path):
    (tmp_path / "waves.toml").write_text(WAVES)
    return tmp_path / "waves.toml"


@pytest.mark.parametrize("ranks", [1, 2])
def test_against_a_closed_form(waves, ranks):
    command = ["solve", waves.name, "--set", "solver.tolerance=1e-9", "--report", "run.json"]
    result = mpirun(ranks, "-m", "slabmpi", *command, cwd=waves.parent, timeout=120)
    assert result.returncode == 0 and "warning" not in result.stderr, result.stderr
    report = json.loads(waves.with_name("run.json").read_text())
    assert report["slabs"] == ranks + 1
    assert report["error"]["relative_l2"] < 1e-6


def test_the_overlap_is_thin_and_the_ranks_share_the_rest(waves):
    first, overlap, last = np.diff(plan(slabmpi.load(waves), 2).strategy.partition.cuts)
    assert overlap <= 4 and 0 <= first - last <= 4


@pytest.mark.parametrize(
    ("ranks", "setting"),
    [(3, "solver.tolerance=1e-8"), (1, "solver.coarse=none"), (2, "solver.factors=drop")],
)
def test_more_ranks_and_a_chosen_solver_get_thin_slabs(waves, ranks, setting):
    assert plan(slabmpi.load(waves, [setting]), ranks).as_dict()["slabs"] >= 4


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("grid", "halves"),
    [
        ({"cells": [64, 64], "order": 12}, True),
        ({"cells": [1600, 1600], "method": "fd"}, True),
        ({"cells": [16, 16], "order": 6}, False),
    ],
)
def test_diffusion_takes_halves_unless_it_is_over_at_once(ranks, grid, halves):
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1]] * 2},
        equation={"diffusion": "2 + sin(x*y)", "source": 1},
        discretization=grid,
    )
    assert (plan(problem, ranks).as_dict()["slabs"] == ranks + 1) == halves


def test_a_checkpoint_gets_thin_slabs(waves):
    with slabmpi.Solver(slabmpi.load(waves), checkpoint=waves.with_name("kept")):
        assert len(list(waves.with_name("kept").glob("blocks-*"))) >= 3


def test_halves_that_do_not_fit_are_not_taken(waves):
    problem = slabmpi.load(waves)
    halves = plan(problem, 1)
    tight = plan(problem, 1, memory=halves.bytes)
    assert halves.as_dict()["slabs"] == 2
    assert tight.as_dict()["slabs"] >= 4 and tight.bytes < halves.bytes


@pytest.mark.parametrize(("spoiled", "kinds"), [(None, 6), (0, 6), (5, 6), (slice(None), 1)])
def test_one_sum_checks_all_sources_and_finds_a_wrong_one(monkeypatch, spoiled, kinds):
    solve, widths = DoubleSlab.solve, []

    def first_one_spoiled(slab, values, *rest):
        solve(slab, values, *rest)
        widths.append(values.shape[-1])
        if len(widths) == 1 and spoiled is not None:
            values[slab.solver.layout.centre.sites, :, spoiled] *= 1 + 1e-6
        return slab.centre_of(values)

    waves = [f"1e{30 * k - 60}*cos({k % kinds}*x + sqrt(49 - {k % kinds}^2)*y)" for k in range(6)]
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"wavenumber": 7, "exact": waves},
        boundary={"default": {"dirichlet": waves}},
        discretization={"cells": [4, 4], "order": 14, "slabs": 2},
    )
    monkeypatch.setattr(DoubleSlab, "solve", first_one_spoiled)
    with slabmpi.Solver(problem) as solver:
        report = solver.solve().report
    assert report["error"]["relative_l2"] < 1e-10 and 0 < report["residual"] < 1e-9
    assert widths[:2] == [6, 1] and (widths.count(6) > 2) == (spoiled is not None)
