"""Interval arithmetic for the operations of expressions.

A span is the least and the greatest value of something on each of many boxes. If it is complex,
these are the corners of a rectangle. Bounds may be too wide; they are infinite if nothing is known.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from slabmpi.problem.operations import OPERATIONS

# Beyond these arguments a function is flat to rounding, however fast its argument changes. The
# third number is that of its natural scales in a unit of the argument.
FLAT_BEYOND = {"exp": (-36.0, np.inf, 1), "tanh": (-18.0, 18.0, 2), "erf": (-6.0, 6.0, 4)}
SWITCHES = ("<", "<=", ">", ">=", "min", "max", "abs", "atan2")
_RISING = {
    **dict.fromkeys(("exp", "sinh", "tanh", "atan", "erf"), (-np.inf, np.inf)),
    **dict.fromkeys(("log", "sqrt"), (0.0, np.inf)),
    "asin": (-1.0, 1.0),
}


class Span(NamedTuple):
    low: Any
    high: Any

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.low) or np.iscomplexobj(self.high)

    @property
    def real(self) -> "Span":
        return Span(np.real(self.low), np.real(self.high))

    @property
    def imag(self) -> "Span":
        return Span(np.imag(self.low), np.imag(self.high))

    @property
    def width(self) -> Any:
        with np.errstate(invalid="ignore"):
            width = np.abs(self.high - self.low)
        return np.where(np.isnan(width), np.inf, width)

    @property
    def modulus(self) -> "Span":
        if self.is_complex:
            real, imaginary = self.real.modulus, self.imag.modulus
            return Span(np.hypot(real.low, imaginary.low), np.hypot(real.high, imaginary.high))
        least = np.maximum(np.maximum(self.low, -self.high), 0)
        return Span(least, np.maximum(self.high, -self.low))

    @property
    def changes_sign(self) -> Any:
        return (np.real(self.low) < 0) & (np.real(self.high) > 0)


UNKNOWN = Span(-np.inf, np.inf)


def hull(values: list[Any]) -> Span:
    """The least span that holds these values, leaving out those that are not numbers."""
    if any(map(np.iscomplexobj, values)):
        return _rectangle(*(hull([part(value) for value in values]) for part in (np.real, np.imag)))
    return Span(reduce(np.fmin, values), reduce(np.fmax, values))


def bound(name: str, *arguments: Span) -> Span:
    """The span of an operation's result."""
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*arguments)
    if any(argument.is_complex for argument in arguments) or name == "hankel1":
        return _of_complex(name, *arguments)
    apply, (a, *_) = OPERATIONS[name].apply, arguments
    if name in _RISING:
        return Span(*(apply(np.clip(end, *_RISING[name])) for end in a))
    if name == "acos":
        return Span(*(apply(np.clip(end, -1, 1)) for end in a[::-1]))
    if name == "cosh":
        return Span(*map(apply, a.modulus))
    if name in ("sin", "cos"):
        return _cosine(a, np.pi / 2 * (name == "sin"))
    if name == "tan":
        return _divide(_cosine(a, np.pi / 2), _cosine(a))
    slope = 1 if name[0] == "j" else 1 + 1 / a.modulus.low**2  # of Bessel functions, at most
    middle, reach = apply((a.low + a.high) / 2), slope * a.width / 2
    return _known(Span(middle - reach, middle + reach))


def steepness(name: str, *arguments: Span) -> Any:
    """Through how many of its natural scales an operation runs on a box, such as the radians of a
    sine or the e-folds of an exponential. Zero for those in which no peak can hide."""
    a = arguments[-1] if name in ("/", "hankel1") else arguments[0]
    if name in ("/", "log") or (name == "sqrt" and a.is_complex):
        return a.width / a.modulus.low
    if name == "^":
        power = arguments[1]
        if np.ndim(power.low) or power.low != power.high or power.is_complex:
            return steepness("exp", _multiply(power, bound("log", a)))
        if power.low < 0:
            return max(-power.low, 1) * a.width / a.modulus.low
        return max(power.low - 4, 0) * a.width / a.modulus.high  # low powers are gentle
    if name in FLAT_BEYOND:
        low, high, scales = FLAT_BEYOND[name]
        return np.where((a.real.high > low) & (a.real.low < high), scales * a.width, 0)
    if name in ("sin", "cos", "sinh", "cosh", "j0", "j1"):
        return a.width
    if name == "tan":
        return a.width / bound("cos", a).modulus.low
    if name == "atan":
        return a.width / np.maximum(a.modulus.low, 1)
    if name in ("y0", "y1", "hankel1"):
        return a.width / np.minimum(a.modulus.low, 1)
    return 0.0


def switches(name: str, *arguments: Span) -> Any:
    """Whether an operation may jump or kink on a box."""
    if name in ("<", "<=", ">", ">=", "min", "max"):
        return _subtract(*arguments).changes_sign
    if name == "abs" and not arguments[0].is_complex:
        return arguments[0].changes_sign
    if name == "atan2":
        return arguments[0].changes_sign & (arguments[1].real.low < 0)
    return False


def truth(condition: Span) -> tuple[Any, Any]:
    """Where a condition may hold, and where it may fail."""
    least, greatest = condition.modulus
    return greatest != 0, ~(least > 0)


