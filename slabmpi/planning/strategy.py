"""How a problem is solved on a given partition: the settings with every "auto" filled in."""

from dataclasses import dataclass
from math import inf, log10

from slabmpi.discretization.partition import Partition
from slabmpi.linalg import hbs
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.planning.outline import Outline
from slabmpi.problem import Problem

# While the factors are kept, blocks only steer the iteration; the true residual corrects them.
ERROR_WITH_COARSE_SPACE, ERROR_WITHOUT = 0.3, 3e-3
LOOSE_RANK = 20
# Below this many flops a factorization is too short for single precision to repay its corrections.
SINGLE_PRECISION_FROM = 1e9


@dataclass(frozen=True)
class Strategy:
    partition: Partition
    keep: bool  # the factors
    single_precision: bool
    operator: str
    rank: int  # to begin with
    block_error: float  # at which the rank stops growing
    modes: int  # expected in the coarse space, on each interface
    box: Box  # of the widest double slab
    size: int  # of an interface

    @classmethod
    def of(cls, problem: Problem, outline: Outline, partition: Partition, keep: bool) -> "Strategy":
        settings = problem.solver
        first = range(min(partition.doubles, 64))
        box = partition.box(max(first, key=partition.width), problem, outline.stencil)
        size = box.count(0) if partition.interfaces else 0
        cells = partition.cuts[-1] / partition.slabs
        direct = settings.method == "direct"
        corrected = keep and settings.refine and not direct
        coarse = settings.coarse != "none"

        block_error = settings.tolerance / 10
        rank = outline.rank(cells, -log10(block_error))
        if corrected and problem.dimension == 3:
            block_error = max(block_error, ERROR_WITH_COARSE_SPACE if coarse else ERROR_WITHOUT)
            rank = LOOSE_RANK if coarse else outline.rank(cells, 2.5)
        elif corrected and coarse and problem.time is None:
            block_error = max(block_error, ERROR_WITH_COARSE_SPACE)
            rank = outline.rank(cells, 2)
        if isinstance(settings.rank, int):
            rank, block_error = settings.rank, inf
        elif size:
            rank = hbs.rank_that_fills_leaves(size, rank) if block_error > 1e-3 else rank

        operator = settings.operator
        if direct and not (operator == "hbs" and isinstance(settings.rank, int)):
            operator = "dense"
        single_precision = (
            corrected
            and settings.coarse == "auto"
            and settings.method == "gmres"
            and operator != "dense"
            and problem.time is None
            and elimination_cost(box, outline.symmetric).flops > SINGLE_PRECISION_FROM
        )
        modes = (
            settings.coarse if isinstance(settings.coarse, int) else coarse * outline.modes(cells)
        )
        modes = size if direct else min(modes, size)
        return cls(partition, keep, single_precision, operator, rank, block_error, modes, box, size)
