"""Hierarchically block separable matrices, and their compression from random samples.

A = U Â V* + D with block diagonal U, V and D, and Â again of this form. The compression is that
of Levitt and Martinsson, "Linear-complexity black-box randomized compression of rank-structured
matrices".
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.cluster_tree import ClusterTree
from slabmpi.linalg.dense import adjoint, invert, invert_symmetric, orthonormalize, transpose

OVERSAMPLING = 10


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
        work = _by_leaf(vectors, self.leaves, self.dtype)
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


def samples_for(rank: int) -> int:
    return 3 * rank + OVERSAMPLING


def entries_for(size: int, rank: int) -> int:
    """How many numbers an HBS matrix of this rank stores."""
    leaves = 2 ** depth_for(size, rank)
    width = -(-size // leaves)
    return leaves * width * (width + 2 * rank) + max(leaves - 1, 0) * 8 * rank**2


def compress(
    tests: Array,
    samples: Array,
    adjoint_tests: Array,
    adjoint_samples: Array,
    tree: ClusterTree,
    rank: int,
) -> HBSMatrix:
    """A from Gaussian Ω and Ψ and from Y = AΩ and Z = A*Ψ, all (size, samples_for(rank)).

    The size must exceed twice the rank.
    """
    leaves = tree.leaves(depth_for(tree.size, rank))
    omega, y, psi, z = (
        _by_leaf(array, leaves, samples.dtype)
        for array in (tests, samples, adjoint_tests, adjoint_samples)
    )
    # Padding stands for zero rows and columns of A, whose test vectors must be random too.
    padding = leaves == tree.size
    random = np.random.default_rng([tree.size, rank, 3])  # a stream that no caller's tests share
    for array in (omega, psi):
        array[padding] = random.standard_normal((padding.sum(), array.shape[-1]))

    levels = []
    while len(omega) > 1:
        u, y_fit = _basis_and_fit(y, omega, rank)
        v, z_fit = _basis_and_fit(z, psi, rank)
        u_adjoint, v_adjoint = adjoint(u), adjoint(v)
        z_rest = adjoint(z_fit - v @ (v_adjoint @ z_fit))
        diagonal = y_fit + u @ (u_adjoint @ (z_rest - y_fit))
        levels.append(Level(np.ascontiguousarray(u), np.ascontiguousarray(v.conj()), diagonal))
        reduced = (
            v_adjoint @ omega,
            u_adjoint @ y - (u_adjoint @ diagonal) @ omega,
            u_adjoint @ psi,
            v_adjoint @ z - adjoint(diagonal @ v) @ psi,
        )
        omega, y, psi, z = (array.reshape(len(u) // 2, 2 * rank, -1) for array in reduced)
    return HBSMatrix(leaves, levels, _fit(y, omega)[0])


def _fit(samples: Array, tests: Array) -> Array:
    """YΩ⁺. A wide Gaussian Ω is so well conditioned that the normal equations are safe."""
    tests_adjoint = adjoint(tests)
    return (samples @ tests_adjoint) @ _invert_gram(tests @ tests_adjoint)


def _invert_gram(stack: Array) -> Array:
    return invert(stack) if np.iscomplexobj(stack) else invert_symmetric(stack)


def _basis_and_fit(samples: Array, tests: Array, rank: int) -> tuple[Array, Array]:
    """For each node, a basis of the off-diagonal block's range, and YΩ⁺."""
    fit = _fit(samples, tests)
    outside: Array = samples - fit @ tests  # Y on the null space of Ω
    # Normalized, so that the square of a tiny block does not underflow.
    outside /= np.maximum(np.abs(outside[:, :, :4]).max(axis=(1, 2), keepdims=True), 1e-30)
    # One step of subspace iteration comes close to an SVD, at a fraction of its cost.
    guess = orthonormalize(outside[:, :, :rank])
    return orthonormalize(outside @ (adjoint(outside) @ guess)), fit


def _by_leaf(vectors: Array, leaves: Array, dtype: np.dtype) -> Array:
    gathered = vectors.astype(dtype, copy=False).take(leaves, axis=0, mode="clip")
    gathered[leaves[:, -1] == len(vectors), -1] = 0
    return gathered
