"""Whatever happens to one rank, all ranks learn of it, or the job ends."""

import json

import pytest

from tests.launch import ROOT, mpirun

pytestmark = pytest.mark.usefixtures("all_cores")

SCRIPT = """
import os, signal, sys, time
from mpi4py import MPI
import slabmpi, slabmpi.cli
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.interface import coarse, system
from slabmpi.linalg.slab_solver import SlabSolver
from slabmpi.parallel import launch, petsc_engine

def interrupt():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(1)

def fail(*_, **__):
    {failure}

if MPI.COMM_WORLD.rank == 1:
    {victim} = fail
settings = ["discretization.cells=[16,8,8]"]
if {command_line}:
    sys.exit(slabmpi.cli.main(["solve", "poisson", "--set", *settings]))
with slabmpi.Solver(slabmpi.load("poisson", settings)) as solver:
    solution = solver.solve()
    if {victim!r} == "between_calls" and MPI.COMM_WORLD.rank == 1:
        fail()
    solution([[0.5, 0.5, 0.5]])
print("solved")
"""


@pytest.mark.parametrize("command_line", [True, False])
@pytest.mark.slow
def test_without_a_failure_the_script_says_solved(command_line):
    script = SCRIPT.format(victim="unused", failure="pass", command_line=command_line)
    result = mpirun(3, "-c", script, cwd=ROOT, timeout=40)
    assert result.returncode == 0, result.stderr
    assert "solved" in result.stdout


@pytest.mark.parametrize(
    ("victim", "failure", "command_line", "shown"),
    [
        ("SlabSolver.__init__", "raise MemoryError('no room')", True, "no room"),
        ("coarse.BlockTridiagonal", "raise RuntimeError('a bug')", False, "a bug"),
        ("system.System.apply", "interrupt()", True, "KeyboardInterrupt"),
        ("SingleSlab.on_nodes", "raise RuntimeError('a bug')", True, "a bug"),
        # The others are inside PETSc, from where nothing can fetch them.
        ("petsc_engine.PetscEngine._configure", "raise MemoryError('no room')", False, "no room"),
        ("launch.runtime.petsc", "raise ImportError('not on this node')", True, "on this node"),
        ("between_calls", "raise ValueError('mine')", False, "mine"),
    ],
)
@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_job(victim, failure, command_line, shown):
    script = SCRIPT.format(victim=victim, failure=failure, command_line=command_line)
    result = mpirun(3, "-c", script, cwd=ROOT, timeout=40)
    assert result.returncode == 1
    assert shown in result.stderr
    assert "solved" not in result.stdout


def test_bad_input_that_one_rank_sees_is_told_once():
    settings = ["discretization.cells=[16,8,8]", "equation.diffusion=0.95-x"]
    result = mpirun(3, "-m", "slabmpi", "solve", "poisson", *(f"--set={one}" for one in settings))
    assert result.returncode == 2
    assert result.stderr.count("equation.diffusion") == 1
    assert "Traceback" not in result.stderr


def failures(folder, seconds):
    """What each of three ranks caught in failures.py, if the healthy ones take so much longer."""
    result = mpirun(3, "-m", "tests.parallel.failures", seconds, cwd=folder, timeout=200)
    assert result.returncode == 0, result.stderr
    return [json.loads((folder / f"caught-{rank}.json").read_text()) for rank in range(3)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("failures")


@pytest.fixture(scope="module")
def caught(folder):
    return failures(folder, 0)


@pytest.mark.parametrize(
    ("place", "kind", "message"),
    [
        ("long slabs", "SolveError", "no factors"),
        ("messages", "MemoryError", "no room"),
        ("product", "SolveError", "no product"),
        ("between reductions", "RuntimeError", "a bug"),
        ("the same solver", "SlabError", "closed"),
        ("data", "InputError", "equation.source"),
        ("out of step", "InputError", "out of step"),
        ("messages under way", "InputError", "too late"),
    ],
)
def test_every_rank_can_catch_one_ranks_error_and_go_on(caught, place, kind, message):
    for rank, found in enumerate(caught):
        foreign = rank != 1 and kind in ("MemoryError", "RuntimeError")
        assert found[place][0] == ("SlabError" if foreign else kind)
        assert message in found[place][1]
        assert found[f"error after {place}"] < 1e-7


def test_one_ranks_failure_leaves_a_report_and_the_others_slabs(caught, folder):
    for found in caught:
        assert found["long slabs"][2]["failure"] == "no factors"
        assert found["product"][2]["converged"] is False
    assert {"blocks-0-1-2.h5", "blocks-6-7-8.h5"} <= {one.name for one in folder.glob("kept/*")}
    assert [found["slabs begun"] for found in caught] == [1, 1, 1]  # of three each


def test_a_solver_outlives_bad_data_and_a_failed_estimate(caught):
    for found in caught:
        assert found["error after bad data"] < 1e-7
        assert "no second solve" in " ".join(found["estimate"])


@pytest.mark.slow
def test_a_failing_rank_outwaits_a_long_slab(tmp_path):
    assert all(found["long slabs"][1] == "no factors" for found in failures(tmp_path, 6))
