import tracemalloc
from importlib import import_module

import numpy as np
import pytest

import slabmpi
from slabmpi.parallel import resources
from slabmpi.planning import plan
from slabmpi.policy.strategy import Begun
from tests.problems import solve_example

GIB = 2**30


def cube(cells, *settings):
    return slabmpi.load("poisson", [f"discretization.cells={[cells] * 3}", *settings])


def test_the_papers_largest_problems_are_planned_without_allocating():
    torus = slabmpi.load("torus", ["discretization.cells=[64,16,16]", "discretization.order=12"])
    tracemalloc.start()
    plans = [
        plan(problem, 16).as_dict() for problem in (cube(512, "discretization.slabs=16"), torus)
    ]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**24
    assert (plans[0]["unknowns"], plans[0]["interface_unknowns"]) == (511**3, 15 * 511**2)
    assert plans[1]["interface_unknowns"] == 16 * 160**2
    assert all(found["bytes_per_rank"]["peak"] > 20 * GIB for found in plans)


@pytest.mark.parametrize("ranks", [2, 3, 5, 16])
def test_auto_gives_every_rank_the_same_work(ranks):
    slabs = plan(cube(96, "discretization.slabs=auto"), ranks).as_dict()["slabs"]
    assert (slabs - 1) % ranks == 0


@pytest.mark.parametrize("slabs", [2, 5, 30, 40])
@pytest.mark.parametrize("exclude", ["x > 0.5", "x < 0.5"])
def test_slabs_are_wider_where_cells_are_removed(slabs, exclude):
    problem = cube(40, f"discretization.slabs={slabs}", f"domain.exclude={exclude}")
    cuts = plan(problem, 2).strategy.partition.cuts
    widths = np.diff(cuts)[:: 1 if ">" in exclude else -1]
    assert (cuts[0], cuts[-1], len(widths)) == (0, 40, slabs)
    assert widths.min() >= 1
    if slabs < 10:
        assert widths[-1] > 2 * widths[0]


@pytest.mark.parametrize(("settings", "shift"), [(["boundary.default={neumann=0}"], 0), ([], 1.0)])
def test_singular_and_shifted_problems_keep_the_factors_of_their_cells(settings, shift):
    def factors(settings, shift):
        spectral = [
            "discretization.method=mixed",
            "discretization.slabs=4",
            "discretization.order=7",
            "equation.diffusion=1+x",
        ]
        found = plan(cube(4, *spectral, *settings), 1, begun=Begun((0, 1, 2, 3, 4), shift, False))
        return found.as_dict()["bytes_per_rank"]["factors"]

    assert factors(settings, shift) - factors([], 0) >= 4**3 * (5**3 / 2) ** 2 * 8  # black nodes


def test_factors_are_kept_only_if_they_fit():
    problem = cube(256, "discretization.slabs=16", "solver.rank=64")
    roomy = plan(problem, 1, memory=1000 * GIB)
    tight = plan(problem, 1, memory=roomy.bytes)
    assert (roomy.strategy.keep, tight.strategy.keep) == (True, False)
    assert tight.bytes < roomy.bytes / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            ["discretization.cells=[128,128,128]", "solver.factors=keep"],
            'factors = "drop".*slabs.*ranks',
        ),
        (
            ["discretization.cells=[128,128,128]", "solver.method=direct"],
            "too large for the direct",
        ),
        (["solver.factors=drop", "solver.operator=matrix-free"], "nothing .* to apply"),
    ],
)
def test_a_run_that_cannot_work_is_refused(settings, message, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    with pytest.raises(slabmpi.InputError, match=message):
        solve_example("poisson", *settings)


def test_the_limits_of_slurm_and_cgroups_count(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert resources.memory_per_rank(4) == 200 * 2**20

    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "cgroup")
    (tmp_path / "cgroup").write_text("0::/job/task_0\n")
    (tmp_path / "job/task_0").mkdir(parents=True)
    (tmp_path / "job/task_0/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("400000000\n")
    assert resources.memory_per_rank(4) == 100_000_000
    (tmp_path / "job/task_0/memory.max").write_text("90000000\n")
    assert resources.memory_per_rank(4) == 90_000_000


@pytest.mark.parametrize("name", ["seismic", "waveguide", "salt", "poisson", "torus", "channel"])
@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_giving_up_on_more_slabs_misses_no_better_plan(monkeypatch, name, ranks):
    found = plan(slabmpi.load(name), ranks, 4 * GIB).strategy
    monkeypatch.setattr(import_module("slabmpi.planning.plan"), "HOPELESS", np.inf)
    assert found == plan(slabmpi.load(name), ranks, 4 * GIB).strategy
