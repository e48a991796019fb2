"""The fields of a problem, by the names that its file gives them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from slabmpi.errors import InputError
from slabmpi.problem.entries import show, suggestion
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.interpolation import SampledField
from slabmpi.problem.parameters import find
from slabmpi.problem.problem import Problem
from slabmpi.problem.sources import Source

PER_SOURCE = ("equation.source", "equation.exact")  # a field for each right-hand side


class Entry(NamedTuple):
    """The fields under one key: one, the members of a list, or a tensor's entries by rows."""

    key: str
    fields: tuple[Field, ...]


def field_names(problem: Problem) -> list[str]:
    """The shortest name of each entry: without its section, unless two would then be alike."""
    keys = list(_entries(problem))
    short = [key.partition(".")[2] for key in keys]
    return [name if short.count(name) == 1 else key for name, key in zip(short, keys, strict=True)]


def named(problem: Problem, name: str) -> Entry:
    """The entry "speed" or "parameters.speed", or a part of one, such as "diffusion[0][1]"."""
    entries = _entries(problem)
    stem, bracket, index = name.replace(" ", "").partition("[")
    spellings = {key: (key, key.partition(".")[2]) for key in entries}
    meant = find(stem, {spelling for both in spellings.values() for spelling in both})
    keys = [key for key, both in spellings.items() if meant in both]
    if not keys:
        is_unset = stem.rpartition(".")[2] in vars(problem.equation)
        advice = suggestion("" if is_unset else stem, field_names(problem))
        raise InputError(f"the problem has no field {show(name)}; {advice}")
    if len(keys) > 1:
        raise InputError(f"{show(name)} names more than one field; write {' or '.join(keys)}")
    key, fields = keys[0], entries[keys[0]]
    if key.startswith("parameters."):
        fields = (_parameter(problem, key),)
    if not bracket:
        return Entry(key, fields)
    parts = {field.key: field for field in fields}
    if (part := f"{key}[{index}") not in parts:
        raise InputError(f"the problem has no field {show(name)}; {suggestion('', parts)}")
    return Entry(part, (parts[part],))


def arrays_in(field: Field) -> Iterator[Field]:
    """The arrays of samples that a field is made from."""
    if isinstance(field, SampledField):
        yield field
    parts = field.distributed if isinstance(field, Source) else ()
    for part in field.external.values() if isinstance(field, ExpressionField) else parts:
        yield from arrays_in(part)


def _entries(problem: Problem) -> dict[str, tuple[Field, ...]]:
    """By key. Those of the parameters are empty, since they are made only when asked for."""
    entries = {}
    for section in ("equation", "domain", "time"):
        settings = getattr(problem, section)
        for name, value in vars(settings).items() if settings else ():
            if fields := tuple(_flattened(value)):
                entries[f"{section}.{name}"] = fields
    return entries | {f"parameters.{name}": () for name in problem._reader.parameters.given}


def _flattened(value: Any) -> Iterator[Field]:
    if isinstance(value, Field):
        yield value
    for item in value if isinstance(value, tuple) else ():
        yield from _flattened(item)


def _parameter(problem: Problem, key: str) -> Field:
    reader, name = problem._reader, key.partition(".")[2]
    if name in reader.external:
        return reader.external[name]
    return reader.fork().field(key, reader.parameters.given[name], may_use_time=True)
