"""From reference coordinates to space: the user's map, and the stretching of absorbing layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem import FACES, Points, Problem

Tensor = dict[tuple[int, int], Array]  # the entries that are not zero everywhere

# A wave that crosses a layer head-on, there and back, decays by exp(-2 * DECAY).
DECAY = 9.0
PROFILE_POWER = 3


@dataclass(frozen=True)
class Frame:
    """The metric at some points. All arrays broadcast to the points' shape."""

    points: Points
    gradients: Tensor  # (i, k): ∂s_i/∂x_k
    volume: Array  # dx/ds

    def area(self, axis: int) -> Array:
        """Of a face across `axis`, for each unit of reference area."""
        squares = sum(entry**2 for (i, _), entry in self.gradients.items() if i == axis)
        return self.volume * np.sqrt(squares)


@dataclass(frozen=True)
class Layer:
    """A perfectly matched layer: the coordinate s along `axis` becomes s + i·shift(s)."""

    axis: int
    start: float
    end: float
    shift: float  # at the end, with the sign of the outward direction

    def depth(self, reference: Sequence[Array]) -> Array:
        return np.maximum((reference[self.axis] - self.start) / (self.end - self.start), 0)

    def stretch(self, reference: Sequence[Array]) -> Array:
        slope = (PROFILE_POWER + 1) * self.shift / (self.end - self.start)
        return 1 + 1j * slope * self.depth(reference) ** PROFILE_POWER

    def at(self, reference: Sequence[Array], fraction: float) -> list[Array]:
        """The points moved along the axis to this fraction of the way through the layer."""
        moved = list(reference)
        position = self.start + fraction * (self.end - self.start)
        moved[self.axis] = np.full_like(reference[self.axis], position)
        return moved


class Geometry:
    def __init__(self, problem: Problem) -> None:
        self.domain = problem.domain
        self.layers = [
            _layer(problem, axis, side)
            for (axis, side), condition in problem.boundary.items()
            if condition.thickness
        ]

    def frame(self, reference: Sequence[Array], time: float = 0.0) -> Frame:
        points = self.domain.points(reference, time)
        stretches = [np.ones(())] * len(reference)
        for layer in self.layers:
            stretches[layer.axis] = stretches[layer.axis] * layer.stretch(reference)
        if not self.domain.mapped:
            gradients = {(i, i): 1 / stretch for i, stretch in enumerate(stretches)}
            return Frame(points, gradients, np.asarray(prod(stretches)))

        jacobian = self.domain.jacobian(reference)
        folded = ~(self.domain.orientation * _cofactors(jacobian)[1] > 0)
        if folded.any():
            raise InputError(
                f"domain.map is folded or degenerate at {points.describe(folded)}: "
                "its Jacobian determinant must keep one sign and never be zero"
            )
        for layer in self.layers:
            # Continue the map to complex coordinates: exact if its Jacobian is linear in the layer.
            outer, inner = (self.domain.jacobian(layer.at(reference, end)) for end in (0.75, 0.25))
            shift = layer.shift * layer.depth(reference) ** (PROFILE_POWER + 1)
            slope = 2 * (outer - inner) / (layer.end - layer.start)
            jacobian = jacobian + 1j * shift[..., None, None] * slope
        cofactors, determinant = _cofactors(jacobian)
        gradients = {
            (i, k): entry / (determinant * stretches[i]) for (k, i), entry in cofactors.items()
        }
        return Frame(points, gradients, self.domain.orientation * determinant * prod(stretches))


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


def _layer(problem: Problem, axis: int, side: int) -> Layer:
    """A layer just strong enough for the longest wave in it."""
    domain, equation = problem.domain, problem.equation
    thickness = problem.boundary[axis, side].thickness
    outward = 2 * side - 1
    end = domain.bounds[axis][side]
    layer = Layer(axis, end - outward * thickness, end, 0.0)
    fractions = (np.arange(32) + 0.5) / 32
    mesh = np.ix_(*(low + (high - low) * fractions for low, high in domain.bounds))
    reference = layer.at(mesh, 0.5)
    points = domain.points(reference)
    diffusion = equation.diffusion
    if isinstance(diffusion, tuple):
        diffusion = diffusion[axis][axis]
    squared = equation.wavenumber(points) ** 2 - equation.reaction(points)
    rate = np.sqrt(np.abs(squared) / np.maximum(np.abs(diffusion(points)), 1e-150))
    key = f"boundary.{FACES[axis][side]}.absorbing"
    if domain.mapped:
        low, middle, high = (domain.jacobian(layer.at(mesh, end)) for end in (0.05, 0.5, 0.95))
        if np.abs(low + high - 2 * middle).max() > 1e-6 * np.abs(middle).max():
            raise InputError(
                f"{key}: inside the layer, domain.map must be linear in s{axis + 1}; "
                "straighten it there, or use an impedance (robin) condition"
            )
        rate = rate / np.linalg.norm(np.linalg.inv(middle)[..., axis, :], axis=-1)
    if not np.min(rate) > 0:
        raise InputError(f"{key}: equation.wavenumber must not be zero inside the layer")
    return Layer(axis, layer.start, end, outward * DECAY / float(np.min(rate)))
