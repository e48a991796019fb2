"""Everything that an expression can compute, each with its derivative."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


class ExpressionError(Exception):
    """A fault in an expression; whoever knows its key turns this into an InputError."""


@dataclass(frozen=True)
class Operation:
    """`rules` has one expression an argument: the change of the result `f` when that one of the
    arguments `a`, `b`, `c` changes by `d`."""

    apply: Callable[..., Any]
    rules: tuple[str, ...]
    jumps: bool = False


def _real(value: Any, name: str) -> Any:
    if np.iscomplexobj(value) and np.any(np.abs(value.imag) > 0):
        raise ExpressionError(f"{name} needs real numbers; take real(), imag() or abs() first")
    return value.real


def _of_reals(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda a, b: function(_real(a, name), _real(b, name))


def _undefined_where(undefined: Any, value: Any) -> Any:
    return np.where(undefined, np.nan, value) if undefined.any() else value


def _comparison(function: Callable[..., Any]) -> Operation:
    def compare(a: Any, b: Any) -> Any:
        # NumPy would answer "false" for a NaN, and so hide it.
        return _undefined_where(np.isnan(a) | np.isnan(b), function(a, b).astype(float))

    return Operation(compare, ("0", "0"), jumps=True)


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _undefined_where(np.isnan(condition), np.where(condition != 0, a, b))


def _special(name: str, *arguments: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, name)(*arguments)


def _bessel(kind: str, order: int) -> Callable[..., Any]:
    def apply(a: Any) -> Any:
        if np.iscomplexobj(a):
            return _special(f"{kind}v", order, a)
        return _special(f"{kind}{order}", a)

    return apply


def _hankel(order: Any, a: Any) -> Any:
    return _special("hankel1", _real(order, "the order of hankel1"), a)


FUNCTIONS = {
    "sin": Operation(np.sin, ("cos(a)*d",)),
    "cos": Operation(np.cos, ("-sin(a)*d",)),
    "tan": Operation(np.tan, ("(1 + f^2)*d",)),
    "asin": Operation(np.arcsin, ("d/sqrt(1 - a^2)",)),
    "acos": Operation(np.arccos, ("-d/sqrt(1 - a^2)",)),
    "atan": Operation(np.arctan, ("d/(1 + a^2)",)),
    "atan2": Operation(
        _of_reals(np.arctan2, "atan2"), ("b*d/(a^2 + b^2)", "-a*d/(a^2 + b^2)"), jumps=True
    ),
    "sinh": Operation(np.sinh, ("cosh(a)*d",)),
    "cosh": Operation(np.cosh, ("sinh(a)*d",)),
    "tanh": Operation(np.tanh, ("d/cosh(a)^2",)),
    "exp": Operation(np.exp, ("f*d",)),
    "log": Operation(np.log, ("d/a",)),
    "sqrt": Operation(np.sqrt, ("d/(2*f)",)),
    "abs": Operation(np.abs, ("where(f == 0, abs(d), (real(a)*real(d) + imag(a)*imag(d))/f)",)),
    "erf": Operation(lambda a: _special("erf", a), ("2/sqrt(pi)*exp(-a^2)*d",)),
    "min": Operation(_of_reals(np.minimum, "min"), ("where(a <= b, d, 0)", "where(a <= b, 0, d)")),
    "max": Operation(_of_reals(np.maximum, "max"), ("where(a >= b, d, 0)", "where(a >= b, 0, d)")),
    "where": Operation(_where, ("0", "where(a, d, 0)", "where(a, 0, d)"), jumps=True),
    "real": Operation(np.real, ("real(d)",)),
    "imag": Operation(lambda a: _undefined_where(np.isnan(a), np.imag(a)), ("imag(d)",)),
    "j0": Operation(_bessel("j", 0), ("-j1(a)*d",)),
    "y0": Operation(_bessel("y", 0), ("-y1(a)*d",)),
    "j1": Operation(_bessel("j", 1), ("(j0(a) - where(a == 0, 0.5, f/a))*d",)),
    "y1": Operation(_bessel("y", 1), ("(y0(a) - f/a)*d",)),
    # There is no formula for the derivative by the order, so that one is not a number.
    "hankel1": Operation(_hankel, ("0/0", "(hankel1(a - 1, b) - a*f/b)*d")),
}

COMPARISONS = {
    "<": _comparison(_of_reals(np.less, "<")),
    "<=": _comparison(_of_reals(np.less_equal, "<=")),
    ">": _comparison(_of_reals(np.greater, ">")),
    ">=": _comparison(_of_reals(np.greater_equal, ">=")),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}

OPERATIONS = {
    "+": Operation(operator.add, ("d", "d")),
    "-": Operation(operator.sub, ("d", "-d")),
    "*": Operation(operator.mul, ("d*b", "a*d")),
    "/": Operation(operator.truediv, ("d/b", "-f*d/b")),
    "^": Operation(operator.pow, ("where(b == 0, 0, b*a^(b - 1)*d)", "f*log(a)*d")),
    **COMPARISONS,
    **FUNCTIONS,
}
