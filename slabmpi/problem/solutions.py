"""Recognizing an earlier solution where a field is expected.

Evaluating one takes the later layers, so its field is registered by name, as the schemes are.
"""

from pathlib import Path
from pkgutil import resolve_name
from typing import Any

FIELDS = "slabmpi.solution.field"  # has `hold` and `read_field`
FORMAT = "slabmpi solution"  # the attribute that marks a solution file
SOLUTION_KEYS = ("file", "solution", "time", "source", "missing")


def is_solution(value: Any) -> bool:
    return hasattr(type(value), "nodal")


def hold(key: str, solution: Any) -> Any:
    """What a problem keeps of a Solution. Collective, unless that was read from a file."""
    return resolve_name(FIELDS).hold(key, solution)


def read_solution(*arguments: Any) -> Any:
    """The field of an entry that is or names a solution."""
    return resolve_name(FIELDS).read_field(*arguments)


def names_solution(entry: dict[str, Any], path: Path) -> bool:
    """Whether an entry means the solution in a file, and not one of its datasets as samples."""
    if "dataset" in entry and (
        entry["dataset"] != "u" or entry.keys() - {"dataset", *SOLUTION_KEYS}
    ):
        return False
    try:
        with path.open("rb") as stream:
            if stream.read(4) != b"\x89HDF":
                return False
            import h5py

            with h5py.File(stream, "r") as file:
                return file.attrs.get("format") in (FORMAT, FORMAT.encode())
    except Exception:  # whichever reader comes next names the damage
        return not entry.keys().isdisjoint(("time", "source"))
