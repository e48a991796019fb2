"""The unknowns of an interface: where they lie, and the smoothest functions on them."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.linalg.boxes import Box, Side
from slabmpi.linalg.cluster_tree import ClusterTree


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

    def waves(self, count: int) -> Array:
        """As columns: products of sines and cosines that suit the sides, the longest first."""
        lines, squares = [], np.zeros(())
        for along, (low, high), length in zip(self.points.T, self.sides, self.lengths):
            positions, place = np.unique(along / length, return_inverse=True)
            number = np.arange(min(len(positions), count))
            if low is Side.PERIODIC:
                half_waves, phase = number + number % 2, np.where(number % 2, 0, 0.5)
            else:
                half_waves = number + (low, high).count(Side.KNOWN) / 2
                phase = np.full(len(number), 0.5 * (low is not Side.KNOWN))
            lines.append((np.sin(np.pi * (np.outer(positions, half_waves) + phase)), place))
            squares = np.add.outer(squares, (half_waves / length) ** 2)
        longest = np.argsort(squares, axis=None, kind="stable")[:count]
        waves = np.ones((self.size, count))
        for (values, place), numbers in zip(lines, np.unravel_index(longest, squares.shape)):
            waves *= values[:, numbers][place]
        return waves
