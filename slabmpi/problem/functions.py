"""Fields from Python functions: the only place where a problem runs its user's code."""

import inspect
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.entries import mistake
from slabmpi.problem.fields import Field
from slabmpi.problem.layout import axis_named
from slabmpi.problem.points import PHYSICAL, REFERENCE, Points

_EMPTY = inspect.Parameter.empty


@contextmanager
def _users_code(key: str, definition: Any, doing: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # sys.exit() must not pass for a finished solve
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        advice = advice if isinstance(error, TypeError | ValueError) else ""
        raise mistake(key, definition, f"{doing} raised {cause}{advice}") from error


def run_module(key: str, definition: Any, path: Path) -> dict[str, Any]:
    """The names that a Python file defines. While it loads, it can import its neighbours."""
    module = types.ModuleType("_slabmpi_model")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    sys.path.insert(0, str(path.parent))
    try:
        with _users_code(key, definition, f"loading {path.name}"):
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
        sys.modules.pop(module.__name__, None)
    return vars(module)


class _Time(NamedTuple):
    position: int | None  # among the arguments; without one, t is passed by name
    default: Any


def _time_parameter(function: Callable[..., Any], dimension: int) -> _Time | None:
    """How to pass t. Raises TypeError unless the coordinates fit the other parameters."""
    if isinstance(function, np.ufunc):
        if function.nin != dimension:  # it would take a surplus coordinate for its output
            raise TypeError
        return None
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions may have none
        return None
    others = [item for item in signature.parameters.values() if item.name != "t"]
    for name in signature.replace(parameters=others).bind(*range(dimension)).arguments:
        # In 3D, f(x, y, k=5) would get z for k.
        if signature.parameters[name].default is not _EMPTY and name not in PHYSICAL + REFERENCE:
            raise TypeError
    if "t" not in signature.parameters:
        return None
    time, position = signature.parameters["t"], list(signature.parameters).index("t")
    by_name = time.kind is time.KEYWORD_ONLY or position > dimension
    return _Time(None if by_name else position, time.default)


def _argument_order(function: Callable[..., Any], dimension: int) -> list[int]:
    """The coordinate for each argument: by the names, where they are those of coordinates.

    Raises TypeError if some name is out of place and the others do not settle the order.
    """
    order = list(range(dimension))
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return order
    names = [one.name for one in parameters if one.name != "t" and one.kind < one.VAR_POSITIONAL]
    axes = [axis_named(name, dimension) for name in names[:dimension]]
    if set(axes) == set(order):
        return [axis for axis in axes if axis is not None]
    if any(axis not in (None, position) for position, axis in enumerate(axes)):
        raise TypeError
    return order


class FunctionField(Field):
    """A function of full coordinate arrays, and of `t` if it has a parameter of that name.

    With a `component`, the function returns one array a coordinate and this field is that one.
    """

    may_jump = opaque = True

    def __init__(
        self,
        key: str,
        definition: Any,
        function: Callable[..., Any],
        dimension: int,
        timed: bool,
        component: int | None = None,
    ) -> None:
        super().__init__(key, definition)
        self._function = function
        self._component = component
        try:
            self._time = _time_parameter(function, dimension)
            self._order = _argument_order(function, dimension)
        except TypeError:
            coordinates = ", ".join(PHYSICAL[:dimension])
            complaint = f"it must take the coordinates, as f({coordinates}), and t if it needs it"
            raise mistake(key, definition, complaint) from None
        self.uses_time = self._time is not None and (timed or self._time.default is _EMPTY)

    def _call(self, coordinates: list[Any], time: float) -> Any:
        if self._time is None:
            return self._function(*coordinates)
        time = time if self.uses_time else self._time.default
        if self._time.position is None:
            return self._function(*coordinates, t=time)
        coordinates.insert(self._time.position, time)
        return self._function(*coordinates)

    def unchecked(self, points: Points) -> Array:
        # Copies, since the function may write to its arguments.
        coordinates = [np.broadcast_to(axis, points.shape).copy() for axis in points.physical]
        coordinates = [coordinates[axis] for axis in self._order]
        advice = "; it is given whole arrays, so use NumPy's functions, and np.where for if"
        with _users_code(self.key, self.definition, "the function", advice):
            with np.errstate(all="ignore"):
                result = self._call(coordinates, points.time)
        if self._component is not None:
            result = self._pick(result, points, self._component)
        try:
            # A masked value is a missing one, whatever lies under the mask.
            values = np.asarray((result * 1.0).filled(np.nan) if np.ma.isMA(result) else result)
        except (TypeError, ValueError):
            values = np.asarray(None)
        if values.dtype.kind not in "biufc":
            complaint = f"the function returned a {type(result).__name__}; it must return numbers"
            raise mistake(self.key, self.definition, complaint)
        if values.shape not in ((), points.shape):
            complaint = (
                f"the function returned shape {values.shape} for coordinates of shape "
                f"{points.shape}; it must return that shape, or one number"
            )
            raise mistake(self.key, self.definition, complaint)
        return values.astype(complex if values.dtype.kind == "c" else float)

    def _pick(self, result: Any, points: Points, component: int) -> Any:
        count = len(points.reference)
        stacked = isinstance(result, np.ndarray) and result.shape == (count, *points.shape)
        if not stacked and not (isinstance(result, tuple | list) and len(result) == count):
            complaint = f"the function must return {count} arrays, ({', '.join(PHYSICAL[:count])})"
            raise mistake(self.key, self.definition, complaint)
        return result[component]
