"""From an entry of a problem to its field."""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from slabmpi.problem.entries import mistake, show, suggestion, table
from slabmpi.problem.fields import ExpressionField, Field, UnavailableField
from slabmpi.problem.functions import FunctionField, run_module
from slabmpi.problem.parameters import Parameters, is_expression, spelled
from slabmpi.problem.points import Bounds
from slabmpi.problem.sampling import SAMPLE_KEYS, read_sampled
from slabmpi.problem.solutions import SOLUTION_KEYS, names_solution, read_solution

MAX_RIGHT_HAND_SIDES = 100_000

FIELD_KEYS = (*SAMPLE_KEYS, "python", "solution")
SOURCE_KINDS = ("point", "sum", "each_point")

_Made = TypeVar("_Made")
_ORIGINS = ("file", "array", "solution", "python", "callable")
_FORMS = (
    'a number, an expression in quotes, { file = "..." }, { array = ... } '
    'or { python = "model.py:function" }'
)


def is_field_table(value: Any) -> bool:
    return isinstance(value, dict) and not value.keys().isdisjoint(_ORIGINS)


def refuse_source(key: str, value: Any) -> None:
    """Refuse, where a field is expected, what only a source can be."""
    for kind in SOURCE_KINDS:
        if isinstance(value, dict) and kind in value:
            raise mistake(key, value, f"{kind} is only for equation.source; here give {_FORMS}")


def members(key: str, value: Any) -> dict[str, Any]:
    """The entries of a list of right-hand sides, or the only one, by key."""
    if not isinstance(value, list):
        return {key: value}
    if not 0 < len(value) <= MAX_RIGHT_HAND_SIDES:
        raise mistake(key, value, f"expected one field, or 1 to {MAX_RIGHT_HAND_SIDES} of them")
    return {f"{key}[{index}]": item for index, item in enumerate(value)}


