"""Filling in the rest of a strategy, once its partition is chosen."""

from dataclasses import replace
from math import cosh, inf, log10, prod
from statistics import fmean

import numpy as np

from slabmpi.discretization.partition import Partition
from slabmpi.interface.low_rank import MOST_RANK
from slabmpi.interface.modes import SPARE
from slabmpi.limits import LIMITS
from slabmpi.linalg import hbs
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.planning.outline import Outline
from slabmpi.policy.strategy import Begun, Selection, Strategy, Trial
from slabmpi.problem import Problem

SAMPLED_SLABS = 64  # even slabs have shown all their widths by then
WAVE_THRESHOLD = 0.35  # half the singular value of a mode that crosses a slab undamped


def widest_box(problem: Problem, outline: Outline, partition: Partition) -> tuple[Box, int]:
    """Give that of a double slab, and the size of an interface."""
    if not (box := outline.boxes.get(partition)):
        widest = partition.widths.index(max(partition.widths[:SAMPLED_SLABS]))
        outline.boxes[partition] = box = partition.box(widest, problem, outline.mixed)
    return box, box.count(0) if partition.interfaces else 0


def closures(problem: Problem, outline: Outline, begun: Begun | None) -> list[int]:
    """List the values of a Partition's `outgoing` that the problem allows."""
    settings, leaks = problem.solver, outline.leaks
    if settings.closure != "auto" or begun:
        is_open = (
            begun.open if begun and settings.closure == "auto" else settings.closure == "absorbing"
        )
        return [is_open * leaks.outgoing]
    chosen = (settings.rank, settings.coarse, settings.method, settings.refine, problem.time)
    usual = chosen == ("auto", "auto", "gmres", True, None) and settings.operator != "dense"
    return [0, leaks.outgoing] if usual and leaks.share >= LIMITS.least_leak else [0]


def candidates(problem: Problem, outline: Outline, given: Strategy, ranks: int) -> list[Strategy]:
    """Choose the precision, the blocks and the preconditioner. The precision can only rise."""
    given = replace(given, lengths=outline.lengths, low_rank=0, low_rank_error=0.0, groups=1)
    given = replace(
        given, probes=not given.partition.open or outline.leaks.share < LIMITS.sure_leak
    )
    if given.partition.open:
        return _with_sweeps(problem, outline, given, ranks)
    return _with_coarse_space(problem, outline, given, ranks)


def _with_sweeps(problem: Problem, outline: Outline, given: Strategy, ranks: int) -> list[Strategy]:
    """Sweep by local solves, with the columns in a pipeline, or on rough blocks."""
    settings, partition = problem.solver, given.partition
    cells, size = partition.cuts[-1] / partition.slabs, widest_box(problem, outline, partition)[1]
    corrected = given.keep and settings.refine
    single_precision = given.single_precision and corrected and settings.method == "gmres"
    rank, error = hbs.rank_that_fills_leaves(size, outline.sweep_rank(cells)), inf
    if isinstance(settings.rank, int):
        rank = settings.rank
    elif not corrected:
        error = max(settings.tolerance / 10, settings.refine * LIMITS.open_block_error)
        rank = outline.rank(cells, -log10(error))
    given = replace(given, single_precision=single_precision, coarse=Selection())
    found = [replace(given, operator=settings.operator, rank=rank, block_error=error)]
    if corrected and (settings.operator, settings.rank) == ("hbs", "auto"):
        exact = replace(given, operator="matrix-free", rank=0, block_error=inf)
        found = [exact, *found] if ranks > 2 and not given.exact_products else [exact]
    most = min(problem.count, LIMITS.columns, 2 * ranks - 1)
    return [replace(one, groups=2**k) for one in found for k in range(most.bit_length())]


