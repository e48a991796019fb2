"""How a problem is solved on a given partition: the settings with every "auto" filled in."""

from dataclasses import dataclass, replace
from math import gcd, inf, log10

import numpy as np

from slabmpi.discretization.partition import Partition
from slabmpi.interface.low_rank import MOST_RANK
from slabmpi.interface.modes import Selection, Trial
from slabmpi.interface.operators import COMPRESSED_ENOUGH
from slabmpi.interface.slabs import PATCH_ROUNDING
from slabmpi.linalg import hbs
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.planning.outline import Outline
from slabmpi.problem import Problem

# In 3D accurate blocks are dear. While the factors are kept rough ones will do, because the true
# residual corrects them: sampling may take about this share of the factorization's flops.
SAMPLING_SHARE = 1.0
LEAST_RANK = 14
# A shorter factorization, in flops, does not repay the corrections that single precision needs.
SINGLE_PRECISION_FROM = 3e8
# A double slab thicker than half a wave (in radians) has parts that resonate, and need more digits.
SINGLE_PRECISION_UP_TO = 3.3
# Unknowns on a face. Larger patches cost more flops than they save the double slabs.
WIDEST_PATCH = 100
# With no exact operator to fall back on, blocks must withstand a near resonance by themselves.
RESONANT_BLOCK_ERROR = 1e-11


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
    low_rank: int = 0  # if not zero, blocks of about this rank are tried before HBS
    low_rank_error: float = 0.0

    @classmethod
    def of(cls, problem: Problem, outline: Outline, partition: Partition, keep: bool) -> "Strategy":
        settings = problem.solver
        widest = max(range(min(partition.doubles, 64)), key=partition.width)
        partition = replace(partition, patch=widest_patch(problem, outline, partition.cuts))
        box = partition.box(widest, problem, outline.stencil_of(partition.patch))
        size = box.count(0) if partition.interfaces else 0
        cells = partition.cuts[-1] / partition.slabs
        # The number of modes goes with the inverse square of the width, so thin slabs dominate.
        thin = float(np.mean(np.diff(partition.cuts) ** -2.0) ** -0.5)

        operator = settings.operator
        if settings.method == "direct" and (operator != "hbs" or settings.rank == "auto"):
            operator = "dense"
        corrected = keep and settings.refine and operator != "dense" and problem.dimension == 3
        cost = elimination_cost(box, outline.symmetric)
        single_precision = (
            corrected
            and not outline.delicate
            and (settings.coarse, settings.method, problem.time) == ("auto", "gmres", None)
            and cost.flops > SINGLE_PRECISION_FROM
            and outline.radians(box.cells[0]).max() < SINGLE_PRECISION_UP_TO
        )
        block_error = settings.tolerance / 10
        if isinstance(settings.rank, int):
            rank, block_error = settings.rank, inf
        elif not corrected:
            rank = outline.rank(cells, -log10(block_error))
            if keep and settings.refine and settings.coarse != "none":
                # If the guess falls a little short, one more pass is cheaper than new samples.
                block_error = max(block_error, min(settings.tolerance, COMPRESSED_ENOUGH))
        else:
            # A rank takes 9 solves, each of 2 flops for every entry that it reads.
            affordable = SAMPLING_SHARE * cost.flops / (18 * max(cost.swept, 1))
            rank = max(int(min(affordable, outline.rank(cells, 2))), LEAST_RANK)
            rank *= 2 if settings.coarse == "none" else 1  # then they carry the iteration alone
            rank, block_error = hbs.rank_that_fills_leaves(max(size, 1), rank), inf
        selection = _selection(problem, outline, thin, size)
        return cls(
            partition, box, size, keep, single_precision, operator, rank, block_error, selection
        )

    def alternatives(self, problem: Problem, outline: Outline) -> list["Strategy"]:
        """Itself, and the same with blocks of low rank where the settings leave that open."""
        partition, error = self.partition, self.block_error
        if not (allows_low_rank(problem) and partition.sides(0)):
            return [self]
        if outline.waves and not (self.keep and problem.solver.refine):
            error = min(error, RESONANT_BLOCK_ERROR)
        rank = outline.crossing_modes(partition.cuts[-1] / partition.slabs, error)
        if 1.2 * rank > MOST_RANK * self.size:
            return [self]
        return [self, replace(self, low_rank=rank, low_rank_error=error)]


def allows_low_rank(problem: Problem) -> bool:
    settings = problem.solver
    chosen = (settings.operator, settings.rank, settings.coarse)
    return (
        chosen == ("hbs", "auto", "auto") and settings.method != "direct" and problem.dimension == 2
    )


def widest_patch(problem: Problem, outline: Outline, cuts: tuple[int, ...]) -> int:
    """In 3D a cell's faces are large enough for BLAS already."""
    stencil = outline.stencil
    accurate_enough = not outline.delicate and problem.solver.tolerance >= 100 * PATCH_ROUNDING
    if not (stencil.staggered and stencil.dimension == 2 and accurate_enough):
        return 1
    most = max(WIDEST_PATCH // stencil.block, 1)
    return gcd(2 ** (most.bit_length() - 1), *cuts, *outline.grid.cells[1:])


def _selection(problem: Problem, outline: Outline, cells: float, size: int) -> Selection:
    settings = problem.solver
    if settings.method == "direct":
        return Selection(size)
    if settings.coarse != "auto":
        return Selection(0 if settings.coarse == "none" else min(settings.coarse, size))
    # A mode that crosses a slab undamped has a singular value of 0.7 or more.
    if problem.dimension == 2:  # a much lower threshold costs only a few modes more
        threshold, trial = 0.002 if outline.waves else 0.01, Trial.POWER_STEP
    elif outline.gentle:
        threshold, trial = 0.35 if outline.waves else 0.42, Trial.PLAIN
    elif outline.waves:  # a near resonance amplifies whatever the modes miss
        threshold, trial = 0.08, Trial.POWER_STEP
    else:
        threshold, trial = 0.35, Trial.TRANSFERRED
    return Selection(min(outline.modes(cells, threshold), size), threshold, trial)
