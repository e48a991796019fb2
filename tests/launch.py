"""Real mpiexec jobs for the tests: `from tests.launch import mpirun`."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)])

OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # These two only save time: no search for network cards, no grace period for failed jobs.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}


def environment(**extra):
    """The environment of a child process, in which this checkout imports from any directory."""
    # os.environ lacks what a started MPI library adds behind its back, which breaks mpiexec.
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    defaults = {**OPEN_MPI_SETTINGS, "OPENBLAS_NUM_THREADS": "1"}
    return {**defaults, **os.environ, "PYTHONPATH": path, "PATH": PATH, **extra}


def mpiexec():
    return shutil.which("mpiexec", path=PATH)


@cache
def _missing():
    if mpiexec() is None:
        return "mpiexec is not on PATH"
    check = (
        "import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI, petsc4py.lib;"
        "petsc4py.lib.ImportPETSc()"
    )
    result = python("-c", check)
    return result.stderr.strip().splitlines()[-1] if result.returncode else None


def require_mpi():
    """Skip the test without MPI and PETSc; in CI, fail it."""
    if reason := _missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs MPI and PETSc: {reason}")


def mpirun(ranks, *python_arguments, timeout=60, cwd=None, env=None):
    """Run `mpiexec -n RANKS python ARGUMENTS` to its end, with `env` added to the environment."""
    return finish(start(ranks, *python_arguments, cwd=cwd, env=env), timeout)


def python(*arguments, timeout=60, cwd=None, env=None):
    """Like `mpirun`, for one process without a launcher."""
    return finish(_spawn([sys.executable, *arguments], cwd, env), timeout)


def start(ranks, *python_arguments, cwd=None, env=None):
    """Start a job, for a test that signals it; `finish` waits for it."""
    require_mpi()
    return _spawn([mpiexec(), "-n", ranks, sys.executable, *python_arguments], cwd, env)


def finish(process, timeout=60):
    """The CompletedProcess of a started job. One that hangs is killed and fails the test."""
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        output, errors = _kill(process)
        pytest.fail(f"no end after {timeout} s: {process.args}\n{output}\n{errors}")
    except BaseException:
        print(*_kill(process))
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def _spawn(command, cwd, env):
    return subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def _kill(process):
    # Ranks may have process groups of their own: SIGTERM first lets mpiexec take them along.
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=5)
    return "", ""
