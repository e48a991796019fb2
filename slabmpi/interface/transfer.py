"""The transfer blocks of one interface: matrix-free, dense or HBS (the paper's Algorithm 1)."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg import compression, hbs
from slabmpi.linalg.cluster_tree import ClusterTree
from slabmpi.linalg.dense import DenseMatrix, adjoint, gaussian
from slabmpi.linalg.slab_solver import Sides, SlabSolver

CHECK_VECTORS = 4
RANK_GROWTH = 1.5

Timer = Callable[[str], AbstractContextManager[object]]


class Transfer(Protocol):
    """The block row [S(j, j-1) S(j, j+1)], or the part of it on `sides`.

    A SlabSolver is the matrix-free one. Traces of several sides are stacked along axis 0.
    """

    @property
    def dtype(self) -> np.dtype: ...

    def transfer(self, sides: Sides, traces: Array) -> Array: ...

    def transfer_adjoint(self, sides: Sides, traces: Array) -> Array: ...


@dataclass(frozen=True)
class Blocks:
    """A stored block row. `error` estimates the Frobenius norm of its worst block's error."""

    by_side: dict[int, hbs.HBSMatrix | DenseMatrix]
    dtype: np.dtype
    error: float = 0.0
    rank: int = 0  # 0 if dense

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.by_side.values())

    def transfer(self, sides: Sides, traces: Array) -> Array:
        parts = traces.reshape(len(sides), -1, traces.shape[1])
        first, *rest = (self.by_side[side].apply(part) for side, part in zip(sides, parts))
        return sum(rest, first)

    def transfer_adjoint(self, sides: Sides, traces: Array) -> Array:
        return np.concatenate([self.by_side[side].apply_adjoint(traces) for side in sides])

    @classmethod
    def from_adjoint(cls, sides: Sides, stacked: Array) -> "Blocks":
        """Dense blocks, from the adjoint of the block row."""
        parts = np.split(stacked, len(sides)) if sides else []
        blocks = [DenseMatrix(adjoint(part)) for part in parts]
        return cls(dict(zip(sides, blocks)), stacked.dtype)


def dense_blocks(row: Transfer, sides: Sides, size: int) -> Blocks:
    """One adjoint solve for each unknown of the interface gives both blocks."""
    if not sides:
        return Blocks({}, row.dtype)
    return Blocks.from_adjoint(sides, row.transfer_adjoint(sides, np.eye(size, dtype=row.dtype)))


def worth_compressing(size: int, rank: int) -> bool:
    return size > 2 * rank and hbs.entries_for(size, rank) < size**2


def hbs_blocks(
    slab: SlabSolver,
    sides: Sides,
    tree: ClusterTree,
    rank: int,
    tolerance: float,
    random: np.random.Generator,
    timer: Timer,
) -> Blocks:
    """Compress at `rank`, and at ever larger ranks until fresh vectors agree to `tolerance`."""
    samples = _Samples(slab, sides, random)
    previous = np.inf
    while sides and worth_compressing(tree.size, rank):
        with timer("sample"):
            samples.grow(compression.samples_for(rank) + CHECK_VECTORS)
        with timer("compress"):
            blocks = samples.compress(tree, rank)
        if blocks.error <= tolerance or previous / 2 < blocks.error < samples.rounding:
            return blocks
        previous, rank = blocks.error, int(RANK_GROWTH * rank) + 1
        del blocks
    del samples
    with timer("sample"):
        return dense_blocks(slab, sides, tree.size)


class _Samples:
    """Y = S Ω for each side, and Z = S* Ψ for both from one solve."""

    def __init__(self, slab: SlabSolver, sides: Sides, random: np.random.Generator) -> None:
        self._slab, self._sides, self._random = slab, sides, random
        size = slab.trace_size
        self._omega = self._psi = np.empty((size, 0), slab.dtype)
        self._y = [self._omega] * len(sides)
        self._z = np.empty((len(sides) * size, 0), slab.dtype)

    @property
    def rounding(self) -> float:
        return max(rounding_of(self._slab, y) for y in self._y)

    def grow(self, count: int) -> None:
        slab = self._slab
        shape = (slab.trace_size, count - self._omega.shape[1])
        omega, psi = (gaussian(self._random, shape, slab.dtype) for _ in range(2))
        self._omega, self._psi = np.hstack([self._omega, omega]), np.hstack([self._psi, psi])
        self._y = [np.hstack([y, slab.transfer((s,), omega)]) for s, y in zip(self._sides, self._y)]
        self._z = np.hstack([self._z, slab.transfer_adjoint(self._sides, psi)])

    def compress(self, tree: ClusterTree, rank: int) -> Blocks:
        used, fresh = np.s_[:, :-CHECK_VECTORS], np.s_[:, -CHECK_VECTORS:]
        by_side: dict[int, hbs.HBSMatrix | DenseMatrix] = {}
        error = 0.0
        for side, y, z in zip(self._sides, self._y, np.split(self._z, len(self._sides))):
            samples = compression.Samples(self._omega[used], y[used], self._psi[used], z[used])
            block = compression.compress(samples, tree, rank)
            error = max(error, _frobenius(block.apply(self._omega[fresh]) - y[fresh]))
            by_side[side] = block
        return Blocks(by_side, self._slab.dtype, error, rank)


def rounding_of(slab: SlabSolver, samples: Array) -> float:
    """A block's error that stops falling below this is the local solves' own."""
    return max(1e4 * float(np.finfo(slab.dtype).eps), 10 * slab.error) * _frobenius(samples)


def _frobenius(samples: Array) -> float:
    """Of a matrix, estimated from its products with Gaussian vectors."""
    return float(np.linalg.norm(samples) / samples.shape[1] ** 0.5)
