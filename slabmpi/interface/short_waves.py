"""The short waves of very thin slabs, each solved for on its own.

Nearly all modes cross such a slab, and a coarse matrix that couples them all would outgrow the
factors. But a mild medium hardly turns one short wave into another. So only the long waves make
the coarse space, and each of the others has a tridiagonal system of scalars along the interfaces.
"""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.plane import Plane
from slabmpi.interface.plane_waves import all_waves
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks, Transfer
from slabmpi.interface.tridiagonal import BlockTridiagonal, row_of
from slabmpi.linalg.slab_solver import Sides
from slabmpi.linalg.threads import in_threads

PROBES = 4  # sums of all short waves; their noise is less than the coupling that is left out


class ShortWaves:
    """Inverts the diagonal of S on all waves but the `long` ones, which it leaves as they are.
    Collective."""

    def __init__(self, system: System, plane: Plane, long: int) -> None:
        chain, self._weights = system.chain, plane.weights[:, None]
        waves, longest_first = all_waves(plane)
        self._waves, chosen = waves, np.zeros((plane.size, long))
        chosen[longest_first[:long], np.arange(long)] = 1
        dtype = np.result_type(np.float32, *(row.dtype for row in system.rows))
        self._long = waves.apply(chosen).astype(dtype)
        # The same signs on all faces: a row's noise then cancels where its two blocks do.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (plane.size, PROBES))
        signs[longest_first[:long]] = 0
        probes = waves.apply(signs)

        def diagonals(local: int) -> list[Array]:
            sides, row = chain.neighbours(chain.owned[local]), system.rows[local]
            images = (self._weights * row.transfer((side,), probes) for side in sides)
            return [(signs * waves.apply_adjoint(one)).mean(1)[:, None, None] for one in images]

        found = in_threads(diagonals, range(len(system.rows)), system.at_once)
        rows = {j: row_of(chain, j, blocks) for j, blocks in zip(chain.owned, list(found))}
        self._solver = BlockTridiagonal(chain, rows)
        self.nbytes = self._solver.nbytes

    def long_modes(self, row: Transfer, sides: Sides) -> tuple[Array, Blocks]:
        """Give the long waves, as a ModeFinder would. Not collective."""
        image = row.transfer_adjoint(sides, self._weights * self._long)
        return self._long, Blocks.from_adjoint(sides, image)

    def apply(self, traces: Array) -> Array:
        return self._through(traces, self._weights, 1, adjoint=False)

    def apply_adjoint(self, traces: Array) -> Array:
        return self._through(traces, 1, self._weights, adjoint=True)

    def _through(
        self, traces: Array, before: Array | int, after: Array | int, adjoint: bool
    ) -> Array:
        loads = [self._waves.apply_adjoint(before * row)[:, None] for row in traces]
        solve = self._solver.solve_adjoint if adjoint else self._solver.solve
        result = np.empty_like(traces)
        for row, amounts in zip(result, solve(loads)):
            row[:] = after * self._waves.apply(amounts[:, 0])
        return result
