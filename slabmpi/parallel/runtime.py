"""Starting MPI and PETSc, on first use only, and ending the job."""

import os
import sys
from functools import cache
from types import TracebackType
from typing import Any, NoReturn

from slabmpi.errors import SlabError

# Options for PETSc, such as ["-ksp_monitor"]; read when it starts.
petsc_arguments: list[str] = []


@cache
def mpi() -> Any:
    """The module mpi4py.MPI, started; None without mpi4py or an MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


@cache
def petsc() -> Any:
    """The module petsc4py.PETSc, started; None if it does not import.

    The first call is collective over all processes of the job or, if `start_petsc_alone` came
    before it, over none.
    """
    if mpi() is None:
        return None
    try:
        import petsc4py

        if "petsc4py.PETSc" not in sys.modules:
            petsc4py.init(["slabmpi", "-no_signal_handler", *petsc_arguments], comm=_world[0])
        from petsc4py import PETSc
    except ImportError:
        return None
    return PETSc


_world: list[Any] = [None]


def start_petsc_alone() -> None:
    """Let PETSc start without the other processes, which may never ask for it."""
    _world[0] = mpi().COMM_SELF


@cache
def _copies_key() -> int:
    def free(_comm: Any, _key: int, copies: tuple[Any, Any]) -> None:
        for copy in copies:
            copy.Free()

    return int(mpi().Comm.Create_keyval(delete_fn=free))


def private_copies(comm: Any) -> tuple[Any, Any]:
    """Two duplicates of `comm`, so that our messages never meet the user's. Collective.

    They are made once and live as long as `comm`: closing a solver then needs no message, and
    its solutions stay usable.
    """
    copies = comm.Get_attr(_copies_key())
    if copies is None:
        copies = (comm.Dup(), comm.Dup())
        comm.Set_attr(_copies_key(), copies)
    return copies


def abort(status: int) -> NoReturn:
    """End every rank of the job."""
    sys.stdout.flush()
    sys.stderr.flush()
    mpi().COMM_WORLD.Abort(status)
    os._exit(status)


@cache
def abort_on_uncaught_exception() -> None:
    """Without this, a rank that dies in the user's script leaves the others waiting for ever."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        abort(error.status if isinstance(error, SlabError) else 1)

    sys.excepthook = hook
