"""Fields from Python functions: the only place where a problem runs its user's code."""

import inspect
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.entries import mistake
from slabmpi.problem.fields import Field
from slabmpi.problem.points import PHYSICAL, Points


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


class FunctionField(Field):
    """A function of full coordinate arrays, and of `t` if it has a parameter of that name.

    With a `component`, the function returns one array a coordinate and this field is that one.
    """

    may_jump = True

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
        wanted = (
            f"it must take the {dimension} coordinates, as f({', '.join(PHYSICAL[:dimension])})"
        )
        # A ufunc would take a surplus coordinate for its output array.
        if isinstance(function, np.ufunc) and function.nin != dimension:
            raise mistake(key, definition, wanted)
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return
        if time := signature.parameters.get("t"):
            self.uses_time = timed or time.default is time.empty
        try:
            signature.bind(*range(dimension), **self._time(0.0))
        except TypeError:
            raise mistake(key, definition, f"{wanted}, and then t if it needs the time") from None

    def _time(self, time: float) -> dict[str, float]:
        return {"t": time} if self.uses_time else {}

    def unchecked(self, points: Points) -> Array:
        # Copies, since the function may write to its arguments.
        coordinates = [np.broadcast_to(axis, points.shape).copy() for axis in points.physical]
        advice = "; it is given whole arrays, so use NumPy's functions, and np.where for if"
        with _users_code(self.key, self.definition, "the function", advice):
            with np.errstate(all="ignore"):
                result = self._function(*coordinates, **self._time(points.time))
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