def _known(span: Span) -> Span:
    return Span(np.fmax(span.low, -np.inf), np.fmin(span.high, np.inf))


def _rectangle(real: Span, imaginary: Span) -> Span:
    # Multiplying an infinite bound by 1j would spoil the real part.
    corners = np.empty((2, *np.broadcast_shapes(*map(np.shape, (*real, *imaginary)))), complex)
    for end in (0, 1):
        corners.real[end], corners.imag[end] = real[end], imaginary[end]
    return Span(*corners)


def _add(a: Span, b: Span) -> Span:
    return Span(a.low + b.low, a.high + b.high)


def _subtract(a: Span, b: Span) -> Span:
    return Span(a.low - b.high, a.high - b.low)


def _multiply(a: Span, b: Span) -> Span:
    if a.is_complex or b.is_complex:
        real = _subtract(_multiply(a.real, b.real), _multiply(a.imag, b.imag))
        return _rectangle(real, _add(_multiply(a.real, b.imag), _multiply(a.imag, b.real)))
    if b.low is b.high:
        a, b = b, a
    found = hull([first * second for first in a[: 1 + (a.low is not a.high)] for second in b])
    return Span(*(np.where(np.isnan(end), 0, end) for end in found))  # zero times anything


def _divide(a: Span, b: Span) -> Span:
    if b.is_complex:
        conjugate = _rectangle(b.real, Span(-b.imag.high, -b.imag.low))
        return _divide(_multiply(a, conjugate), Span(*(end**2 for end in b.modulus)))
    low = np.where((b.low < 0) & (b.high >= 0), -np.inf, 1 / b.high)
    return _multiply(a, Span(low, np.where((b.low <= 0) & (b.high > 0), np.inf, 1 / b.low)))


def _power(a: Span, b: Span) -> Span:
    if np.ndim(b.low) or b.low != b.high or b.is_complex:
        return bound("exp", _multiply(b, bound("log", a)))
    if b.low < 0:
        return _divide(Span(1.0, 1.0), _power(a, Span(-b.low, -b.low)))
    if a.is_complex:
        return _multiply(a, a) if b.low == 2 else _of_complex("^", a, b)
    if b.low % 2 == 0:
        a = a.modulus
    return Span(*((end if b.low % 1 == 0 else np.maximum(end, 0)) ** b.low for end in a))


def _cosine(a: Span, phase: float = 0.0) -> Span:
    turns = Span(*((end - phase) / (2 * np.pi) for end in a))
    ends = hull([np.cos(end - phase) for end in a])
    crest, trough = (np.floor(turns.high - at) >= turns.low - at for at in (0, 0.5))
    return Span(np.where(trough, -1.0, ends.low), np.where(crest, 1.0, ends.high))


def _of_complex(name: str, *arguments: Span) -> Span:
    """Exact for the exponential; for the rest, the values at the corners with a wide margin."""
    if name == "exp":
        (a,) = arguments
        turn = _rectangle(_cosine(a.imag), _cosine(a.imag, np.pi / 2))
        return _multiply(bound("exp", a.real), turn)
    varied = len(arguments) - 1 if name == "hankel1" else 0
    a, values = arguments[varied], [argument.low for argument in arguments]
    crossed = _rectangle(a.real, Span(a.imag.high, a.imag.low))
    found = []
    for values[varied] in (*a, *crossed, (a.low + a.high) / 2):
        found.append(OPERATIONS[name].apply(*values) + 0j)
    span = hull(found)
    margin = (span.high - span.low) / 2
    span = Span(span.low - margin, span.high + margin)
    return _rectangle(_known(span.real), _known(span.imag))


def _less(a: Span, b: Span, equal: bool) -> Span:
    """Equality counts only where it holds throughout: elsewhere it has no volume."""
    gap = _subtract(a, b).real
    tie = (gap.low == 0) & (gap.high == 0)
    surely, maybe = np.where(tie, equal, gap.high <= 0), np.where(tie, equal, ~(gap.low >= 0))
    return Span(surely * 1.0, maybe * 1.0)


def _equal(a: Span, b: Span) -> Span:
    differs, may_match = truth(_subtract(a, b))
    return Span(~differs * 1.0, may_match * 1.0)


def _where(condition: Span, a: Span, b: Span) -> Span:
    holds, fails = truth(condition)
    return hull([np.where(chosen, *ends) for chosen in (holds, ~fails) for ends in zip(a, b)])


def _angle(y: Span, x: Span) -> Span:
    corners = hull([np.arctan2(first, second) for first in y.real for second in x.real])
    around = switches("atan2", y, x)
    return Span(np.where(around, -np.pi, corners.low), np.where(around, np.pi, corners.high))


_ARITHMETIC: dict[str, Callable[..., Span]] = {
    "+": _add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "^": _power,
    "<": lambda a, b: _less(a, b, False),
    "<=": lambda a, b: _less(a, b, True),
    ">": lambda a, b: _less(b, a, False),
    ">=": lambda a, b: _less(b, a, True),
    "==": _equal,
    "!=": lambda a, b: _subtract(Span(1.0, 1.0), _equal(a, b)),
    "where": _where,
    "min": lambda a, b: Span(*map(np.minimum, a.real, b.real)),
    "max": lambda a, b: Span(*map(np.maximum, a.real, b.real)),
    "abs": lambda a: a.modulus,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "atan2": _angle,
}
