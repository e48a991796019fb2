"""Hierarchically block separable matrices.

A = U Â V* + D with block diagonal U, V and D, and Â again of this form.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.dense import (
    transpose,
)


class Level(NamedTuple):
    left: Array  # U, (nodes, rows, rank)
    right: Array  # the complex conjugate of V, (nodes, rows, rank)
    diagonal: Array  # D, (nodes, rows, rows)


@dataclass(frozen=True)
class HBSMatrix:
    """A square matrix, stored level by level from the leaves up."""

    leaves: Array  # (leaves, width), as ClusterTree gives them
    levels: list[Level]
    root: Array

    @property
    def dtype(self) -> np.dtype:
        return self.root.dtype

    @property
    def nbytes(self) -> int:
        return self.root.nbytes + sum(array.nbytes for level in self.levels for array in level)

    def apply(self, vectors: Array) -> Array:
        """The product with vectors (size, columns)."""
        size, columns = vectors.shape
        work = by_leaf(vectors, self.leaves, self.dtype)
        inputs = []
        for level in self.levels:
            inputs.append(work.reshape(len(level.right), -1, columns))
            work = transpose(level.right) @ inputs[-1]
        work = self.root @ work.reshape(-1, columns)
        for level in reversed(self.levels):
            work = level.left @ work.reshape(len(level.left), -1, columns)
            work += level.diagonal @ inputs.pop()
        result = np.empty((size + 1, columns), self.dtype)
        result[self.leaves] = work.reshape(*self.leaves.shape, columns)
        return result[:size]

    def apply_adjoint(self, vectors: Array) -> Array:
        levels = [Level(right, left, transpose(diagonal)) for left, right, diagonal in self.levels]
        return HBSMatrix(self.leaves, levels, self.root.T).apply(vectors.conj()).conj()


def depth_for(size: int, rank: int) -> int:
    """The depth at which a leaf has at most twice `rank` points."""
    return (-(-size // (2 * rank)) - 1).bit_length()


def rank_that_fills_leaves(size: int, rank: int) -> int:
    """A rank near `rank` whose leaves have just twice as many points, which wastes nothing."""
    return -(-size // 2 ** (depth_for(size, ceil(1.4 * rank)) + 1))


def entries_for(size: int, rank: int) -> int:
    """How many numbers an HBS matrix stores if all its levels have this rank."""
    leaves = 2 ** depth_for(size, rank)
    width = -(-size // leaves)
    return leaves * width * (width + 2 * rank) + max(leaves - 1, 0) * 8 * rank**2


def by_leaf(vectors: Array, leaves: Array, dtype: np.dtype) -> Array:
    """Vectors (size, columns) as (leaves, width, columns), with zeros for the padding."""
    gathered = vectors.astype(dtype, copy=False).take(leaves, axis=0, mode="clip")
    gathered[leaves[:, -1] == len(vectors), -1] = 0
    return gathered
