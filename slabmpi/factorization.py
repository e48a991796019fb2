"""The paper's algorithm: factorize the double slabs, and solve on the interfaces between them."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from slabmpi.arrays import Array
from slabmpi.interface.factors import LocalFactors
from slabmpi.interface.iteration import Iteration
from slabmpi.interface.local_solves import LocalSolves, solves_for
from slabmpi.interface.operators import Operators
from slabmpi.interface.rows import block_row, serves
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.interface.transfer import Blocks
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.linalg.threads import in_threads, threads_for_blas
from slabmpi.policy.findings import Convergence, Defect, Diagnosis
from slabmpi.policy.strategy import Strategy


def build(
    slabs: Slabs,
    strategy: Strategy,
    checkpoint: Checkpoint | None = None,
    ahead: LocalSolves | None = None,
) -> "Factorization | Defect":
    """Set up the equilibrium system S = I - K: the paper's Algorithm 2. Collective.

    The load of `ahead` is reduced on the way, which spares dropped factors one more making.
    """
    run, factors, rows, owned = slabs.run, LocalFactors(slabs, strategy), [], slabs.chain.owned

    def row_of(double: int) -> Blocks | Defect | None:
        row = checkpoint.load_blocks(slabs.partition, double) if checkpoint else None
        row = row if row and serves(row, slabs, strategy) else None
        if row and not factors.are_needed:
            return row
        # Factorize the Dirichlet problem on the double slab.
        if defect := factors.factorize(double):
            return defect
        with factors.of(double) as slab:
            if ahead and not strategy.keep:
                ahead.reduce(double, slab)
            # Sample and compress the two blocks that map its faces to its centre.
            with threads_for_blas():
                new = None if row else block_row(double, slab, slabs, strategy)
        if new and checkpoint:
            checkpoint.save_blocks(slabs, double, new)
        return row or new

    # The ranks send nothing until all their rows are done.
    with run.team.together(), closing(in_threads(row_of, owned, strategy.at_once)) as made:
        defect = factors.discretize_ahead()
        for _, row in zip(run.until_stopped("slabs", range(0) if defect else owned), made):
            if isinstance(row, Defect):
                defect = row
                break
            rows.append(row)
    run.pause()
    if defect := max(filter(None, run.team.gather(defect)), default=None):
        factors.release()
        return defect
    # Join the rows into S, and build the coarse space that preconditions it.
    operators = Operators.of(slabs, factors, rows, strategy)
    return Factorization(slabs, strategy, factors, operators, factors.diagnosis())


class Result(NamedTuple):
    """What came of a solve, which its caller must judge."""

    volume: Volume
    traces: Array  # (owned interfaces, unknowns, columns of the operator's type)
    convergence: Convergence


@dataclass(frozen=True)
class Factorization:
    """The inverse of the discrete operator A, with the strategy's shift and spring."""

    slabs: Slabs
    strategy: Strategy
    factors: LocalFactors
    operators: Operators
    diagnosis: Diagnosis

    def solve(
        self,
        load: Load | LocalSolves,
        guess: Array | None = None,
        spent: int = 0,
    ) -> Result:
        """Solve A u = load, or Aᵀ u = load if the load says so. Collective.

        The transpose is that in the product of the scheme's own weights. To go on with a solve,
        give its LocalSolves as the load, its traces as the `guess`, and the iterations `spent`.
        """
        timer, factors = self.slabs.run.timer, self.factors
        solves = load if isinstance(load, LocalSolves) else solves_for(self.slabs, load)
        with timer("solve"):
            # Reduce the load to f̂ by a solve on each double slab, with zero on its faces.
            reduced = solves.reduce_all(factors)
            # Solve S u = f̂ for the traces, until the uncompressed equations are satisfied.
            iteration = Iteration(self.operators, self.slabs, solves.transposed, spent)
            residual = partial(solves.residual, factors)
            traces, convergence = iteration.solve(reduced, guess, residual, self.diagnosis)
        with timer("reconstruct"):
            # The local solves that gave the last residual gave the volume too.
            return Result(solves.volume(factors), traces, convergence)

    def recoupled(self, strategy: Strategy) -> "Factorization":
        """Use the same factors and blocks for a strategy that shares them. Collective."""
        return replace(self, strategy=strategy, operators=self.operators.following(strategy))
