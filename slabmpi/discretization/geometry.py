"""From reference coordinates to space: the user's map, and the stretching of absorbing layers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem import Domain, Points

Tensor = dict[tuple[int, int], Array]  # the entries that are not zero everywhere

PROFILE_POWER = 3  # of the depth, in a layer's stretch; a smooth start reflects little


@dataclass(frozen=True)
class Frame:
    """The metric at some points. All arrays broadcast to the points' shape."""

    points: Points
    gradients: Tensor  # (i, k): ∂s_i/∂x_k
    volume: Array  # dx/ds, times the circumference
    circumference: Array | float = 1.0  # that a point of a revolved domain sweeps

    def area(self, axis: int) -> Array:
        """Of a face across `axis`, for each unit of reference area."""
        squares = sum(entry**2 for (i, _), entry in self.gradients.items() if i == axis)
        return self.volume * np.sqrt(squares)


@dataclass(frozen=True)
class Layer:
    """A perfectly matched layer across `axis`: it moves the points by complex amounts."""

    axis: int
    start: float
    end: float
    shift: complex  # along the axis at the end, with the sign of the outward direction
    shear: tuple[float, ...] = ()  # for each axis, its shift for a unit of that; empty if none

    def depth(self, reference: Sequence[Array]) -> Array:
        return np.maximum((reference[self.axis] - self.start) / (self.end - self.start), 0)

    def slope(self, reference: Sequence[Array]) -> Array:
        """The derivative of the shift along the axis."""
        steepest = (PROFILE_POWER + 1) * self.shift / (self.end - self.start)
        return steepest * self.depth(reference) ** PROFILE_POWER

    def at(self, reference: Sequence[Array], fraction: float) -> list[Array]:
        """The points moved along the axis to this fraction of the way through the layer."""
        moved = list(reference)
        position = self.start + fraction * (self.end - self.start)
        moved[self.axis] = np.full_like(reference[self.axis], position)
        return moved


class Revolution(NamedTuple):
    """On the axis the radius is zero, which no equation can be weighted with. So a point within
    `margin` of such a face (axis, position) takes the radius at a position beside it."""

    faces: tuple[tuple[int, float, float], ...]  # the axis, and those two positions
    margin: float


@dataclass(frozen=True)
class Geometry:
    """With a `revolution`, integrals are those over the solid."""

    domain: Domain
    layers: tuple[Layer, ...] = ()
    revolution: Revolution | None = None

    @property
    def skew(self) -> bool:
        """Whether the axes are mixed."""
        return self.domain.mapped or any(layer.shear for layer in self.layers)

    def frame(self, reference: Sequence[Array], time: float = 0.0) -> Frame:
        frame = self._planar_frame(reference, time)
        if not self.revolution:
            return frame
        around = self.circumference(reference)
        return replace(frame, volume=frame.volume * around, circumference=around)

    def on_axis(self, reference: Sequence[Array]) -> Array:
        faces, margin = self.revolution or ((), 0.0)
        return np.asarray(sum(abs(reference[i] - at) <= margin for i, at, _ in faces)) > 0

    def circumference(self, reference: Sequence[Array]) -> Array:
        """In an absorbing layer, the radius is complex too."""
        assert self.revolution
        beside = list(reference)
        for axis, position, other in self.revolution.faces:
            near = abs(beside[axis] - position) <= self.revolution.margin
            beside[axis] = np.where(near, other, beside[axis])
        radius = self.domain.points(beside).physical[0]
        for layer in self.layers:
            direction = np.array(layer.shear or np.eye(2)[layer.axis])
            outward = direction[0]
            if self.domain.mapped:
                outward = self.domain.jacobian(beside)[..., 0, :] @ direction
            if np.any(outward):
                radius = radius + outward * layer.shift * layer.depth(beside) ** (PROFILE_POWER + 1)
        return 2 * np.pi * radius

    def _planar_frame(self, reference: Sequence[Array], time: float) -> Frame:
        points = self.domain.live_points(reference, time)
        if not self.skew:
            stretches = [np.ones(())] * len(reference)
            for layer in self.layers:
                stretches[layer.axis] = stretches[layer.axis] + layer.slope(reference)
            gradients = {(i, i): 1 / stretch for i, stretch in enumerate(stretches)}
            return Frame(points, gradients, np.asarray(prod(stretches)))

        jacobian = self.domain.jacobian(reference)
        cofactors, determinant = _cofactors(jacobian)
        folded = ~(self.domain.orientation * determinant > 0)
        if folded.any():
            place = self.domain.points(reference).describe(folded)
            raise InputError(
                f"domain.map is folded or degenerate at {place}: "
                "its Jacobian determinant must keep one sign and never be zero"
            )
        if self.layers:
            cofactors, determinant = _cofactors(self._stretched(jacobian, reference))
        gradients = {(i, k): entry / determinant for (k, i), entry in cofactors.items()}
        return Frame(points, gradients, self.domain.orientation * determinant)

    def _stretched(self, jacobian: Array, reference: Sequence[Array]) -> Array:
        unit = np.eye(len(reference))
        stretch = unit
        for layer in self.layers:
            direction = np.outer(layer.shear or unit[layer.axis], unit[layer.axis])
            stretch = stretch + layer.slope(reference)[..., None, None] * direction
            if self.domain.mapped:
                # The map at complex coordinates: exact if its Jacobian is linear in the layer.
                outer, inner = (self.domain.jacobian(layer.at(reference, k / 4)) for k in (3, 1))
                shift = layer.shift * layer.depth(reference) ** (PROFILE_POWER + 1)
                slope = 2 * (outer - inner) / (layer.end - layer.start)
                jacobian = jacobian + shift[..., None, None] * slope
        return jacobian @ stretch


def inverse(tensor: Tensor, dimension: int) -> Tensor:
    """Point by point."""
    if all(i == j for i, j in tensor):
        return {pair: 1 / entry for pair, entry in tensor.items()}
    axes = range(dimension)
    entries = np.broadcast_arrays(*(tensor.get((i, j), 0.0) for i in axes for j in axes))
    matrix = np.stack(entries, axis=-1).reshape(*entries[0].shape, dimension, dimension)
    size = np.abs(entries[0])  # or the determinant could leave the range of numbers
    cofactors, determinant = _cofactors(matrix / size[..., None, None])
    return {(j, i): entry / (determinant * size) for (i, j), entry in cofactors.items()}


def _cofactors(matrix: Array) -> tuple[Tensor, Array]:
    """The cofactors and the determinants of (..., d, d)."""
    size = matrix.shape[-1]
    entries = np.moveaxis(matrix, (-2, -1), (0, 1))
    cofactors = {}
    for i, j in np.ndindex(size, size):
        if size == 2:
            cofactors[i, j] = (-1) ** (i + j) * entries[1 - i, 1 - j]
        else:
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            cofactors[i, j] = entries[a, c] * entries[b, d] - entries[a, d] * entries[b, c]
    return cofactors, np.asarray(sum(entries[0, j] * cofactors[0, j] for j in range(size)))
