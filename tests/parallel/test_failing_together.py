"""Whatever happens to one rank, the job ends."""

import pytest

from tests.launch import ROOT, mpirun

SCRIPT = """
import os, signal, sys, time
from mpi4py import MPI
import slabmpi, slabmpi.cli
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.interface import coarse, system
from slabmpi.linalg.slab_solver import SlabSolver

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
