"""The coarse space, and the direct solver that it becomes when it holds whole interfaces.

Z is block diagonal, with the leading left singular vectors of each block row of K. Then
(I - ZZ*K)⁻¹ = I + Z (I - Z*KZ)⁻¹ Z*K inverts S on the modes that cross a slab without decaying,
which are the ones that make the iteration count grow with the slabs and with the frequency.
"""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.plane import Plane
from slabmpi.interface.low_rank import LowRankBlocks
from slabmpi.interface.modes import ModeFinder
from slabmpi.interface.short_waves import ShortWaves
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks, dense_blocks
from slabmpi.interface.tridiagonal import BlockTridiagonal, row_of
from slabmpi.limits import LIMITS
from slabmpi.linalg.dense import DenseMatrix, adjoint
from slabmpi.linalg.products import times
from slabmpi.linalg.threads import in_threads
from slabmpi.policy.strategy import Selection


class CoarseSpace:
    """Takes its modes from `system`, and smooths the rest with the cheaper `stored`. Collective.

    A stored row of low rank brings its own modes, and leaves nothing to smooth. Nor do short
    waves that are solved for on their own.
    """

    def __init__(self, system: System, stored: System, plane: Plane, selection: Selection) -> None:
        self._stored, self._weights, chain = stored, plane.weights[:, None], stored.chain
        self._short = short = ShortWaves(system, plane, selection.long) if selection.long else None
        find_modes = short.long_modes if short else ModeFinder(plane, selection)
        own: dict[int, int] = {}  # bytes by object, since plain waves are shared

        def modes_of(local: int) -> tuple[Array, Blocks]:
            if isinstance(kept := stored.rows[local], LowRankBlocks):
                return kept.basis, Blocks(kept.by_side, kept.dtype)
            sides = tuple(chain.neighbours(chain.owned[local]))
            basis, blocks = find_modes(system.rows[local], sides)
            own.update({id(basis): basis.nbytes, id(blocks): blocks.nbytes})
            return basis, blocks

        found = list(in_threads(modes_of, range(len(system.rows)), system.at_once))
        self._bases, projected = [basis for basis, _ in found], [blocks for _, blocks in found]
        self._smooths = chain.team.any(bool(own)) and not short
        self._projected = System(chain, projected, at_once=system.at_once)  # Z*K
        halo = chain.halo(self._bases)
        rows = {}
        for local, (interface, blocks) in enumerate(zip(chain.owned, projected)):
            around = zip(blocks.by_side.values(), chain.around(local, self._bases, halo))
            products = [block.apply(basis) for block, basis in around]
            rows[interface] = row_of(chain, interface, products)
        self._solver = BlockTridiagonal(chain, rows)
        self.modes = chain.team.max(max((basis.shape[1] for basis in self._bases), default=0))
        self.nbytes = self._solver.nbytes + sum(own.values()) + (short.nbytes if short else 0)
        self._helpful = np.ones((len(chain.owned), 1, 1), bool)
        if self._smooths and stored is not system and stored.error >= LIMITS.faithful:
            self._helpful = self._rows_that_smooth(system, plane.size)

    def _rows_that_smooth(self, system: System, size: int) -> Array:
        """Find the stored rows that are better than none for the modes outside Z. Their error goes
        with the whole row, which is large if its slab is near a resonance."""
        dtype = np.result_type(float, *self._bases)
        noise = np.empty((len(self._bases), size, 1), dtype)
        for row, interface in zip(noise, system.chain.owned):
            row[:] = np.random.default_rng(interface).standard_normal(row.shape)
        noise = self._outside(noise)
        exact = self._outside(noise - system.apply(noise))
        missed, whole = np.linalg.norm([exact - self._smooth(noise), exact], axis=2, keepdims=True)
        return np.asarray(missed < whole)

    def apply(self, traces: Array) -> Array:
        """The preconditioner: the coarse solve, and one smoothing step on the other modes."""
        if not self._smooths:
            return self.correct(self._short.apply(traces) if self._short else traces)
        if self._stored.error < LIMITS.faithful:
            first = self.correct(traces)
            return first + self.correct(self._smooth(first))
        return self.correct(traces + self._smooth(self._outside(traces)))

    def apply_adjoint(self, traces: Array) -> Array:
        first = self.correct_adjoint(traces)
        if not self._smooths:
            return self._short.apply_adjoint(first) if self._short else first
        rest = self._helpful * self._outside(first, adjoint=True)
        rest -= self._stored.apply_adjoint(rest)
        if self._stored.error < LIMITS.faithful:
            return first + self.correct_adjoint(rest)
        return first + self._outside(rest, adjoint=True)

    def release(self) -> None:
        """Free the modes now, whoever still holds this object."""
        del self._bases, self._projected, self._solver, self._short

    def correct_adjoint(self, traces: Array) -> Array:
        loads = [adjoint(basis) @ row for basis, row in zip(self._bases, traces)]
        return traces + self._projected.transfers_adjoint(self._solver.solve_adjoint(loads), traces)

    def correct(self, traces: Array) -> Array:
        """(I - ZZ*K)⁻¹ times a vector."""
        loads = [load.astype(traces.dtype) for load in self._projected.transfers(traces)]
        result = traces.copy()
        for row, basis, amounts in zip(result, self._bases, self._solver.solve(loads)):
            row += times(basis, amounts.astype(basis.dtype))
        return result

    def _smooth(self, traces: Array) -> Array:
        """(I - ZZ*) K times a vector."""
        return self._helpful * self._outside(traces - self._stored.apply(traces))

    def _outside(self, traces: Array, adjoint: bool = False) -> Array:
        """(I - ZZ*) times a vector."""
        before, after = (1, self._weights) if adjoint else (self._weights, 1)
        result = traces.copy()
        for row, basis in zip(result, self._bases):
            amounts = times(basis.T, (before * row).conj().astype(basis.dtype)).conj()
            row -= after * times(basis, amounts)
        return result


class DirectSolver:
    """S⁻¹ by elimination on whole interfaces. Collective."""

    def __init__(self, system: System, size: int) -> None:
        chain, rows = system.chain, {}
        for interface, row in zip(chain.owned, system.rows):
            sides = tuple(chain.neighbours(interface))
            stored = row if isinstance(row, Blocks) and not row.rank else None
            dense = stored or dense_blocks(row, sides, size)
            blocks = [one.entries for one in dense.by_side.values() if isinstance(one, DenseMatrix)]
            rows[interface] = row_of(chain, interface, blocks)
        self._solver = BlockTridiagonal(chain, rows)
        self.modes, self.nbytes = size, self._solver.nbytes

    def apply(self, traces: Array) -> Array:
        return np.array(self._solver.solve(list(traces)), traces.dtype).reshape(traces.shape)

    def apply_adjoint(self, traces: Array) -> Array:
        solved = self._solver.solve_adjoint(list(traces))
        return np.array(solved, traces.dtype).reshape(traces.shape)
