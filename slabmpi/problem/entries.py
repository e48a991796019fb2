"""Checks of single entries of a problem, and the one form that all complaints take."""

import difflib
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.held_array import HeldArray
from slabmpi.problem.solutions import hold, is_solution

MAX_DEPTH = 16  # room for sums within sums in a list of sources
MAX_ARRAY = 3_000_000


def show(value: Any) -> str:
    """A value as a problem file would spell it, on one short line."""
    if isinstance(value, dict):
        pairs = (f"{label(key)} = {show(item)}" for key, item in list(value.items())[:9])
        text = "{ " + ", ".join(pairs) + " }"
    elif isinstance(value, list | tuple):
        text = "[" + ", ".join(show(item) for item in value[:30]) + "]"
    elif isinstance(value, str | bool):
        text = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, int) and value.bit_length() > 256:
        text = "a huge number"
    elif callable(value):
        text = f"<function {getattr(value, '__name__', type(value).__name__)}>"
    else:
        text = " ".join(str(value).split())
    # Paths and long expressions are told apart by their ends.
    return text if len(text) <= 100 else f"{text[:55]} ... {text[-40:]}"


def label(name: str) -> str:
    """A key, in quotes unless it is a plain word."""
    return name if re.fullmatch(r"[\w-]{1,60}", name) else show(name)


def mistake(key: str, value: Any, complaint: str) -> InputError:
    return InputError(f"{key} = {show(value)}: {complaint}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else the known words."""
    names = list(known)
    nearest = difflib.get_close_matches(word[:100], names, n=1, cutoff=0.65)
    if nearest:
        return f"did you mean {nearest[0]}?"
    return "choose from " + ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")


def canonical(name: str) -> str:
    """A key without the differences of letter case and hyphens."""
    return name.strip().lower().replace("-", "_")


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """A copy made of dicts, lists and Python scalars, with canonical keys.

    The names of parameters keep their case, because `K` and `k` may both be wanted.
    An `array` of samples stays an array, and is copied only the first time.
    A Solution is gathered from its ranks, so with one this is collective.
    """
    if depth > MAX_DEPTH:
        raise InputError(f"{key}: nested more than {MAX_DEPTH} deep; remove the extra brackets")
    if type(value) in (int, float):  # first, for the sake of long lists of points
        return value
    if isinstance(value, np.ndarray | np.generic):
        if value.size > MAX_ARRAY:
            raise InputError(
                f"{key}: too large an array; give samples as {{ array = ... }}, points in a file"
            )
        value = value.astype(float) if value.dtype.kind == "f" else value
        value = value.tolist()
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.number)):
        return np.dtype(value).str
    if isinstance(value, Mapping):
        copy = {}
        for given, item in value.items():
            name = str(given) if key == "parameters" else canonical(str(given))
            path = f"{key}.{label(name)}" if key else label(name)
            if name in copy:
                raise InputError(f"{path} is given twice, in different spellings; keep one")
            if item is not None and name == "array" and key not in ("", "parameters"):
                # A string is what a saved problem has in the array's place.
                copy[name] = item if isinstance(item, HeldArray | str) else HeldArray(path, item)
            elif name == "solution" and key != "parameters" and is_solution(item):
                copy[name] = hold(path, item)
            elif item is not None:
                copy[name] = plain(item, path, depth + 1)
        return copy
    if is_solution(value):
        return {"solution": hold(key, value)}
    if isinstance(value, list | tuple | range):
        return [plain(item, key, depth + 1) for item in value]
    if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
        raise mistake(key, value, "has a character in an unknown encoding; save the file as UTF-8")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def table(key: str, value: Any, known: Collection[str], noun: str = "key") -> dict[str, Any]:
    """The value, which must be a table with none but the known keys."""
    if not isinstance(value, dict):
        raise mistake(key, value, f"expected a table with keys from {', '.join(known)}")
    for name, item in value.items():
        if name not in known:
            complaint = f"unknown {noun}; {suggestion(name, known)}"
            raise mistake(f"{key}.{label(name)}", item, complaint)
    return value


def required(key: str, section: Mapping[str, Any], example: str) -> Any:
    name = key.rpartition(".")[2]
    if name not in section:
        raise InputError(f"{key} is missing; add it, for example {name} = {example}")
    return section[name]


def listed(key: str, value: Any, length: int, what: str) -> list[Any]:
    if not isinstance(value, list) or len(value) != length:
        raise mistake(key, value, f"expected a list of {length} {what}")
    return value


def is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and canonical(value).replace(" ", "_") == canonical(word)


def choice(key: str, value: Any, options: Collection[str]) -> str:
    for option in options:
        if is_word(value, option):
            return option
    word = value.lower() if isinstance(value, str) else ""
    raise mistake(key, value, f"not one of the choices; {suggestion(word, options)}")


def flag(key: str, value: Any) -> bool:
    if isinstance(value, bool):
        return value
    return choice(key, value, ("true", "false")) == "true"
