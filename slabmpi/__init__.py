"""An MPI slab solver for scalar elliptic PDEs in two and three dimensions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slabmpi.errors import InputError, SlabError, SolveError, Stopped

if TYPE_CHECKING:
    from slabmpi.problem import Problem, load
    from slabmpi.solution import Solution, read
    from slabmpi.solver import Solver

__all__ = [
    "InputError",
    "Problem",
    "SlabError",
    "Solution",
    "SolveError",
    "Solver",
    "Stopped",
    "load",
    "read",
]

# Imported on first use, so that commands such as --help start at once.
_HOMES = {
    "Problem": "problem",
    "load": "problem",
    "Solution": "solution",
    "read": "solution",
    "Solver": "solver",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("slabmpi")
    if name not in _HOMES:
        raise AttributeError(f"module 'slabmpi' has no attribute {name!r}")
    return getattr(import_module(f"slabmpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
