"""What makes a problem the one that it is, wherever its files lie and whatever its functions are
called: its text, its samples, and its functions' values."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.boundary import EXCLUDED
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.fingerprint import fingerprint
from slabmpi.problem.interpolation import SampledField
from slabmpi.problem.points import Points
from slabmpi.problem.problem import Problem
from slabmpi.problem.sources import parts_of

TRIAL_POINTS = 2048  # at which a function is compared
TRIAL_TIMES = (0.0, 0.137, 0.618, 1.0)  # of the end time
ROUNDING = 1e-12  # by which numbers that a script computed may differ from CPU to CPU
# Multiples of these are spread evenly over a box, and never lie on a grid.
STRIDES = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
NAMES = ("file", "python", "callable", "solution")  # keys that say only where a field came from
NUMBER = re.compile(r"((?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


def statements(problem: Problem) -> dict[str, str]:
    """The text of each entry, by key, without the names of files and functions. A parameter is left
    out until something has used it."""
    sections, used = problem.resolved(), problem._reader.parameters.used
    given = sections["parameters"]
    sections["parameters"] = {name: given[name] for name in given if name in used}
    return {
        f"{section}.{key}": json.dumps(_nameless(value), sort_keys=True)
        for section, entries in sections.items()
        for key, value in (entries or {}).items()
    }


def _nameless(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: "..." if key in NAMES else _nameless(one) for key, one in value.items()}
    return list(map(_nameless, value)) if isinstance(value, list) else value


def same_statement(first: str, second: str) -> bool:
    """Say whether they differ by no more than rounding in their numbers."""
    if first == second:
        return True
    one, other = NUMBER.split(first), NUMBER.split(second)
    if one[::2] != other[::2]:
        return False
    own, theirs = np.array([one[1::2], other[1::2]], float)
    return bool(np.allclose(own, theirs, ROUNDING, np.finfo(float).eps * own.max()))


def unstated(problem: Problem) -> dict[Field, list[Array]]:
    """The samples and functions behind the text, in a fixed order, each with the boxes of reference
    coordinates (dimension, 2) in which it matters."""
    found: dict[Field, list[Array]] = {}
    for field, box in _uses(problem):
        for leaf in _leaves(field):
            found.setdefault(leaf, []).append(box)
    return found


def sampled_fields(problem: Problem) -> dict[SampledField, Array]:
    """The arrays of samples in use, each with the hull (dimension, 2) of where it matters."""
    return {
        field: np.c_[np.min(boxes, axis=(0, 2)), np.max(boxes, axis=(0, 2))]
        for field, boxes in unstated(problem).items()
        if isinstance(field, SampledField)
    }


def _uses(problem: Problem) -> Iterator[tuple[Field, Array]]:
    whole, equation = np.array(problem.domain.bounds, float), problem.equation
    on_faces: set[Field] = set()
    for (axis, side), condition in problem.conditions.items():
        face = whole.copy()
        if (axis, side) != EXCLUDED:
            face[axis] = whole[axis, side]
        own = dict.fromkeys([condition.alpha, condition.beta, *condition.value], face)
        on_faces.update(own)
        yield from own.items()
    for field in dict.fromkeys([*problem.fields, *(equation.exact or ()), problem.domain.exclude]):
        if field and field not in on_faces:
            yield field, whole
    for point in (one for source in equation.source for one in parts_of(source)[1]):
        yield point.strength, np.transpose([point.reference] * 2)


def _leaves(field: Field) -> Iterator[Field]:
    if isinstance(field, ExpressionField):
        yield from (field.external[name] for name in sorted(field.external))
    elif field.available:
        yield field


def print_of_function(function: Field, boxes: list[Array], problem: Problem) -> Array:
    """The fingerprint of its values at fixed points of the boxes. Where it fails it has none, and
    it is left to the solver to say so, if it needs them."""
    domain, fractions = problem.domain, np.arange(1, TRIAL_POINTS + 1) * np.c_[list(STRIDES)] % 1
    low, high = np.resize(boxes, (TRIAL_POINTS, domain.dimension, 2)).T
    lines = list(low + (high - low) * fractions[: domain.dimension])
    times = TRIAL_TIMES if problem.time and function.uses_time else TRIAL_TIMES[:1]
    values = np.full((len(times), TRIAL_POINTS), np.nan, complex)
    for row, fraction in zip(values, times):
        place = domain.points if function is domain.exclude else domain.live_points
        with suppress(InputError):
            points = place(lines, problem.time.end * fraction if problem.time else 0.0)
            row[:] = function.unchecked(Points(lines) if function in domain.map_fields else points)
    return print_of_values(values)


def print_of_values(values: Array) -> Array:
    """The fingerprint of the finite ones, and of where the others are."""
    finite = np.isfinite(values)
    known = np.where(finite, values, 0).astype(complex if values.dtype.kind == "c" else float)
    size = np.abs(known).max(initial=0)  # whose square may overflow
    return fingerprint([known / (size or 1), np.sqrt([size]), 1.0 * ~finite])
