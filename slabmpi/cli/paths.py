"""A slip of the hand on the command line must not cost the user a file."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from slabmpi.errors import InputError
from slabmpi.io.atomic import FilePath
from slabmpi.problem import Problem


def refuse_overwriting(
    outputs: Mapping[str, FilePath], source: str, problem: Problem | None = None
) -> None:
    """Refuse an output, named by its option, that is another one, `source` or a problem's file."""
    taken: list[tuple[str, FilePath]] = []
    if os.path.isfile(source := os.path.expanduser(source)):
        taken.append(("the input file", source))
    if problem:
        read: list[FilePath] = [*_files(problem.resolved()), *problem.point_files]
        taken += [("a file that the problem reads", path) for path in read]
    for name, path in outputs.items():
        for owner, other in taken:
            if _same(path, other):
                raise InputError(f"{name} '{path}' is also {owner}; choose another path")
        taken.append((f"the path of {name}", path))


def _same(first: FilePath, second: FilePath) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _files(entry: Any) -> Iterator[str]:
    if isinstance(entry, dict):
        if isinstance(entry.get("file"), str):
            yield entry["file"]
        if isinstance(entry.get("python"), str):
            yield entry["python"].rpartition(":")[0]
        entry = list(entry.values())
    if isinstance(entry, list):
        for item in entry:
            yield from _files(item)