class FieldReader:
    """Makes the fields of one problem. Paths start from `folder`; without one, nothing is opened.

    `timed` says whether the problem has a [time] section. `point_files` collects the files
    of points that were read, by key.
    """

    def __init__(
        self,
        parameters: Parameters,
        bounds: Bounds,
        cells: Sequence[int],
        timed: bool,
        folder: Path | None,
    ) -> None:
        self.parameters = parameters
        self.bounds = bounds
        self.dimension = len(bounds)
        self.folder = folder
        self._cells = cells
        self.timed = timed
        self._modules: dict[Path, dict[str, Any]] = {}
        self._made: dict[str, tuple[Any, Any]] = {}
        self.point_files: dict[str, Path] = {}
        self.external: dict[str, Field] = {}
        for name in parameters.external:
            self.external[name] = self._make(f"parameters.{name}", parameters.given[name])

    def fork(self) -> "FieldReader":
        """A reader that reuses the fields made so far for the entries that are unchanged."""
        other = copy.copy(self)
        other._made = dict(self._made)
        other.point_files = dict(self.point_files)
        return other

    def once(self, key: str, value: Any, make: Callable[[], _Made]) -> _Made:
        """What `make` returns, which is kept for as long as the key has this very value."""
        if key not in self._made or self._made[key][0] is not value:
            self._made[key] = (value, make())
        made: _Made = self._made[key][1]
        return made

    def field(self, key: str, value: Any, may_use_time: bool = False) -> Field:
        field = self.once(key, value, lambda: self._make(key, value))
        if field.uses_time and not self.timed:
            raise mistake(key, value, "uses t, but the problem has no [time] section; add one")
        if field.uses_time and not may_use_time:
            allowed = "source, convection, exact, initial and boundary values"
            raise mistake(key, value, f"uses t, but only {allowed} may change with time")
        return field

    def data(self, key: str, value: Any) -> tuple[Field, ...]:
        """A field or a list of fields, which may use the time."""
        return tuple(self.field(*item, may_use_time=True) for item in members(key, value).items())

    def _make(self, key: str, value: Any) -> Field:
        if is_expression(value):
            root = self.parameters.graph(key, value)
            if root.value is not None and not np.isfinite(root.value):
                raise mistake(key, value, f"comes out as {root.value}; expected a finite number")
            return ExpressionField(key, spelled(value), root, self.external)
        refuse_source(key, value)
        if isinstance(value, dict) and value.keys() & _ORIGINS[:3] and self.folder is not None:
            return self._from_data(key, value)
        if callable(value) or is_field_table(value):
            return self.function(key, value)
        if isinstance(value, dict):
            table(key, value, FIELD_KEYS)
        raise mistake(key, value, f"expected a field: {_FORMS}")

    def function(self, key: str, value: Any, component: int | None = None) -> Field:
        """The field of a callable or of { python = ... }, or one component of what it returns."""
        if self.folder is None:
            return UnavailableField(key, value)
        if callable(value):
            function = value
            definition = {"callable": str(getattr(value, "__name__", type(value).__name__))}
        elif "callable" in value:
            raise mistake(key, value, "stands for a function that was not saved; pass it again")
        else:
            function, definition = self._import(key, table(key, value, ("python",)))
        return FunctionField(key, definition, function, self.dimension, self.timed, component)

    def _import(self, key: str, value: dict[str, Any]) -> tuple[Any, dict[str, str]]:
        file, _, name = str(value.get("python")).rpartition(":")
        name = name.strip()
        if not file or not name.isidentifier():
            raise mistake(key, value, 'expected a file and a function: "model.py:function"')
        path = self.path(f"{key}.python", file)
        if path not in self._modules:
            self._modules[path] = run_module(key, value, path)
        functions = {word: item for word, item in self._modules[path].items() if callable(item)}
        if name not in functions:
            advice = suggestion(name, functions) if functions else "define it there"
            raise mistake(key, value, f"{path.name} has no function {name}; {advice}")
        return functions[name], {"python": f"{path}:{name}"}

    def path(self, key: str, name: Any) -> Path:
        """The file with this name, which must exist."""
        if not isinstance(name, str) or not name.strip():
            raise mistake(key, name, "expected the name of a file, in quotes")
        if self.folder is None:
            raise mistake(key, name, "a saved problem may not name a file here; solve it again")
        for spelling in (name, name.strip().replace("\\", "/")):
            if "\0" not in name and os.path.isfile(self.folder / os.path.expanduser(spelling)):
                return self.folder / os.path.expanduser(spelling)
        raise mistake(key, name, f"no such file; paths start from {show(str(self.folder))}")

    def _from_data(self, key: str, value: dict[str, Any]) -> Field:
        origins = [name for name in _ORIGINS if name in value]
        if len(origins) > 1:
            raise mistake(key, value, f"has both {origins[0]} and {origins[1]}; keep one")
        path = self.path(f"{key}.file", value["file"]) if "file" in value else None
        if "solution" in value or (path and names_solution(value, path)):
            table(key, value, (*SOLUTION_KEYS, *["dataset"] * bool(path)), "key for a solution")
            return read_solution(key, value, path, self.parameters, self.dimension)
        table(key, value, SAMPLE_KEYS)
        return read_sampled(key, value, path, self.parameters, self.bounds, self._cells)


def is_list(fields: tuple[Field, ...]) -> bool:
    """Whether these data were given as a list: then their keys end in an index."""
    return fields[0].key.endswith("]")


def each(fields: tuple[Field, ...], count: int) -> tuple[Field, ...]:
    """One field for each right-hand side."""
    return fields if is_list(fields) else fields * count


def definition(fields: Any) -> Any:
    """The entry that gives a field, or nested tuples of fields, again."""
    return [definition(item) for item in fields] if isinstance(fields, tuple) else fields.definition


def data_definition(fields: tuple[Field, ...]) -> Any:
    return definition(fields if is_list(fields) else fields[0])
