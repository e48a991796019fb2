"""`doctor`: which MPI, PETSc and BLAS are in use, and whether they fit together."""

import importlib
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path

import slabmpi
from slabmpi.errors import InputError
from slabmpi.parallel import runtime
from slabmpi.parallel.launch import INSTALL, check_launch, launched, mpi_library

PACKAGES = ("numpy", "scipy", "h5py", "matplotlib")
READERS = ("segyio", "tifffile", "imagecodecs", "pillow")  # the extra `formats`
TRIAL_SECONDS = 30
TRIAL = (
    f"import mpi4py; mpi4py.rc.thread_level = {runtime.THREAD_LEVEL!r}; "
    "from mpi4py import MPI; print('[ranks=%d]' % MPI.COMM_WORLD.size)"
)


class Findings:
    """Lines are printed as they come, so that a library that crashes is the one after the last."""

    def __init__(self, silent: bool) -> None:
        self.silent = silent
        self.faults: list[str] = []
        self.advice: list[str] = []

    def show(self, subject: str, text: str) -> None:
        if not self.silent:
            print(f"{subject:<10}{text}", flush=True)


def doctor() -> None:
    """Print the findings; raise InputError if a run would go wrong. Collective."""
    launch = launched()
    findings = Findings(silent=launch is not None and launch.rank > 0)
    findings.show("slabmpi", f"{slabmpi.__version__} in {Path(slabmpi.__file__).parent}")
    findings.show("Python", f"{platform.python_version()} at {sys.executable}")
    findings.show("packages", ", ".join(_packages(PACKAGES)))
    findings.show("readers", ", ".join(_packages(READERS)))
    _examine_blas(findings)
    _examine_kernels(findings)
    _examine_mpi(findings)
    _examine_petsc(findings)
    if launch is not None:
        findings.show("launcher", f"{launch.launcher}, {launch.size or 'unknown number of'} copies")
        check_launch()
    elif runtime.mpi() is not None:
        _try_launcher(findings)
    for advice in findings.advice:
        findings.show("note", advice)
    if findings.faults:
        raise InputError("\n".join(findings.faults))
    findings.show(
        "verdict", "usable, but see the notes" if findings.advice else "all fits together"
    )


def _packages(names: Iterable[str]) -> Iterator[str]:
    for name in names:
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"no {name}"


def _examine_blas(findings: Findings) -> None:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS)
    from threadpoolctl import threadpool_info

    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    for library in libraries:
        findings.show("BLAS", "{internal_api} {version} at {filepath}".format(**library))
    if not libraries:
        findings.show("BLAS", "none of OpenBLAS, MKL, BLIS and FlexiBLAS")
        findings.advice.append(
            "An untuned BLAS is many times slower. NumPy and SciPy from PyPI bring OpenBLAS."
        )


def _examine_kernels(findings: Findings) -> None:
    from slabmpi.kernels import are_built

    findings.show("kernels", "compiled" if are_built() else "not compiled")
    if not are_built():
        findings.advice.append(
            "Solves are slower without the kernels. Install a C compiler, and then run: "
            f"{sys.executable} {Path(slabmpi.__file__).parent / 'kernels' / 'build.py'}"
        )


def _examine_mpi(findings: Findings) -> None:
    mpi = runtime.mpi()
    if mpi is None:
        findings.show("MPI", f"not available: {_why_not('mpi4py.MPI')}")
        return
    version = sys.modules["mpi4py"].__version__
    findings.show("MPI", f"{mpi_library()} through mpi4py {version}, size {mpi.COMM_WORLD.size}")


def _examine_petsc(findings: Findings) -> None:
    petsc = runtime.petsc()
    if petsc is None:
        reason = _why_not("petsc4py.PETSc") if runtime.mpi() else "it needs MPI"
        findings.show("PETSc", f"not available: {reason}")
        findings.advice.append(
            f"Only one process can solve, with SciPy's Krylov solvers. For more: {INSTALL}."
        )
        if sys.modules.get("petsc4py") is None:
            for build in sorted(Path("/usr/lib/petscdir").glob("*/*-real"))[-1:]:
                findings.advice.append(f"Debian's petsc4py is found through PETSC_DIR={build}.")
        return
    import numpy as np

    version = ".".join(map(str, petsc.Sys.getVersion()))
    scalar, index = np.dtype(petsc.ScalarType), np.dtype(petsc.IntType)
    findings.show("PETSc", f"{version}, {scalar} numbers, {index} indices, at {petsc.__file__}")
    if np.finfo(scalar).bits < 64:
        findings.faults.append("PETSc is built in single precision. Use a double-precision build.")
    if len(libraries := loaded_mpi_libraries()) > 1:
        findings.faults.append(
            f"two MPI libraries are loaded at once: {' and '.join(libraries)}. Build mpi4py and "
            "petsc4py against the same one, or let scripts/setup do it."
        )


def loaded_mpi_libraries() -> list[str]:
    """The distinct MPI libraries in this process, where the system lists them."""
    maps = Path("/proc/self/maps")
    text = maps.read_text(errors="replace") if maps.exists() else ""
    return sorted(set(re.findall(r"(/\S*/libmpi(?:ch)?\.so\S*)$", text, re.MULTILINE)))


def _why_not(module: str) -> str:
    try:
        importlib.import_module(module)
    except Exception as error:
        return " ".join(str(error).split())
    return "it failed to start"


def _try_launcher(findings: Findings) -> None:

    mpiexec = shutil.which("mpiexec")
    if mpiexec is None:
        findings.show("launcher", "no mpiexec on PATH")
        findings.advice.append("Check your launcher with, say, `srun -n 2 slabmpi doctor`.")
        return
    # os.environ is free of what starting MPI has added to this process's real environment.
    with subprocess.Popen(
        [mpiexec, "-n", "2", sys.executable, "-c", TRIAL],
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as trial:
        try:
            output = trial.communicate(timeout=TRIAL_SECONDS)[0]
        except subprocess.TimeoutExpired:
            trial.terminate()
            output = f"no end after {TRIAL_SECONDS} seconds"
    sizes = re.findall(r"\[ranks=(\d+)\]", output)
    if sizes == ["2", "2"]:
        findings.show("launcher", f"{mpiexec} starts two ranks that see each other")
    elif sizes == ["1", "1"]:
        findings.show("launcher", f"{mpiexec} starts two copies that each think they are alone")
        findings.faults.append(
            f"{mpiexec} does not belong to {mpi_library()}. Put that library's mpiexec first on "
            "PATH, or build mpi4py and petsc4py against the launcher's library."
        )
    else:
        findings.show("launcher", f"{mpiexec} does not start two ranks here")
        said = " ".join(word for word in output.split() if word.strip("-"))[:300]
        findings.advice.append(
            f"mpiexec said: {said}\nscripts/run and the environment of scripts/setup allow "
            "running as root and on more ranks than cores."
        )
