"""Block rows of low rank, K ≈ Z Z*K, by a randomized range finder.

Few modes cross a slab in 2D, so there this can take fewer samples and less memory than HBS. Z then
is the coarse space too.
"""

from dataclasses import dataclass, field

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.transfer import CHECK_VECTORS, Blocks, Sampled, Timer, rounding_of
from slabmpi.linalg.dense import adjoint, thin_qr
from slabmpi.linalg.slab_solver import Sides

MOST_RANK = 0.6  # of an interface's size; beyond it dense blocks are no larger
LEAST_GROWTH = 12


@dataclass(frozen=True)
class LowRankBlocks(Blocks):
    """`by_side` holds Z*K, where Z* is the adjoint of `basis` in the plane's L² product."""

    basis: Array = field(kw_only=True)  # Z, (unknowns, rank)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.basis.nbytes

    def transfer(self, sides: Sides, traces: Array) -> Array:
        return self.basis @ super().transfer(sides, traces)

    def transfer_adjoint(self, sides: Sides, traces: Array) -> Array:
        return super().transfer_adjoint(sides, adjoint(self.basis) @ traces)


def low_rank_blocks(
    slab: Sampled,
    sides: Sides,
    weights: Array,
    rank: int,
    tolerance: float,
    random: np.random.Generator,
    timer: Timer,
) -> LowRankBlocks | None:
    """Take `rank` samples, and more until the last add less than `tolerance` to their span.

    None if that takes far more. `weights` (unknowns,) are those of the plane's quadrature.
    """
    size, roots = slab.trace_size, np.sqrt(weights)[:, None]
    basis = np.empty((size, 0), slab.dtype)
    count, previous, rounding = rank + CHECK_VECTORS, np.inf, 0.0
    while basis.shape[1] + count <= min(MOST_RANK * size, 2 * (rank + LEAST_GROWTH)):
        with timer("sample"):
            samples = slab.transfer(sides, _uniform(random, (len(sides) * size, count)))
        with timer("compress"):
            samples *= roots
            rounding = rounding or rounding_of(slab, samples)
            more, errors = _extend(basis, samples)
            enough = np.flatnonzero(errors <= tolerance)
            used = int(enough[0]) if len(enough) else len(errors) - 1
            basis, error = np.hstack([basis, more[:, : used + CHECK_VECTORS]]), float(errors[used])
        if error <= tolerance or previous / 2 < error < rounding:
            with timer("sample"):
                projected = Blocks.from_adjoint(sides, slab.transfer_adjoint(sides, basis * roots))
            basis /= roots
            return LowRankBlocks(projected.by_side, slab.dtype, error, basis.shape[1], basis=basis)
        count, previous = max(basis.shape[1] // 6, LEAST_GROWTH), error
    return None


def _extend(basis: Array, samples: Array) -> tuple[Array, Array]:
    """Orthonormal vectors that the samples add to a basis, and the Frobenius norm of what the
    basis misses with none of them, with one, and so on; the next few samples show that."""
    for _ in range(2 if basis.size else 0):
        samples -= basis @ (adjoint(basis) @ samples)
    more, triangle = thin_qr(samples)
    missed = np.cumsum(np.abs(triangle[::-1]) ** 2, axis=0)[::-1]
    count = len(triangle) - CHECK_VECTORS + 1
    squares = [np.diagonal(missed, ahead)[:count] for ahead in range(CHECK_VECTORS)]
    return more, np.sqrt(np.mean(squares, axis=0))


def _uniform(random: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Of unit variance. They serve as well as Gaussian ones here, and are quicker to draw."""
    tests = random.random(shape, np.float32)
    tests -= 0.5
    tests *= 12**0.5
    return tests
