"""The block row of K that belongs to one double slab."""

from dataclasses import replace

import numpy as np

from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.interface.low_rank import LowRankBlocks, low_rank_blocks
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.transfer import Blocks, dense_blocks, hbs_blocks, worth_compressing
from slabmpi.limits import LIMITS
from slabmpi.linalg.dense import is_single
from slabmpi.policy.strategy import Strategy


def block_row(double: int, slab: DoubleSlab, slabs: Slabs, strategy: Strategy) -> Blocks | None:
    """Sample and compress its two blocks; None if there are none to store."""
    if strategy.operator == "matrix-free" or not slab.sides:
        return None
    plane, timer, row, blocks = slabs.plane, slabs.run.timer, (slab.row, slab.sides), None
    random = np.random.default_rng([slabs.settings.seed, double])
    if strategy.operator == "dense":
        with timer("sample"):
            blocks = dense_blocks(*row, slab.row.outputs * slabs.size)
    elif rank := strategy.low_rank:
        blocks = low_rank_blocks(*row, plane.weights, rank, strategy.low_rank_error, random, timer)
    if blocks is None:
        blocks = hbs_blocks(*row, plane.tree, strategy.rank, strategy.block_error, random, timer)
    if slab.solver.error > LIMITS.negligible_error:
        return replace(blocks, error=max(blocks.error, slab.solver.error))
    return blocks


def serves(blocks: Blocks, slabs: Slabs, strategy: Strategy) -> bool:
    """Say whether stored blocks are what `block_row` would give, or better."""
    accurate = blocks.error <= max(strategy.block_error, LIMITS.accurate_blocks)
    if strategy.operator == "matrix-free" or is_single(blocks.dtype) > strategy.single_precision:
        return False
    if strategy.low_rank or isinstance(blocks, LowRankBlocks):
        return accurate and strategy.low_rank_error > 0
    if strategy.operator == "dense" or not worth_compressing(slabs.size, strategy.rank):
        return blocks.rank == 0
    return blocks.rank == strategy.rank if isinstance(slabs.settings.rank, int) else accurate
