"""The unknowns of an interface: where they lie, and the smoothest functions on them."""

from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.linalg.boxes import Box, Side
from slabmpi.linalg.cluster_tree import ClusterTree


class Line(NamedTuple):
    """One axis of an interface."""

    positions: Array  # the distinct ones, ascending
    places: Array  # of the unknowns among those
    weights: Array  # of the positions, with mean one
    sides: tuple[Side, Side]
    length: float

    def sines(self, count: int) -> tuple[Array, Array]:
        """Give the wavenumbers over π, and the values (positions, up to `count`), of the longest
        sines and cosines that suit the sides."""
        low, number = self.sides[0], np.arange(min(len(self.positions), count))
        if low is Side.PERIODIC:
            half_waves, phase = number + number % 2, np.where(number % 2, 0, 0.5)
        else:
            half_waves = number + self.sides.count(Side.KNOWN) / 2
            phase = np.full(len(number), 0.5 * (low is not Side.KNOWN))
        angles = np.outer(self.positions / self.length, half_waves) + phase
        return half_waves / self.length, np.sin(np.pi * angles)


@dataclass(frozen=True)
class Plane:
    """All interfaces are alike. Arrays go by unknown, in the order of a trace."""

    points: Array  # (unknowns, d - 1), in lengths that make the diffusion about isotropic
    weights: Array  # of quadrature, with mean one
    lengths: tuple[float, ...]
    sides: tuple[tuple[Side, Side], ...]

    @classmethod
    def of(cls, grid: Grid, unknown_at: Array, box: Box, lengths: tuple[float, ...]) -> "Plane":
        """`unknown_at` numbers the nodes of one plane, as a scheme does."""
        chosen, axes = unknown_at >= 0, grid.axes[1:]
        for index, (low, high) in enumerate(box.sides[1:]):
            along = np.moveaxis(chosen, index, 0)
            along[0] &= low is not Side.KNOWN
            along[-1] &= high is Side.OWN
        nodes = np.argwhere(chosen)[np.argsort(unknown_at[chosen])].T
        points, weights = [], []
        for axis, along, length in zip(axes, nodes, lengths):
            points.append((axis.nodes[along] - axis.low) / (axis.high - axis.low) * length)
            # On a period, the first node stands for the last too.
            weights.append(axis.weights[along] * (1 + axis.periodic * (along == 0)))
        product = np.array(prod(weights))
        product *= len(product) / (product.sum() or 1)
        return cls(np.stack(points, axis=1), product, lengths, box.sides[1:])

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def tree(self) -> ClusterTree:
        return ClusterTree(self.points)

    @cached_property
    def lines(self) -> list[Line]:
        found = []
        for along, sides, length in zip(self.points.T, self.sides, self.lengths):
            positions, places = np.unique(along, return_inverse=True)
            weights = np.bincount(places, self.weights) * len(positions) / self.size
            found.append(Line(positions, places, weights, sides, length))
        return found

    @cached_property
    def places(self) -> Array:
        """Of the unknowns, among all products of the lines' positions."""
        shape = [len(line.positions) for line in self.lines]
        return np.asarray(np.ravel_multi_index([line.places for line in self.lines], shape))

    def longest(self, count: int) -> tuple[Array, ...]:
        """Give the numbers (count,) along each axis of the sines that make up the longest waves."""
        squares = reduce(np.add.outer, (line.sines(count)[0] ** 2 for line in self.lines))
        return np.unravel_index(np.argsort(squares, None, kind="stable")[:count], squares.shape)

    def waves(self, count: int) -> Array:
        """As columns: products of sines and cosines that suit the sides, the longest first."""
        waves = np.ones((self.size, count))
        for line, numbers in zip(self.lines, self.longest(count)):
            waves *= line.sines(count)[1][:, numbers][line.places]
        return waves
