"""The changes of sampled and of integrated data, which are linear in that of the parameter.

Each has an array (components, rows, *entries). For a gradient, the terms that use it first add up
their weights on that array, and then all are taken back to the parameter at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Frame, Geometry
from slabmpi.gradients.parameter import Parameter
from slabmpi.integration import Moments, legendre
from slabmpi.integration.quadrature import summed


class Data(NamedTuple):
    """Some components that depend on the parameter, point by point."""

    parameter: Parameter
    geometry: Geometry
    slopes: Callable[[Frame], Sequence[Array]]

    def changes(self, change: Array, reference: Sequence[Array]) -> Array:
        """Give theirs (components, *points)."""
        frame, shape = (
            self.geometry.frame(reference),
            np.broadcast_shapes(*map(np.shape, reference)),
        )
        own = self.parameter.at(change, frame.points)
        return np.array([np.broadcast_to(slope * own, shape) for slope in self.slopes(frame)])

    def pull_back(self, weights: Array, reference: Sequence[Array], gradient: Array) -> None:
        """Add the real part of the transpose of `changes` to a gradient."""
        frame = self.geometry.frame(reference)
        total = sum((one * slope).real for one, slope in zip(weights, self.slopes(frame)))
        self.parameter.spread(np.asarray(total), frame.points, gradient)


class Changes(ABC):
    """Those of the data's so many components."""

    def __init__(self, data: Data, shape: tuple[int, ...]) -> None:
        self._data, self._shape = data, shape
        self._last: tuple[Array, Array] | None = None
        self._weights: Array | None = None

    def of(self, change: Array) -> Array:
        if self._last is None or self._last[0] is not change:
            self._last = change, self._of(change)
        return self._last[1]

    def add_weights(self, component: int, rows: Array, weights: Array) -> None:
        total = np.zeros(self._shape, weights.dtype) if self._weights is None else self._weights
        self._weights = total.astype(np.result_type(total, weights), copy=False)
        self._weights[component, rows] += weights

    def finish(self, gradient: Array | None = None) -> None:
        """Add what the weights come to, and forget them and the last change."""
        weights, self._weights, self._last = self._weights, None, None
        if weights is not None and gradient is not None:
            self._pull_back(weights, gradient)

    @abstractmethod
    def _of(self, change: Array) -> Array: ...

    @abstractmethod
    def _pull_back(self, weights: Array, gradient: Array) -> None: ...


class Samples(Changes):
    """At the points of an open grid, whose first `leading` axes count as the rows."""

    def __init__(self, data: Data, count: int, reference: Sequence[Array], leading: int) -> None:
        self._reference = reference
        self._points = shape = np.broadcast_shapes(*map(np.shape, reference))
        super().__init__(data, (count, prod(shape[:leading]), *shape[leading:]))

    def _of(self, change: Array) -> Array:
        return self._data.changes(change, self._reference).reshape(self._shape)

    def _pull_back(self, weights: Array, gradient: Array) -> None:
        self._data.pull_back(weights.reshape(-1, *self._points), self._reference, gradient)


class Integrals(Changes):
    """The moments that the very quadratures of these give, whose integrand has kept them."""

    def __init__(self, data: Data, moments: Moments) -> None:
        self._cells = moments.quadrature_cells
        self._quadratures, (count, _, *modes) = moments.quadratures, moments.coefficients.shape
        self.modes = modes
        super().__init__(data, (count, len(self._cells), *modes))

    def rows(self, cells: Array) -> Array:
        return self._cells.searchsorted(cells)

    def _of(self, change: Array) -> Array:
        return summed(self._quadratures, partial(self._data.changes, change), np.zeros(self._shape))

    def _pull_back(self, weights: Array, gradient: Array) -> None:
        for quadrature in self._quadratures:
            self._data.pull_back(quadrature.transposed(weights), quadrature.points, gradient)


Step = Array | list[Array]  # factors that broadcast, or a matrix for each of the last axes


class Coefficient(NamedTuple):
    """Some rows of one component of some changes, after a few linear steps."""

    changes: Changes
    component: int
    rows: Array
    steps: tuple[Step, ...] = ()

    def then(self, *steps: Step) -> "Coefficient":
        return self._replace(steps=(*self.steps, *steps))

    def of(self, change: Array) -> Array:
        values = self.changes.of(change)[self.component, self.rows]
        for step in self.steps:
            values = legendre.transform(step, values) if isinstance(step, list) else step * values
        return np.asarray(values)

    def add_weights(self, weights: Array) -> None:
        for step in reversed(self.steps):
            if isinstance(step, list):
                weights = legendre.transform([matrix.T for matrix in step], weights)
            else:
                weights = step * weights
        self.changes.add_weights(self.component, self.rows, weights)
