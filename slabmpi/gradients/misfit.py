"""A least-squares misfit, and the Jacobian as SciPy takes it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.gradients.linearization import Linearization
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem
from slabmpi.problem.fingerprint import fingerprint, same_fingerprint

# Does some work on a Linearization, as a call of the user's.
Runner = Callable[[Callable[[Linearization], Any]], Any]


class Misfit:
    """Half the sum of weights × |data - observed|². Raises InputError; collective."""

    def __init__(
        self,
        problem: Problem,
        team: Team,
        observed: ArrayLike,
        weights: ArrayLike | None,
        mask: ArrayLike | None,
    ) -> None:
        shape = (problem.count, len(problem.probes))
        with team.together():
            values = _numbers("observed", observed, "iufc")
            given = shape if problem.several else shape[1:]
            if values.shape not in (shape, given):
                raise InputError(
                    f"observed has the shape {values.shape}, and the data have {given}: "
                    f"{'a row for each source, and ' * problem.several}a value for each probe"
                )
            self._weights = _fitted("weights", 1.0 if weights is None else weights, "biuf", shape)
            lacking = _fitted("mask", False if mask is None else mask, "b", shape)
            lacking = lacking | np.ma.getmaskarray(observed).reshape(shape)  # type: ignore[no-untyped-call]
            self._weights = np.where(lacking, 0.0, self._weights)
            if not (np.isfinite(self._weights) & (self._weights >= 0)).all():
                raise InputError("weights must be finite and not negative")
            self._observed = np.where(self._weights > 0, values.reshape(shape), 0)
            if len(bad := np.argwhere(~np.isfinite(self._observed))):
                raise InputError(
                    f"observed is not finite for source {bad[0, 0]} at probe {bad[0, 1]}; give a "
                    "mask that is true where a receiver is lacking"
                )
        check_same(team, "observed, weights or mask", self._observed, self._weights)

    def __call__(self, linearization: Linearization) -> tuple[float, Array]:
        """Give its value and its gradient."""
        parts = []

        def weigh(columns: range, data: Array) -> Array:
            residuals, weights = data - self._observed[columns], self._weights[columns]
            parts.append(np.sum(weights * np.abs(residuals) ** 2) / 2)
            return np.asarray(weights * residuals.conj())

        gradient = linearization.backward(weigh)
        return float(sum(parts)), gradient


def jacobian(run: Runner, team: Team, data: tuple[int, int], parameter: tuple[int, ...]) -> Any:
    """Give the LinearOperator from a parameter of that shape to data of this one. Collective."""
    from scipy.sparse.linalg import LinearOperator  # slow to import

    parts = 1 + run(Linearization.is_complex)

    def real(vector: Array) -> Array:
        with team.together():
            if np.iscomplexobj(vector) or not np.isfinite(vector).all():
                raise InputError("the Jacobian is real: multiply it by real and finite vectors")
        check_same(team, "vectors to multiply by", vector := np.asarray(vector, float))
        return vector

    def times(vector: Array) -> Array:
        found = run(lambda own: own.forward(real(vector).reshape(parameter)))
        return np.ravel([found.real, found.imag][:parts])

    def transposed(vector: Array) -> Array:
        def work(own: Linearization) -> Array:
            first, *second = real(vector).reshape(parts, *data)
            weights = first - 1j * second[0] if second else first
            return own.backward(lambda columns, _: weights[columns])

        return np.ravel(run(work))

    shape = parts * data[0] * data[1], int(np.prod(parameter))
    return LinearOperator(shape, times, transposed, dtype=float)


def check_same(team: Team, what: str, *arrays: Array) -> None:
    """Raise InputError unless all ranks have the same arrays, but for rounding."""
    own = fingerprint(arrays)
    if team.any(not same_fingerprint(team.broadcast(own), own)):
        raise InputError(f"the ranks have different {what}; give every rank the same, whole")


def _numbers(name: str, given: ArrayLike, kinds: str) -> Array:
    try:
        found = np.asarray(given)
    except (TypeError, ValueError):
        found = np.asarray(None)
    if found.dtype.kind not in kinds:
        wanted = {"b": "booleans", "biuf": "real numbers"}.get(kinds, "numbers")
        raise InputError(
            f"{name} must be an array of {wanted}, not {type(given).__name__} of {found.dtype}"
        )
    return found


def _fitted(name: str, given: ArrayLike, kinds: str, shape: tuple[int, int]) -> Array:
    found = _numbers(name, given, kinds)
    try:
        return np.broadcast_to(found, shape)
    except ValueError:
        raise InputError(
            f"{name} has the shape {found.shape}, which does not fit {shape}"
        ) from None
