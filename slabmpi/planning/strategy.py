"""How a problem is solved on a given partition: the settings with every "auto" filled in."""

from dataclasses import dataclass
from math import inf, log10

from slabmpi.discretization.partition import Partition
from slabmpi.interface.modes import Selection, Trial
from slabmpi.linalg import hbs
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.planning.outline import Outline
from slabmpi.problem import Problem

# In 3D accurate blocks are dear. While the factors are kept rough ones will do, because the true
# residual corrects them: sampling may take about this share of the factorization's flops.
SAMPLING_SHARE = 1.0
LEAST_RANK = 14
ERROR_WITHOUT_COARSE_SPACE = 3e-3
# A shorter factorization, in flops, does not repay the corrections that single precision needs.
SINGLE_PRECISION_FROM = 3e8
# In a slab that is thicker, in radians of the shortest wave, parts resonate and need more digits.
SINGLE_PRECISION_UP_TO = 1.9


@dataclass(frozen=True)
class Strategy:
    partition: Partition
    box: Box  # of the widest double slab
    size: int  # of an interface
    keep: bool  # the factors
    single_precision: bool
    operator: str
    rank: int  # to begin with
    block_error: float  # at which the rank stops growing
    selection: Selection  # of the coarse space

    @classmethod
    def of(cls, problem: Problem, outline: Outline, partition: Partition, keep: bool) -> "Strategy":
        settings = problem.solver
        widest = max(range(min(partition.doubles, 64)), key=partition.width)
        box = partition.box(widest, problem, outline.stencil)
        size = box.count(0) if partition.interfaces else 0
        cells = partition.cuts[-1] / partition.slabs

        operator = settings.operator
        if settings.method == "direct" and (operator != "hbs" or settings.rank == "auto"):
            operator = "dense"
        corrected = keep and settings.refine and operator != "dense" and problem.dimension == 3
        cost = elimination_cost(box, outline.symmetric)
        single_precision = (
            corrected
            and (settings.coarse, settings.method, problem.time) == ("auto", "gmres", None)
            and cost.flops > SINGLE_PRECISION_FROM
            and outline.radians(cells).max() < SINGLE_PRECISION_UP_TO
        )
        block_error = settings.tolerance / 10
        if isinstance(settings.rank, int):
            rank, block_error = settings.rank, inf
        elif not corrected:
            rank = outline.rank(cells, -log10(block_error))
        elif settings.coarse == "none":
            block_error = max(block_error, ERROR_WITHOUT_COARSE_SPACE)
            rank = outline.rank(cells, -log10(block_error))
        else:
            # A rank takes 9 solves, each of about 3 flops for an entry of the factors.
            affordable = SAMPLING_SHARE * cost.flops / (27 * max(cost.entries, 1))
            rank, block_error = int(min(affordable, outline.rank(cells, 2))), inf
            rank = hbs.rank_that_fills_leaves(max(size, 1), max(rank, LEAST_RANK))
        selection = _selection(problem, outline, cells, size)
        return cls(
            partition, box, size, keep, single_precision, operator, rank, block_error, selection
        )


def _selection(problem: Problem, outline: Outline, cells: float, size: int) -> Selection:
    settings = problem.solver
    if settings.method == "direct":
        return Selection(size)
    if settings.coarse != "auto":
        return Selection(0 if settings.coarse == "none" else min(settings.coarse, size))
    # A mode that crosses a slab undamped has a singular value of 0.7 or more.
    if problem.dimension == 2:  # a tenth of the threshold costs only a few modes more
        threshold, trial = 0.01, Trial.POWER_STEP
    elif outline.gentle:
        threshold, trial = 0.35 if outline.waves else 0.42, Trial.PLAIN
    elif outline.waves:  # a near resonance amplifies whatever the modes miss
        threshold, trial = 0.08, Trial.POWER_STEP
    else:
        threshold, trial = 0.35, Trial.TRANSFERRED
    return Selection(min(outline.modes(cells, threshold), size), threshold, trial)
