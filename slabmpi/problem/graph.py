"""Expressions as graphs, and the straight-line programs that evaluate them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.operations import OPERATIONS, ExpressionError


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A constant (it has a `value`), an input (only a `name`), or the operation `name`."""

    name: str = ""
    arguments: tuple["Node", ...] = ()
    value: Any = None


def constant(value: Any) -> Node:
    return Node(value=np.complex128(value) if np.iscomplexobj(value) else np.float64(value))


def combine(name: str, *arguments: Node) -> Node:
    """The node for an operation, which is carried out now if its arguments are constants."""
    values = [argument.value for argument in arguments]
    if name == "where" and values[0] is not None and not np.isnan(values[0]):
        return arguments[1 if values[0] != 0 else 2]
    if any(value is None for value in values):
        return Node(name, arguments)
    try:
        with np.errstate(all="ignore", over="raise"):
            return constant(OPERATIONS[name].apply(*values))
    except FloatingPointError:
        raise ExpressionError("a number in it is too large; the limit is 1.8e308") from None


def walk(root: Node) -> Iterator[Node]:
    """Each node once, just after its arguments. Long sums are too deep for recursion."""
    seen = {root}
    stack = [(root, iter(root.arguments))]
    while stack:
        following = next((node for node in stack[-1][1] if node not in seen), None)
        if following is None:
            yield stack.pop()[0]
        else:
            seen.add(following)
            stack.append((following, iter(following.arguments)))


class Program:
    """The steps that evaluate a graph: equal parts once, and each result freed after its use."""

    def __init__(self, root: Node) -> None:
        self._steps: list[tuple[str, tuple[int, ...], Any]] = []
        slots: dict[Node, int] = {}
        known: dict[Hashable, int] = {}
        for node in walk(root):
            arguments = tuple(slots[argument] for argument in node.arguments)
            identity = (node.name, arguments, None if node.value is None else node.value.tobytes())
            slots[node] = known.setdefault(identity, len(self._steps))
            if slots[node] == len(self._steps):
                self._steps.append((node.name, arguments, node.value))
        self._last_use = {slot: index for index, step in enumerate(self._steps) for slot in step[1]}
        self.inputs = {name for name, arguments, _ in self._steps if name and not arguments}
        self.jumps = any(OPERATIONS[name].jumps for name, arguments, _ in self._steps if arguments)

    def run(self, read: Callable[[str], Array]) -> Array:
        """The value, in a new array; `read` gives the inputs by name."""
        return np.asarray(
            self.fold(
                lambda name, value: np.array(read(name)) if name else value,
                lambda name, *arguments: OPERATIONS[name].apply(*arguments),
            )
        )

    def fold(self, leaf: Callable[[str, Any], Any], apply: Callable[..., Any]) -> Any:
        """The result in any arithmetic: `leaf` gives an input by its name or a constant by its
        value, and `apply` an operation by its name and its arguments."""
        results: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index, (name, arguments, value) in enumerate(self._steps):
                if arguments:
                    results[index] = apply(name, *(results[slot] for slot in arguments))
                else:
                    results[index] = leaf(name, value)
                for slot in arguments:
                    if self._last_use[slot] == index:
                        results.pop(slot, None)
        return results[len(self._steps) - 1]
