"""S and its preconditioner, as the Krylov solver applies them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from slabmpi.interface.coarse import CoarseSpace, DirectSolver
from slabmpi.interface.factors import LocalFactors, TransposedRow
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweeps import Sweep
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Blocks
from slabmpi.limits import LIMITS
from slabmpi.linalg.threads import threads_for_blas
from slabmpi.parallel.krylov import Operator
from slabmpi.policy import rules
from slabmpi.policy.strategy import Strategy


@dataclass(frozen=True)
class Operators:
    """Methods are collective."""

    slabs: Slabs
    factors: LocalFactors
    strategy: Strategy
    stored: System  # the blocks, if there are any
    exact: System  # by local solves, if the factors are kept and may be used
    system: System  # one of the two, for the iteration
    compressed: bool
    preconditioner: CoarseSpace | DirectSolver | Sweep | None = None

    @classmethod
    def of(
        cls, slabs: Slabs, factors: LocalFactors, rows: Sequence[Blocks | None], strategy: Strategy
    ) -> "Operators":
        """`rows` are those of the owned interfaces, or None where they are not stored."""
        team, blocks = slabs.run.team, [row for row in rows if row]
        solvers = [slab.row for _, slab in sorted(factors.alive.items()) if slab.sides]
        error = team.max(max((solver.error for solver in solvers), default=0.0))
        error = error if error > LIMITS.negligible_error else 0.0
        exact = System(slabs.chain, solvers, error, strategy.at_once)
        error = team.max(max([exact.error, *(row.error for row in blocks)]))
        stored = System(slabs.chain, blocks, error) if team.any(bool(blocks)) else exact
        exact = exact if strategy.keep and slabs.settings.refine else stored
        compressed = team.any(any(row.rank for row in blocks))
        return cls(slabs, factors, strategy, stored, exact, stored, compressed).following(strategy)

    def following(self, strategy: Strategy) -> "Operators":
        """Choose the system, and build the preconditioner that the strategy asks for."""
        slabs, coarse, preconditioner = self.slabs, strategy.coarse, self.preconditioner
        exact = rules.wants_exact_products(strategy, slabs.settings, self.stored.error)
        system = self.exact if exact else self.stored
        if slabs.partition.open:
            preconditioner = Sweep(
                system if strategy.exact_products else self.stored, strategy.groups
            )
        elif slabs.coupled and coarse and not (preconditioner and coarse == self.strategy.coarse):
            if isinstance(preconditioner, CoarseSpace):
                preconditioner.release()
            # After a stall, the stored blocks may have been the obstacle.
            smoother = system if coarse.enlargements else self.stored
            with slabs.run.timer("coarse"), threads_for_blas():
                if coarse.is_whole(slabs.size):
                    preconditioner = DirectSolver(system, slabs.size)
                else:
                    preconditioner = CoarseSpace(system, smoother, slabs.plane, coarse)
        return replace(self, strategy=strategy, system=system, preconditioner=preconditioner)

    def pair(self, transposed: bool) -> tuple[Operator, Operator | None]:
        """Give the product with S and the preconditioner, or those for the transposed problem."""
        system, inverse = self.system, self.preconditioner
        if isinstance(inverse, Sweep):
            if transposed:
                rows: list[Any] = [
                    TransposedRow(self.factors, double) for double in system.chain.owned
                ]
                inverse = Sweep(system := System(system.chain, rows), self.strategy.groups)
            return inverse.product if inverse.system is system else system.apply, inverse.apply
        if transposed:
            return system.apply_adjoint, inverse.apply_adjoint if inverse else None
        return system.apply, inverse.apply if inverse else None

    @property
    def is_inexact(self) -> bool:
        """Whether the local solves are more accurate than the system in use."""
        return self.exact.error < self.system.error
