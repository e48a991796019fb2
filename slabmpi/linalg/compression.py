"""Compression of an HBS matrix from its products with random vectors.

The algorithm is that of Levitt and Martinsson, "Linear-complexity black-box randomized compression
of rank-structured matrices", but with a rank for each level.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.cluster_tree import ClusterTree
from slabmpi.linalg.dense import adjoint, invert, invert_symmetric, orthonormalize
from slabmpi.linalg.hbs import HBSMatrix, Level, by_leaf, depth_for, entries_for

OVERSAMPLING = 10
PILOT_FROM = 5  # levels; a shallower tree has too little to save
# What a level may miss, in units of the pilot's error. Up to here the whole error stays the same:
# a lower rank leaves more oversampling, which makes up for it.
LEVEL_ERROR = 4
NARROWEST_LEAF = 16


def samples_for(rank: int) -> int:
    return 3 * rank + OVERSAMPLING


def likely_entries(size: int, rank: int) -> float:
    """How many numbers a compressed transfer block stores; fitted to measured sizes."""
    return entries_for(size, rank) * max(0.8 ** max(depth_for(size, rank) + 1 - PILOT_FROM, 0), 0.4)


class Samples(NamedTuple):
    """Gaussian Ω and Ψ, with Y = AΩ and Z = A*Ψ: (size, count), or by node (nodes, rows, count)."""

    omega: Array
    y: Array
    psi: Array
    z: Array


def compress(samples: Samples, tree: ClusterTree, rank: int) -> HBSMatrix:
    """A, from samples_for(rank) samples. Its size must exceed twice the rank.

    The large clusters set the error. Levels of smaller ones get only the rank that matches it.
    """
    depth, negligible = depth_for(tree.size, rank), 0.0
    if depth >= PILOT_FROM:
        negligible, leaf_rank = _pilot(samples, tree.leaves(depth), rank)
        depth = max(depth, depth_for(tree.size, max(ceil(1.3 * leaf_rank), NARROWEST_LEAF)))
    leaves, levels = tree.leaves(depth), []
    nodes = _on_leaves(samples, leaves)
    while len(nodes.y) > 1:
        level, nodes, _ = _reduce(nodes, rank, negligible)
        levels.append(level)
    return HBSMatrix(leaves, levels, _fit(nodes.y, nodes.omega)[0])


def _pilot(samples: Samples, leaves: Array, rank: int) -> tuple[float, int]:
    """A level's allowed error, from what `rank` misses of one large cluster, and the leaves' rank
    for that error."""
    # The first eighth lies in a corner, and so has fewer neighbours than the second.
    nodes, missed = _on_leaves(samples, np.split(leaves, 8)[1]), []
    for _ in range((len(leaves) // 8).bit_length()):
        _, nodes, errors = _reduce(nodes, rank, 0.0)
        missed.append(errors)
    error = LEVEL_ERROR * float(missed[-1][-1])
    return error, _rank_for(8**0.5 * missed[0], error)


def _on_leaves(samples: Samples, leaves: Array) -> Samples:
    nodes = Samples(*(by_leaf(array, leaves, samples.y.dtype) for array in samples))
    # Padding stands for zero rows and columns of A, whose test vectors must be random too.
    padding = leaves == len(samples.y)
    random = np.random.default_rng([*samples.y.shape, 3])  # a stream that no caller's tests share
    for array in (nodes.omega, nodes.psi):
        array[padding] = random.standard_normal((padding.sum(), array.shape[-1]))
    return nodes


def _reduce(nodes: Samples, rank: int, negligible: float) -> tuple[Level, Samples, Array]:
    """One level of A, the samples of Â by parent, and the level's error at each rank from one."""
    omega, y, psi, z = nodes
    rank = min(rank, y.shape[1])
    u, y_fit, y_missed = _basis_and_fit(y, omega, rank)
    v, z_fit, z_missed = _basis_and_fit(z, psi, rank)
    missed = np.maximum(y_missed, z_missed)
    u, v = (np.ascontiguousarray(basis[..., : _rank_for(missed, negligible)]) for basis in (u, v))
    u_adjoint, v_adjoint = adjoint(u), adjoint(v)
    z_rest = adjoint(z_fit - v @ (v_adjoint @ z_fit))
    diagonal = y_fit + u @ (u_adjoint @ (z_rest - y_fit))
    reduced = (
        v_adjoint @ omega,
        u_adjoint @ y - (u_adjoint @ diagonal) @ omega,
        u_adjoint @ psi,
        v_adjoint @ z - adjoint(diagonal @ v) @ psi,
    )
    shape = (max(len(u) // 2, 1), -1, y.shape[-1])
    parents = Samples(*(array.reshape(shape) for array in reduced))
    return Level(u, v.conj(), diagonal), parents, missed


def _rank_for(missed: Array, error: float) -> int:
    return min(1 + int((missed >= error).sum()), len(missed))


def _fit(samples: Array, tests: Array) -> Array:
    """YΩ⁺. A wide Gaussian Ω is so well conditioned that the normal equations are safe."""
    tests_adjoint = adjoint(tests)
    return (samples @ tests_adjoint) @ _invert_gram(tests @ tests_adjoint)


def _invert_gram(stack: Array) -> Array:
    return invert(stack) if np.iscomplexobj(stack) else invert_symmetric(stack)


def _basis_and_fit(samples: Array, tests: Array, rank: int) -> tuple[Array, Array, Array]:
    """For each node, a basis of the off-diagonal block's range, and YΩ⁺. Then the Frobenius norm
    of what all the bases miss with one vector each, with two, and so on."""
    fit = _fit(samples, tests)
    outside: Array = samples - fit @ tests  # Y on the null space of Ω
    # Normalized, so that the square of a tiny block does not underflow.
    scales = np.maximum(np.abs(outside[:, :, :4]).max(axis=(1, 2), keepdims=True), 1e-30)
    outside /= scales
    # One step of subspace iteration comes close to an SVD, at a fraction of its cost.
    guess = orthonormalize(outside[:, :, :rank])
    basis = orthonormalize(outside @ (adjoint(outside) @ guess))
    inside = adjoint(basis) @ outside
    outside -= basis @ inside
    weights = scales.ravel().astype(float) ** 2 / (tests.shape[2] - tests.shape[1])
    by_vector, rest = (weights @ _squared_rows(part) for part in (inside, outside))
    squares = np.cumsum([rest.sum(), *by_vector[:0:-1]])[::-1]
    return basis, fit, np.sqrt(squares)


def _squared_rows(stack: Array) -> Array:
    parts = stack.view(stack.real.dtype)
    return np.einsum("nij,nij->ni", parts, parts)
