"""The [parameters] section: what the names in expressions mean."""

import graphlib
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Complex, Real
from typing import Any

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.entries import is_word, label, mistake, show, suggestion
from slabmpi.problem.expression import NAME, names, parse
from slabmpi.problem.graph import Node, constant
from slabmpi.problem.operations import FUNCTIONS, ExpressionError
from slabmpi.problem.points import PHYSICAL, REFERENCE

MAX_PARAMETERS = 10_000

_BUILT_IN = (*PHYSICAL, *REFERENCE, "t", "pi")


@contextmanager
def blaming(key: str, value: Any) -> Iterator[None]:
    """Report a fault in an expression as a mistake in this entry."""
    try:
        yield
    except ExpressionError as error:
        raise mistake(key, value, str(error)) from None


def is_expression(value: Any) -> bool:
    """Whether the value is a number or the text of an expression."""
    return isinstance(value, str | Complex) and not isinstance(value, bool)


def spelled(value: Any) -> Any:
    """A number or an expression in a form that JSON can hold."""
    if isinstance(value, str | int):
        return value
    return float(value) if isinstance(value, Real) else str(complex(value))


def find(name: str, known: Iterable[str]) -> str | None:
    """The known name that is meant: this one, or the only one that differs just in case."""
    similar = [other for other in known if other.lower() == name.lower()]
    return name if name in similar else similar[0] if len(similar) == 1 else None


class Parameters:
    """Turns numbers and expressions into graphs.

    Parameters that are files or functions (`external`) become inputs of those graphs.
    `used` collects the parameters that any expression has named.
    """

    def __init__(self, section: Any, dimension: int) -> None:
        if not isinstance(section, dict) or len(section) > MAX_PARAMETERS:
            raise mistake(
                "parameters", section, f"expected a table of up to {MAX_PARAMETERS} names"
            )
        self.given: dict[str, Any] = section
        self.external = [name for name, value in section.items() if not is_expression(value)]
        self.used: set[str] = set()
        coordinates = (*PHYSICAL[:dimension], *REFERENCE[:dimension])
        self._nodes = {name: Node(name) for name in (*coordinates, "t", *self.external)}
        self._nodes["pi"] = constant(math.pi)
        for name in self._in_order():
            if name not in self._nodes:
                self._nodes[name] = self.graph(f"parameters.{name}", section[name])

    def _in_order(self) -> list[str]:
        """The names, each after those that it uses."""
        needs = {}
        for name, value in self.given.items():
            key = f"parameters.{label(name)}"
            if name in _BUILT_IN or not re.fullmatch(NAME, name):
                reserved = ", ".join(_BUILT_IN)
                raise mistake(key, value, f"rename it: use letters, digits and _, not {reserved}")
            with blaming(key, value):
                words = sorted(names(value)) if isinstance(value, str) else []
                needs[name] = [meant for meant in map(self._meant, words) if meant in self.given]
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            path = " -> ".join(circle if len(circle) < 12 else [*circle[:10], "...", circle[0]])
            complaint = f"parameters refer to each other in a circle, {path}; give one a value"
            raise mistake(f"parameters.{circle[0]}", self.given[circle[0]], complaint) from None

    def _meant(self, word: str) -> str:
        if word in self.given or word in _BUILT_IN:
            return word
        # T is more often a forgotten temperature than the time.
        known = [name for name in (*self.given, *_BUILT_IN) if name != "t"]
        if meant := find(word, known):
            return meant
        advice = suggestion(word, known)
        if word.lower() in FUNCTIONS:
            advice = f"write {word.lower()}(...) to call the function"
        elif not advice.endswith("?"):
            advice = f"define it in [parameters], or {advice}"
        raise ExpressionError(f"unknown name {show(word)}; {advice}")

    def _resolve(self, word: str) -> Node:
        name = self._meant(word)
        if name not in self._nodes:
            raise ExpressionError(f"there is no {name} in 2D; remove it, or give three bounds")
        self.used.add(name)
        return self._nodes[name]

    def graph(self, key: str, value: Any) -> Node:
        """The graph of a number or an expression."""
        if isinstance(value, str):
            with blaming(key, value):
                return parse(value, self._resolve)
        if not is_expression(value):
            raise mistake(key, value, "expected a number")
        try:
            node = constant(value)
        except OverflowError:
            raise mistake(key, value, "too large; the limit is 1.8e308") from None
        if not np.isfinite(node.value):
            raise mistake(key, value, "expected a finite number")
        return node

    def number(self, key: str, value: Any) -> float:
        """A real number, which may be given as a constant expression."""
        number = self.graph(key, value).value
        if number is None:
            raise mistake(key, value, "expected a constant, but this varies in space or time")
        if not np.isfinite(number) or number.imag != 0:
            raise mistake(key, value, f"expected a finite real number, but this is {number}")
        return float(number.real)

    def positive(self, key: str, value: Any) -> float:
        number = self.number(key, value)
        if number <= 0:
            raise mistake(key, value, "expected a number greater than 0")
        return number

    def integer(self, key: str, value: Any, low: int, high: int = 2**31 - 1) -> int:
        """A whole number from low to high; 32.0 and "2*n" count."""
        number = self.number(key, value)
        whole = value if isinstance(value, int) else round(number)
        if not math.isclose(number, whole, rel_tol=1e-14) or not low <= whole <= high:
            raise mistake(key, value, f"expected a whole number from {low} to {high}")
        return whole

    def integer_or_word(self, key: str, value: Any, low: int, *words: str) -> Any:
        """A whole number, or one of the words."""
        for word in words:
            if is_word(value, word):
                return word
        try:
            return self.integer(key, value, low)
        except InputError:
            options = ", ".join(map(show, words))
            complaint = f"expected {options} or a whole number of at least {low}"
            raise mistake(key, value, complaint) from None
