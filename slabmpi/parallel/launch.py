"""What the launcher says about this process, and whether MPI agrees.

A launcher of one MPI library can start programs linked to another. Each copy then believes
that it is alone, solves the whole problem, and overwrites the others' output.
"""

import os
from dataclasses import dataclass

from slabmpi.errors import InputError
from slabmpi.parallel import runtime

INDEPENDENT = "SLABMPI_INDEPENDENT"

INSTALL = (
    "Run scripts/setup in a checkout, load your site's mpi4py and petsc4py, or "
    "`pip install 'slabmpi[petsc]'`"
)

# Innermost first: mpiexec inside an allocation starts its daemons with srun, and its ranks
# inherit that step's variables. SLURM_NTASKS is no use: sbatch sets it for a serial script too.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


@dataclass(frozen=True)
class Launch:
    """One of the copies that a launcher started. PMIx does not tell their number."""

    launcher: str
    rank: int
    size: int | None

    @property
    def several(self) -> bool:
        return self.rank > 0 or (self.size or 1) > 1


def independent() -> bool:
    """Whether the user has declared that each copy is a job of its own."""
    return os.environ.get(INDEPENDENT, "").lower() not in ("", "0", "no", "false")


def launched() -> Launch | None:
    """This process as its launcher sees it, without starting MPI; None if it is on its own."""
    if independent():
        return None
    for launcher, rank_variable, size_variable in _LAUNCHERS:
        rank, size = _number(rank_variable), _number(size_variable)
        if rank is not None and size is not None:
            typed = not launcher.endswith("mpiexec") and rank == 0 and _in_slurm_terminal()
            return None if typed else Launch(launcher, rank, size)
    rank = _number("PMIX_RANK")
    return None if rank is None else Launch("a PMIx launcher", rank, None)


def check_launch() -> None:
    """Raise InputError if several copies were started but cannot work together. Collective."""
    launch = launched()
    if launch is None or not launch.several:
        return
    started = f"{launch.launcher} started {launch.size or 'several'} copies of slabmpi"
    mpi = runtime.mpi()
    if mpi is None:
        raise InputError(
            f"{started}, but mpi4py or its MPI library does not load. {INSTALL}; "
            "or run one process, which needs neither MPI nor PETSc."
        )
    if mpi.COMM_WORLD.size == 1:
        raise InputError(
            f"{started}, but to {mpi_library()} each is alone: the launcher does not match the "
            "MPI library. Use that library's own mpiexec, or give srun a --mpi=TYPE that it "
            "supports (`srun --mpi=list`); `slabmpi doctor` says more. If the copies are meant "
            f"to be separate jobs, set {INDEPENDENT}=1."
        )
    if runtime.petsc() is None:
        raise InputError(
            f"{started}, but petsc4py does not import, and more than one rank needs PETSc. "
            f"{INSTALL}; or run one process. `slabmpi doctor` says more."
        )


def mpi_library() -> str:
    """The name and version of the MPI library behind mpi4py."""
    name, version = runtime.mpi().get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _in_slurm_terminal() -> bool:
    """The shell of `srun --pty` is task 0 of a step; what is typed there runs just once."""
    return "SLURM_PTY_PORT" in os.environ and _number("SLURM_TASK_PID") != os.getpid()