def _with_coarse_space(
    problem: Problem, outline: Outline, given: Strategy, ranks: int
) -> list[Strategy]:
    settings, partition, keep = problem.solver, given.partition, given.keep
    box, size = widest_box(problem, outline, partition)
    cells = fmean(len(partition.cells(single)) for single in partition.crossed)
    operator = settings.operator
    if settings.method == "direct" and (operator != "hbs" or settings.rank == "auto"):
        operator = "dense"
    corrected = keep and settings.refine and operator != "dense" and problem.dimension == 3
    cost = elimination_cost(box, outline.symmetric)
    single_precision = bool(
        given.single_precision
        and corrected
        and (settings.coarse, settings.method, problem.time) == ("auto", "gmres", None)
        and cost.flops > LIMITS.single_from_flops
        and outline.radians(box.cells[0]).max() < LIMITS.single_up_to_radians
    )
    error = settings.tolerance / 10
    if isinstance(settings.rank, int):
        rank, error = settings.rank, inf
    elif not corrected:
        rank = outline.rank(cells, -log10(error))
        if keep and settings.refine and settings.coarse != "none":
            # If the guess falls a little short, one more pass is cheaper than new samples.
            error = max(error, min(settings.tolerance, LIMITS.compressed_enough))
    else:
        # In 3D accurate blocks are dear, and the true residual corrects rough ones: sample for the
        # factorization's flops. A rank takes 9 solves, each of 2 flops for every entry it reads.
        affordable = cost.flops / (18 * max(cost.swept, 1))
        rank = max(int(min(affordable, outline.rank(cells, 2))), LIMITS.least_rank)
        rank *= 2 if settings.coarse == "none" else 1  # then they carry the iteration alone
        rank, error = hbs.rank_that_fills_leaves(max(size, 1), rank), inf
    # The number of modes goes with the inverse square of the width, so thin slabs dominate.
    first = outline.grid.axes[0]
    widths = np.diff(first.all_edges[list(partition.cuts)])[partition.crossed] / first.mean_width
    thin = float(np.mean(widths**-2.0) ** -0.5)
    coarse = _selection(problem, outline, thin, size)
    usual = replace(given, single_precision=single_precision, operator=operator, coarse=coarse)
    usual = replace(usual, rank=rank, block_error=error)

    free = (operator, settings.rank, settings.coarse) == ("hbs", "auto", "auto")
    if problem.dimension == 3 and partition.sides(0):
        # Rough blocks only spare some products, which may not repay them.
        exact = replace(usual, operator="matrix-free", rank=0) if free and corrected else usual
        kinds = [usual] + [exact] * (exact != usual and cost.flops > LIMITS.single_from_flops)
        spaces = _selections(outline, coarse, thin, size)
        found = [replace(kind, coarse=space) for kind in kinds for space in spaces]
        forced = isinstance(problem.discretization.slabs, int) or partition.doubles <= ranks
        if forced and (long := _long_waves(outline, coarse, size, cost.entries)):
            found.append(replace(exact, coarse=replace(coarse, long=long)))
        return found
    if not (free and partition.sides(0)):
        return [usual]
    if outline.waves and not (keep and settings.refine):
        error = min(error, LIMITS.accurate_blocks)
    usual, rank = replace(usual, low_rank_error=error), outline.crossing_modes(cells, error)
    return [usual] if 1.2 * rank > MOST_RANK * size else [usual, replace(usual, low_rank=rank)]


def _selection(problem: Problem, outline: Outline, cells: float, size: int) -> Selection:
    settings = problem.solver
    if settings.method == "direct":
        return Selection(size)
    if settings.coarse != "auto":
        return Selection(0 if settings.coarse == "none" else min(settings.coarse, size))
    # A mode that crosses a slab undamped has a singular value of 0.7 or more.
    if problem.dimension == 2:  # a much lower threshold costs only a few modes more
        threshold, trial = 0.002 if outline.waves else 0.01, Trial.POWER_STEP
    elif not outline.waves:
        threshold, trial = (0.42, Trial.PLAIN) if outline.gentle else (0.35, Trial.TRANSFERRED)
    else:  # a near resonance amplifies whatever the modes miss
        threshold, trial = (
            (WAVE_THRESHOLD, Trial.PLAIN) if outline.gentle else (0.08, Trial.POWER_STEP)
        )
    return Selection(min(outline.modes(cells, threshold), size), threshold, trial)


def _selections(outline: Outline, usual: Selection, cells: float, size: int) -> list[Selection]:
    """List one that keeps the iterations flat in 3D, and the usual one if that is smaller."""
    if not (outline.waves and usual.threshold):
        return [usual]
    radians, wanted = outline.radians(cells), WAVE_THRESHOLD / trapped_length(outline)
    if usual.trial is Trial.PLAIN:
        wanted /= max(float(np.ptp(radians**2)) / LIMITS.little_mixing, 1)
    # That of a mode which decays as fast as need be; more than 10 is beyond the least threshold.
    enough = 2**-0.5 / cosh(min(LIMITS.ample_decay * float(radians.max()), 10))
    wanted = max(wanted, enough, LIMITS.least_threshold)
    if wanted >= usual.threshold:
        return [usual]
    flat = replace(usual, modes=min(outline.modes(cells, wanted), size), threshold=wanted)
    return [flat, replace(usual, shortfall=usual.threshold / wanted)]


def _long_waves(outline: Outline, coarse: Selection, size: int, factor_entries: float) -> int:
    """Count the waves that must stay coupled if the slabs are too thin for all to be; or give 0."""
    entries = 2 * size * coarse.modes + 5 * coarse.modes**2
    contrast = (outline.conductivity.max(axis=1) / outline.conductivity.min(axis=1)).max()
    mild = contrast <= LIMITS.mild_contrast and not outline.grid.holes
    if not (mild and coarse.threshold and entries > LIMITS.heavy_coarse * factor_entries):
        return 0
    cells = LIMITS.thin_slab * prod(outline.lengths) ** 0.5 / outline.grid.axes[0].mean_width
    cells /= max(float(outline.radians(cells).max()) / LIMITS.thin_radians, 1)
    count = outline.modes(cells, coarse.threshold) + SPARE
    return count if 2 * count <= coarse.modes else 0


def trapped_length(outline: Outline) -> float:
    """Give the way that waves travel along the first axis in 3D, as a multiple of a short one."""
    if outline.grid.dimension == 2 or outline.leaks.share >= LIMITS.least_leak:
        return 1.0
    return max(float(outline.radians(outline.grid.cells[0]).mean()) / LIMITS.short_domain, 1.0)
