"""A problem as nested tables: its sections and keys, the TOML text, and overrides."""

import re
import tomllib
from collections.abc import Sequence
from typing import Any

from slabmpi.errors import InputError
from slabmpi.problem.boundary import KINDS
from slabmpi.problem.entries import (
    MAX_DEPTH,
    canonical,
    label,
    mistake,
    plain,
    show,
    suggestion,
    table,
)
from slabmpi.problem.parameters import find
from slabmpi.problem.reader import SOURCE_KINDS
from slabmpi.problem.settings import SolverSettings

KEYS = {
    "domain": ("bounds", "periodic", "map", "exclude", "coordinates"),
    "equation": (
        "diffusion",
        "convection",
        "reaction",
        "wavenumber",
        "source",
        "exact",
        "capacity",
    ),
    "discretization": ("method", "cells", "order", "slabs", "accuracy"),
    "solver": tuple(SolverSettings().resolved()),
    "time": ("initial", "end", "step", "scheme", "write_every", "write_at"),
    "output": ("probes",),
}
SECTIONS = ("parameters", "boundary", *KEYS)

_EXCLUSIVE = (*KINDS, *SOURCE_KINDS, "file", "array", "python")  # a table has only one of these
# tomllib takes quadratic time and memory over the parts of a dotted key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*')[ \t]*){64}""")
_ADVICE = (
    ("\ufffd", "it has a character in an unknown encoding; save the file as UTF-8"),
    ("[\u2018\u2019\u201c\u201d\u201e]", 'replace the typographic quotes with plain ones, "'),
    ("[\u2212\u2010-\u2014]", "replace the typographic minus with a plain one, -"),
    ("[\u00a0\u2000-\u200b\u202f\u3000]", "replace the special space with a plain one"),
    (r"\\", "write paths with /"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, as in 0.5"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "put digits on both sides of a decimal point, as in 0.5 or 1.0"),
    (r"\{[^}]*$", "keep a table in braces on one line"),
    (r"^[^=\[]*$", "write key = value, and start a comment with #"),
    ("=", "put words and expressions in quotes, and close all quotes and brackets"),
    ("", "write a section as [name]"),
)


def check_keys(sections: dict[str, Any]) -> None:
    for name, section in sections.items():
        if name not in SECTIONS:
            advice = _home(name) or suggestion(name, SECTIONS)
            raise mistake(label(name), section, f"unknown section; {advice}")
        if name in KEYS:
            for key in section if isinstance(section, dict) else ():
                if key not in KEYS[name] and _home(key):
                    raise mistake(f"{name}.{key}", section[key], f"unknown key; {_home(key)}")
            table(name, section, KEYS[name])


def _home(key: str) -> str:
    homes = [f"{name}.{key}" for name, keys in KEYS.items() if key in keys]
    return f"did you mean {' or '.join(homes)}?" if homes else ""


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    try:
        if not _ENDLESS_KEY.search(text):
            return dict(plain(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        reason, _, position = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        match = re.match(r"line (\d+)", position)
        number = min(int(match[1]), len(lines)) if match else len(lines)
        line = lines[number - 1]
        code = line.partition("#")[0][:1000]
        advice = next(advice for pattern, advice in _ADVICE if re.search(pattern, code))
        if re.search("overwrite|twice|Duplicate|redefine|mutate", reason):
            advice = "give each key and each section once"
        shown = show(line.strip()).replace('\\"', '"')[1:-1]
        raise InputError(
            f"{origin}, line {number}, is not valid TOML ({reason[:100]}): `{shown}`; {advice}"
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{origin} has a number with thousands of digits; shorten it") from None
    except RecursionError:
        pass
    raise InputError(f"{origin} is nested more than {MAX_DEPTH} deep; remove the extra levels")


def overridden(sections: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of the sections with each "section.key=value" applied in turn."""
    sections = plain(sections)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = str(override).partition("=")
        path = [part.strip() for part in key.split(".")]
        if not (equals and text.strip() and all(path)) or len(path) > MAX_DEPTH:
            raise InputError(
                f"cannot set {show(override)}; write SECTION.KEY=VALUE, as in solver.tolerance=1e-6"
            )
        _assign(sections, path, _value(text, key))
        sections = plain(sections)
    return sections


def _assign(sections: dict[str, Any], path: list[str], value: Any) -> None:
    level, names = sections, [canonical(part) for part in path]
    for depth, name in enumerate(names):
        if depth == 1 and names[0] == "parameters":
            name = find(path[1], level) or path[1]
        elif depth == 1 and names[0] == "boundary" and name not in (*level, "excluded"):
            level[name] = plain(level.get("default"))
        elif depth > 1 and name in _EXCLUSIVE and name not in level:
            level.clear()
        if depth == len(names) - 1:
            level[name] = value
        else:
            if name in ("probes", "each_point"):
                level[name] = _point_file(level.get(name), names[depth + 1])
            if isinstance(level.get(name), list):
                whole = ".".join(names[: depth + 1])
                raise mistake(".".join(path), value, f"{whole} is a list; set it as a whole")
            if not isinstance(level.get(name), dict):
                level[name] = {}
            level = level[name]


def _point_file(points: Any, key: str) -> Any:
    """A list of points or the name of their file, made ready for one of a file's keys."""
    if isinstance(points, str):
        return {"file": points}
    return {} if key == "file" and isinstance(points, list) else points


def _value(text: str, key: str, depth: int = 0) -> Any:
    """A TOML value in which words and expressions need no quotes, since shells remove them."""
    text = text.strip()
    if depth > MAX_DEPTH:
        raise mistake(key, text, f"nested more than {MAX_DEPTH} deep; remove the extra brackets")
    if text[:1] + text[-1:] == "[]":
        return [_value(item, key, depth + 1) for item in _items(text[1:-1])]
    if text[:1] + text[-1:] == "{}":
        level: dict[str, Any] = {}
        for item in _items(text[1:-1]):
            name, equals, rest = item.partition("=")
            *parents, last = (part.strip().strip("\"'") for part in name.split("."))
            inner = level
            for parent in parents:
                inner = inner.setdefault(parent, {}) if isinstance(inner, dict) else inner
            if not equals or not isinstance(inner, dict) or last in inner:
                raise mistake(key, text, "write a table as {key = value, ...}, each key once")
            inner[last] = _value(rest, key, depth + 1)
        return level
    if text[:1] in ("[", "{"):
        raise mistake(key, text, "a bracket is never closed; quote the whole setting for the shell")
    try:
        value = tomllib.loads(f"value = {text}")["value"] if "\n" not in text else text
    except ValueError:
        return text
    return value if isinstance(value, str | int | float) else text


def _items(text: str) -> list[str]:
    """Split at the commas that are outside all brackets and quotes."""
    items, start, depth = [], 0, 0
    for match in re.finditer(r""""(?:[^"\\]|\\.)*+"|'[^']*'|[][(){},]""", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "," and depth == 0:
            items.append(text[start : match.start()])
            start = match.end()
    return [*items, text[start:]] if text[start:].strip() else items
