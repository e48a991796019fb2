"""`doctor`, and the launcher check that every solve makes."""

import os

import pytest

from slabmpi.parallel.launch import launched
from tests.launch import mpirun, python, require_mpi

STEP = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
WITHOUT = "import sys; sys.modules['{}'] = None; from slabmpi.cli import main; exit(main())"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "3"}, (2, 3)),
        ({"PMI_RANK": "0", "PMI_SIZE": "2"}, (0, 2)),
        ({"PMIX_RANK": "5"}, (5, None)),
        (STEP, (0, 4)),
        ({**STEP, "OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "1"}, (0, 1)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "64"}, None),  # a line of a batch script
        ({**STEP, "SLURM_PTY_PORT": "1", "SLURM_TASK_PID": "0"}, None),  # typed under srun --pty
        ({**STEP, "SLURM_PTY_PORT": "1", "SLURM_TASK_PID": str(os.getpid())}, (0, 4)),
        ({**STEP, "SLABMPI_INDEPENDENT": "1"}, None),
        ({**STEP, "SLABMPI_INDEPENDENT": "0"}, (0, 4)),
        ({"PMI_RANK": "", "PMI_SIZE": "many"}, None),
    ],
)
def test_what_the_launchers_variables_say(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    launch = launched()
    assert (launch and (launch.rank, launch.size)) == expected


def test_copies_that_think_they_are_alone_touch_no_output(tmp_path):
    require_mpi()
    (tmp_path / ".u.h5.0123abcd.part").touch()
    result = python("-m", "slabmpi", "solve", "poisson", "--output", "u.h5", cwd=tmp_path, env=STEP)
    assert result.returncode == 2
    assert "srun started 4 copies" in result.stderr and "does not match" in result.stderr
    assert os.listdir(tmp_path) == [".u.h5.0123abcd.part"]


@pytest.mark.parametrize("package", ["mpi4py", "petsc4py"])
def test_more_ranks_without_the_stack_say_what_to_install(package):
    result = mpirun(2, "-c", WITHOUT.format(package))
    assert result.returncode == 2
    assert result.stderr.count(f"but {package}") == result.stderr.count("slabmpi[petsc]") == 1


def test_doctor_tries_the_launcher():
    require_mpi()
    result = python("-m", "slabmpi", "doctor")
    assert result.returncode == 0, result.stderr
    assert "two ranks that see each other" in result.stdout
    assert {"MPI", "PETSc", "BLAS"} <= {line.split()[0] for line in result.stdout.splitlines()}


def test_doctor_finds_a_launcher_of_another_library(tmp_path):
    require_mpi()
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    result = python("-m", "slabmpi", "doctor", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert result.returncode == 2
    assert f"{tmp_path}/mpiexec does not belong to" in result.stderr


def test_doctor_without_mpi_says_what_works():
    result = python("-c", WITHOUT.format("mpi4py"), "doctor")
    assert result.returncode == 0, result.stderr
    assert "Only one process can solve" in result.stdout
