"""A map rebuilt from the nodes' coordinates, since a saved problem's Python is never run."""

from collections.abc import Sequence

import numpy as np

from slabmpi.arrays import Array
from slabmpi.io.nodal import Nodal
from slabmpi.problem.maps import Map


class StoredMap(Map):
    """Interpolates `coordinates`, which has one function for each physical coordinate."""

    def __init__(self, coordinates: Nodal, definition: object) -> None:
        self.definition = definition
        self.available = True
        self._coordinates = coordinates
        self._bounds = tuple((axis.low, axis.high) for axis in coordinates.grid.axes)
        self._low, self._high = np.array(self._bounds).T

    def __call__(self, reference: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(self._evaluate(reference, None))

    def jacobian(self, reference: Sequence[Array]) -> Array:
        columns = [self._evaluate(reference, axis) for axis in range(len(reference))]
        return np.moveaxis(np.stack(columns, axis=-1), 0, -2)

    def _evaluate(self, reference: Sequence[Array], derivative: int | None) -> Array:
        coordinates = self._coordinates
        if all(
            line.ndim == len(reference) and line.size == line.shape[axis]
            for axis, line in enumerate(reference)
        ):
            return coordinates.on(
                [line.ravel() for line in reference], coordinates.held, derivative
            )
        points = np.stack(np.broadcast_arrays(*reference), axis=-1)
        values = coordinates.at(points.reshape(-1, len(reference)), derivative)
        return values.reshape(len(reference), *points.shape[:-1])

    def invert(self, physical: Array) -> Array:
        """Also finds the points of the true boundary that bulge out of the interpolated one."""
        found = super().invert(physical)
        missing = np.flatnonzero(np.isnan(found[:, 0]))
        if missing.size:
            starts, tree = self._starts
            target = physical[missing]
            guess = starts.take(tree.query(target)[1], axis=0, mode="clip")
            for _ in range(10):
                residual = target - self._coordinates.at(guess).T
                step = np.linalg.solve(self.jacobian(list(guess.T)), residual[..., None])
                guess = np.clip(guess + step[..., 0], self._low, self._high)
            margin = np.linalg.norm(self._coordinates.uncertainty(guess), axis=0)
            close = np.linalg.norm(target - self._coordinates.at(guess).T, axis=1) <= margin
            found[missing[close]] = guess[close]
        return found
