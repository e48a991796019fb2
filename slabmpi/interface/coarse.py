"""The coarse space, and the direct solver that it becomes when it holds whole interfaces.

Z is block diagonal, with the leading left singular vectors of each block row of K. Then
(I - ZZ*K)⁻¹ = I + Z (I - Z*KZ)⁻¹ Z*K inverts S on the modes that cross a slab without decaying,
which are the ones that make the iteration count grow with the slabs and with the frequency.
"""

from dataclasses import dataclass

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks, Transfer, dense_blocks
from slabmpi.interface.tridiagonal import BlockTridiagonal, Row
from slabmpi.linalg.dense import adjoint, gaussian, orthonormalize
from slabmpi.linalg.slab_solver import Sides
from slabmpi.parallel.chain import Chain

# A mode that crosses a slab undamped has a singular value of 0.7 or more.
THRESHOLD = 0.35
OVERSAMPLING = 8


@dataclass(frozen=True)
class Selection:
    """Keep the modes above `threshold`, of which about `modes` are expected; or just `modes`."""

    modes: int
    threshold: float | None = THRESHOLD

    def enlarged(self) -> "Selection":
        return Selection(2 * self.modes + OVERSAMPLING, self.threshold and self.threshold / 3)


class CoarseSpace:
    """Finds its modes with the cheap `stored` blocks, and projects the `exact` ones. Collective."""

    def __init__(
        self, stored: System, exact: System, size: int, selection: Selection, seed: int
    ) -> None:
        self._stored, chain = stored, stored.chain
        self._bases, projected = [], []
        for interface, row, exact_row in zip(chain.owned, stored.rows, exact.rows):
            sides = tuple(chain.neighbours(interface))
            random = np.random.default_rng([seed, interface, 1])
            basis, image = _leading_modes(row, sides, size, selection, random)
            if exact_row is not row and basis.size:
                image = exact_row.transfer_adjoint(sides, basis)
            self._bases.append(basis)
            projected.append(Blocks.from_adjoint(sides, image))
        self._projected = System(chain, projected)  # Z*K
        halo = chain.halo(self._bases)
        rows = {}
        for local, (interface, blocks) in enumerate(zip(chain.owned, projected)):
            around = zip(blocks.by_side.values(), chain.around(local, self._bases, halo))
            products = [block.apply(basis) for block, basis in around]
            rows[interface] = _row(chain, interface, products)
        self._solver = BlockTridiagonal(chain, rows)
        self.modes = chain.team.max(max((basis.shape[1] for basis in self._bases), default=0))
        self.nbytes = self._solver.nbytes + sum(
            a.nbytes + b.nbytes for a, b in zip(self._bases, projected)
        )

    def correct(self, traces: Array) -> Array:
        """(I - ZZ*K)⁻¹ times a vector."""
        loads = [load.astype(traces.dtype) for load in self._projected.transfers(traces)]
        result = traces.copy()
        for row, basis, weights in zip(result, self._bases, self._solver.solve(loads)):
            row += basis @ weights.astype(basis.dtype)
        return result

    def apply(self, traces: Array) -> Array:
        """The preconditioner: a correction, one smoothing step with the stored S, and another."""
        first = self.correct(traces)
        return first + self.correct(traces - self._stored.apply(first))


class DirectSolver:
    """S⁻¹ by elimination on whole interfaces. Collective."""

    def __init__(self, system: System, size: int) -> None:
        chain, rows = system.chain, {}
        for interface, row in zip(chain.owned, system.rows):
            sides = tuple(chain.neighbours(interface))
            blocks = (
                row if isinstance(row, Blocks) and not row.rank else dense_blocks(row, sides, size)
            )
            rows[interface] = _row(
                chain, interface, [block.entries for block in blocks.by_side.values()]
            )
        self._solver = BlockTridiagonal(chain, rows)
        self.modes, self.nbytes = size, self._solver.nbytes

    def apply(self, traces: Array) -> Array:
        return np.array(self._solver.solve(list(traces)), traces.dtype).reshape(traces.shape)


def _row(chain: Chain, interface: int, blocks: list[Array]) -> Row:
    """Of I - K, from the blocks of K. In a ring of one or two, neighbours coincide."""
    dtype = np.result_type(float, *blocks)
    row = {interface: np.eye(len(blocks[0]), dtype=dtype)}
    for neighbour, block in zip(chain.neighbours(interface).values(), blocks):
        row[neighbour] = row.get(neighbour, 0) - block.astype(dtype)
    return row


def _leading_modes(
    row: Transfer, sides: Sides, size: int, selection: Selection, random: np.random.Generator
) -> tuple[Array, Array]:
    """Z and K*Z for one block row, by a randomized SVD that widens until it has them all."""
    width = selection.modes + OVERSAMPLING
    sketch = np.empty((size, 0), row.dtype)
    while True:
        width = min(width, size)
        tests = gaussian(random, (len(sides) * size, width - sketch.shape[1]), row.dtype)
        basis = orthonormalize(np.hstack([sketch, row.transfer(sides, tests)])[None])[0]
        # The singular values decay slowly: without a power step the modes come out blurred.
        basis = orthonormalize(row.transfer(sides, row.transfer_adjoint(sides, basis))[None])[0]
        image = row.transfer_adjoint(sides, basis)
        precise = image.astype(np.result_type(image, float), copy=False)
        squares, vectors = np.linalg.eigh(adjoint(precise) @ precise)
        count = min(selection.modes, width)
        if selection.threshold is not None:
            count = int((squares > selection.threshold**2).sum())
        if count <= width - OVERSAMPLING // 2 or width == size:
            leading = vectors[:, width - count :].astype(row.dtype)
            return basis @ leading, image @ leading
        sketch, width = basis, width + max(width // 2, OVERSAMPLING)
