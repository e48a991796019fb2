"""Problem files and the built-in examples."""

import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from slabmpi.errors import InputError
from slabmpi.problem.document import parse_toml
from slabmpi.problem.entries import show, suggestion
from slabmpi.problem.problem import Problem, build
from slabmpi.problem.text import read_text

MAX_PROBLEM_MEBIBYTES = 1

_EXAMPLES = resources.files("slabmpi") / "examples"


def load(source: str | Path, overrides: Sequence[str] = ()) -> Problem:
    """The problem in a TOML file, or a built-in example, with "section.key=value" overrides."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a problem file or the name of an example, not {show(source)}")
    path, name = Path(os.path.expanduser(source)), str(source).lower()
    if os.path.exists(path) and not os.path.isdir(path):
        sections = parse_toml(read_text(path, MAX_PROBLEM_MEBIBYTES), str(path))
        return build(sections, path.stem, path.absolute().parent, overrides)
    if name in example_names():
        return build(parse_toml(example_text(name), name), name, Path.cwd(), overrides)
    nearby = sorted(map(str, path.parent.glob("*.toml"))) if os.path.isdir(path.parent) else []
    advice = suggestion(str(source), [*example_names(), *nearby])
    raise InputError(f"{show(str(source))} is neither a problem file nor an example; {advice}")


def example_names() -> list[str]:
    names = (entry.name for entry in _EXAMPLES.iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def example_text(name: str) -> str:
    """The example as a commented problem file."""
    if name.lower() not in example_names():
        raise InputError(f"there is no example {show(name)}; {suggestion(name, example_names())}")
    return (_EXAMPLES / f"{name.lower()}.toml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """What the example is, in one line."""
    return example_text(name).partition("\n")[0].removeprefix("# ")
