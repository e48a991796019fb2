"""The transfer blocks of one interface: matrix-free, dense or HBS (the paper's Algorithm 1)."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.plane_waves import BandBlock
from slabmpi.linalg import compression, hbs
from slabmpi.linalg.cluster_tree import ClusterTree
from slabmpi.linalg.dense import DenseMatrix, adjoint, gaussian
from slabmpi.linalg.slab_solver import Sides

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


class Sampled(Transfer, Protocol):
    """A matrix-free row. It gives one trace, or two if its slab is open."""

    error: float
    outputs: int

    @property
    def trace_size(self) -> int: ...


class Stacked(NamedTuple):
    """The square blocks that give each of an open slab's two traces, as one block."""

    parts: list[hbs.HBSMatrix]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def apply(self, vectors: Array) -> Array:
        return np.concatenate([part.apply(vectors) for part in self.parts])

    def apply_adjoint(self, vectors: Array) -> Array:
        return np.add(*map(hbs.HBSMatrix.apply_adjoint, self.parts, np.split(vectors, 2)))


Block = hbs.HBSMatrix | DenseMatrix | Stacked | BandBlock


@dataclass(frozen=True)
class Blocks:
    """A stored block row. `error` estimates the Frobenius norm of its worst block's error."""

    by_side: dict[int, Block]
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
    slab: Sampled,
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
        return dense_blocks(slab, sides, slab.outputs * tree.size)


class _Samples:
    """Y = S Ω for each side, and Z = S* Ψ for both from one solve, for each output."""

    def __init__(self, slab: Sampled, sides: Sides, random: np.random.Generator) -> None:
        self._slab, self._sides, self._random = slab, sides, random
        size = slab.trace_size
        self._omega = self._psi = np.empty((size, 0), slab.dtype)
        self._y = [np.empty((slab.outputs * size, 0), slab.dtype)] * len(sides)
        self._z = [np.empty((len(sides) * size, 0), slab.dtype)] * slab.outputs

    @property
    def rounding(self) -> float:
        return max(rounding_of(self._slab, y) for y in self._y)

    def grow(self, count: int) -> None:
        slab = self._slab
        shape = (slab.trace_size, count - self._omega.shape[1])
        omega, psi = (gaussian(self._random, shape, slab.dtype) for _ in range(2))
        self._omega, self._psi = np.hstack([self._omega, omega]), np.hstack([self._psi, psi])
        self._y = [np.hstack([y, slab.transfer((s,), omega)]) for s, y in zip(self._sides, self._y)]
        for output, z in enumerate(self._z):
            padded = np.concatenate([psi * (k == output) for k in range(slab.outputs)])
            self._z[output] = np.hstack([z, slab.transfer_adjoint(self._sides, padded)])

    def compress(self, tree: ClusterTree, rank: int) -> Blocks:
        used, fresh = np.s_[:, :-CHECK_VECTORS], np.s_[:, -CHECK_VECTORS:]
        by_side: dict[int, Block] = {}
        error = 0.0
        for place, (side, y) in enumerate(zip(self._sides, self._y)):
            parts = []
            for own, z in zip(np.split(y, len(self._z)), self._z):
                z = np.split(z, len(self._sides))[place]
                samples = compression.Samples(
                    self._omega[used], own[used], self._psi[used], z[used]
                )
                parts.append(compression.compress(samples, tree, rank))
            block = Stacked(parts) if len(parts) > 1 else parts[0]
            error = max(error, _frobenius(block.apply(self._omega[fresh]) - y[fresh]))
            by_side[side] = block
        return Blocks(by_side, self._slab.dtype, error, rank)


def rounding_of(slab: Sampled, samples: Array) -> float:
    """A block's error that stops falling below this is the local solves' own."""
    return max(1e4 * float(np.finfo(slab.dtype).eps), 10 * slab.error) * _frobenius(samples)


def _frobenius(samples: Array) -> float:
    """Of a matrix, estimated from its products with Gaussian vectors."""
    return float(np.linalg.norm(samples) / samples.shape[1] ** 0.5)
