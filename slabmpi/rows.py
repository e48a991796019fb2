"""The block rows of K, one for each double slab: the loop body of the paper's Algorithm 2."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.plane import Plane
from slabmpi.interface.low_rank import LowRankBlocks, low_rank_blocks
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.transfer import (
    Blocks,
    Timer,
    Transfer,
    dense_blocks,
    hbs_blocks,
    worth_compressing,
)
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.linalg.dense import is_single
from slabmpi.planning import Plan
from slabmpi.planning.strategy import allows_low_rank

NEGLIGIBLE_ERROR = 1e-9  # of the local solves

Visit = Callable[[int, DoubleSlab], None]


class Rows:
    """Makes this rank's rows, without messages."""

    def __init__(
        self, plan: Plan, slabs: Slabs, checkpoint: Checkpoint | None, timer: Timer
    ) -> None:
        self._strategy, self._lengths = plan.strategy, plan.outline.lengths
        self._slabs, self._checkpoint, self._timer = slabs, checkpoint, timer

    @cached_property
    def plane(self) -> Plane:
        for single in self._slabs.singles.values():
            numbers = single.scheme.unknown_at[0]
            return Plane.of(single.grid, numbers, self._strategy.box, self._lengths)
        return Plane(np.empty((0, len(self._lengths))), np.empty(0), self._lengths, ())  # if idle

    def make(self, double: int, visit: Visit | None) -> Transfer:
        """Factorize one double slab, and sample and compress its two blocks. Raises Resonance."""
        slabs, checkpoint = self._slabs, self._checkpoint
        stores = self._strategy.operator != "matrix-free" and bool(slabs.partition.sides(double))
        blocks = checkpoint.load_blocks(slabs.partition, double) if checkpoint and stores else None
        if blocks and not self._suits(blocks):
            blocks = None
        if blocks and not slabs.keep and slabs.partition.patch == 1:  # patches must be checked
            return blocks
        with slabs.factors(double) as slab:
            if visit:
                visit(double, slab)
            if blocks or not stores:
                return blocks or (slab.solver if slab.sides else Blocks({}, slabs.dtype))
            blocks = self._sample(double, slab)
            if slab.solver.error > NEGLIGIBLE_ERROR:
                blocks = replace(blocks, error=max(blocks.error, slab.solver.error))
        if checkpoint:
            with self._timer("write"):
                checkpoint.save_blocks(slabs.partition, double, blocks)
        return blocks

    def _sample(self, double: int, slab: DoubleSlab) -> Blocks:
        strategy, timer, row = self._strategy, self._timer, (slab.solver, slab.sides)
        if strategy.operator == "dense":
            with timer("sample"):
                return dense_blocks(*row, strategy.size)
        random = np.random.default_rng([self._slabs.problem.solver.seed, double])
        plane, rank, error = self.plane, strategy.low_rank, strategy.low_rank_error
        if rank and (blocks := low_rank_blocks(*row, plane.weights, rank, error, random, timer)):
            return blocks
        return hbs_blocks(*row, plane.tree, strategy.rank, strategy.block_error, random, timer)

    def _suits(self, blocks: Blocks) -> bool:
        """Whether stored blocks are what the present settings would build, or better."""
        strategy = self._strategy
        accurate = blocks.error <= max(strategy.block_error, 1e-11)
        if is_single(blocks.dtype) and not self._slabs.single_precision:
            return False
        if strategy.low_rank or isinstance(blocks, LowRankBlocks):
            return accurate and allows_low_rank(self._slabs.problem)
        if strategy.operator == "dense" or not worth_compressing(strategy.size, strategy.rank):
            return blocks.rank == 0
        if isinstance(self._slabs.problem.solver.rank, int):
            return blocks.rank == strategy.rank
        return accurate
