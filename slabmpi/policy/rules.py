"""The verdicts on a factorization and on a solve, and the repair for each defect.

All are pure functions. A verdict is None if all is well, and a Defect if another strategy may do
better. Where nothing can help, it raises SolveError.
"""

import sys
from dataclasses import replace
from math import log10

from slabmpi.discretization.scheme import Growth
from slabmpi.discretization.survey import Survey
from slabmpi.errors import SolveError
from slabmpi.limits import LIMITS
from slabmpi.policy.findings import Cause, Convergence, Defect, Diagnosis, Failure
from slabmpi.policy.strategy import Strategy
from slabmpi.problem import SolverSettings

DIRICHLET_ADVICE = 'Sweeps need waves that leave the domain: use solver.closure = "dirichlet"'


def revise(strategy: Strategy, defect: Defect, survey: Survey) -> Strategy:
    """Give the strategy to try next."""
    revised, coarse = strategy, strategy.coarse
    match defect.cause:
        case Cause.STALLED_ITERATION if coarse.threshold:
            revised = replace(strategy, coarse=coarse.enlarged())
        case Cause.TRAPPED_WAVES:
            partition = replace(strategy.partition, outgoing=0)
            revised = replace(strategy, partition=partition, exact_products=False)
        case Cause.INEXACT_BLOCKS:
            revised = replace(strategy, exact_products=True)
        case Cause.NEAR_NULL_SPACE:
            revised = replace(strategy.in_full_precision(), differences=True)
        case Cause.INSUFFICIENT_PRECISION | Cause.RESONANT_PATCH:
            revised = strategy.in_full_precision()
        case Cause.RESONANT_CELL:
            shift = 3 * strategy.shift or LIMITS.cell_shift * survey.oscillation
            revised = replace(strategy, shift=shift)
        case Cause.RESONANT_SLAB if strategy.partition.sides(0):
            revised = _avoiding(strategy, defect.width)
            if revised.partition == strategy.partition:
                raise unrepairable()
    if revised == strategy:
        raise _singular(survey, strategy)
    return revised


def _avoiding(strategy: Strategy, width: int) -> Strategy:
    widths = strategy.resonant_widths | {width}

    def resonant(other: int) -> bool:
        # A medium that keeps resonating is uniform, and does so at all multiples of a width.
        return other in widths or (len(widths) > 2 and other % min(widths) == 0)

    partition = strategy.partition.avoiding(resonant)
    return replace(strategy, partition=partition, resonant_widths=widths)


def repair_warning(defect: Defect, revised: Strategy) -> str | None:
    if defect.cause is Cause.RESONANT_CELL:
        return (
            "the wavenumber is at a resonance of a cell; solving at a slightly different one "
            "and correcting for the difference, which takes a few more solves"
        )
    if defect.cause is Cause.RESONANT_SLAB:
        return (
            f"the wavenumber is at a resonance of a slab {defect.width} cells wide; the interfaces "
            f"were moved, giving {revised.partition.slabs} slabs"
        )
    return None


# While the slabs are factorized.


def judge_coefficients(survey: Survey, strategy: Strategy, steady: bool) -> Defect | None:
    """A good conductor in a poor one is tied down only weakly. So are the lines of nodes along an
    axis that couples far more tightly, and a steady solution that no Dirichlet face holds."""
    contrast = max(survey.contrast, survey.stretch)
    loose = steady and not (survey.singular or survey.held or survey.indefinite)
    if (contrast >= LIMITS.high_contrast or loose) and not strategy.differences:
        return Defect(Cause.NEAR_NULL_SPACE, size=contrast)
    return None


def judge_growth(growth: Growth, survey: Survey, tolerance: float) -> Defect | None:
    if survey.indefinite and growth.cell > _limit_among(LIMITS.cell_growth, survey.cells):
        return Defect(Cause.RESONANT_CELL, size=growth.cell)
    if growth.patch > min(
        max(LIMITS.patch_growth, survey.modes), tolerance / LIMITS.patch_rounding
    ):
        return Defect(Cause.RESONANT_PATCH, size=growth.patch)
    return None


def judge_gain(gain: float, width: int, survey: Survey) -> Defect | None:
    resonant = gain > _limit_among(LIMITS.slab_gain, survey.modes)
    return Defect(Cause.RESONANT_SLAB, width, gain) if resonant else None


def _limit_among(limit: float, pieces: float) -> float:
    return min(max(limit, LIMITS.rise_per_piece * pieces), LIMITS.highest_growth)


# Once all slabs are factorized.


def wants_exact_products(strategy: Strategy, settings: SolverSettings, block_error: float) -> bool:
    """Say whether the iteration applies S by local solves, though it has blocks with this error."""
    rough = (
        bool(strategy.coarse) or strategy.partition.open
    ) and block_error > LIMITS.compressed_enough
    wanted = strategy.exact_products or (rough and settings.method != "direct")
    return wanted and strategy.keep and settings.refine


def judge_hidden_resonance(found: Diagnosis, strategy: Strategy) -> Defect | None:
    """If all double slabs are near a resonance, the whole domain may be too, with a mode that no
    interface sees. Other cuts would show it, which is worth one try and no failure."""
    partition, width = strategy.partition, strategy.partition.width(0)
    near = judge_gain(found.least_gain / LIMITS.near_resonance, width, found.survey)
    if not near or strategy.resonant_widths or not partition.sides(0):
        return None
    moves = _avoiding(strategy, width).partition != partition
    return replace(near, size=found.least_gain) if moves else None


def judge_probe(size: float, error: float, inexact: bool, strategy: Strategy) -> Defect | None:
    """Find whether a more accurate operator could tell more than one with this error has."""
    if not is_masked(size, error) or not (inexact or strategy.single_precision):
        return None
    return Defect(Cause.INEXACT_BLOCKS if inexact else Cause.INSUFFICIENT_PRECISION, size=size)


def is_masked(amplification: float, error: float) -> bool:
    """Say whether an operator's own error may have set a limit to what the probe found."""
    return not amplification * max(error, LIMITS.unseen_error) < LIMITS.masking


def is_ill_conditioned(found: Diagnosis, strategy: Strategy) -> bool:
    """This is said of the problem itself, not of where it was cut."""
    harmless = LIMITS.ill_per_slab_squared * strategy.partition.slabs**2
    if not strategy.partition.sides(0):  # then it is the whole domain's gain
        harmless = LIMITS.ill_per_mode * found.survey.modes
    large = found.amplification > max(LIMITS.ill_conditioned, harmless)
    if found.survey.indefinite:
        return large and found.amplification > LIMITS.explained_by_slab * found.single_gain
    # The rounding errors of an ill-conditioned slab can make a singular S look regular.
    masked = found.amplification * found.local_error > LIMITS.forward_error
    return large or (masked and not strategy.single_precision)


def judge_conditioning(found: Diagnosis, strategy: Strategy) -> Defect | None:
    survey, amplified = found.survey, found.amplification * found.merge_growth
    if found.merge_growth and (
        amplified * LIMITS.patch_rounding > LIMITS.forward_error
        or not found.rounding < LIMITS.patch_local_rounding
    ):
        return Defect(Cause.INSUFFICIENT_PRECISION, size=found.amplification)
    if defect := judge_gain(found.single_gain, found.single_width, survey):
        return defect
    if is_ill_conditioned(found, strategy) and not (survey.indefinite or strategy.differences):
        return Defect(Cause.NEAR_NULL_SPACE, size=found.amplification)  # convection can make one
    if found.amplification > LIMITS.singular or not found.rounding < LIMITS.singular_rounding:
        raise _singular(survey, strategy)
    return None


def conditioning_warning(found: Diagnosis, strategy: Strategy) -> str | None:
    if not (is_ill_conditioned(found, strategy) or found.rounding > LIMITS.noted_rounding):
        return None
    digits = log10(max(found.amplification, found.rounding / sys.float_info.epsilon))
    cause = "close to a resonance" if found.survey.indefinite else "ill conditioned"
    return (
        f"the problem is {cause}: about {digits:.0f} digits of its data and "
        "of the discretization's accuracy may be lost"
    )


# After a solve.


def patience(strategy: Strategy, settings: SolverSettings, size: int) -> int | None:
    """Give the length of a pass that counts as a stall; None if nothing could be done about one."""
    if not strategy.partition.open:
        return LIMITS.stall_iterations if strategy.coarse.may_grow(size) else None
    if _may_leave_blocks(strategy) and settings.refine:
        return LIMITS.stall_iterations
    return LIMITS.open_stall_iterations if settings.closure == "auto" else None


def _may_leave_blocks(strategy: Strategy) -> bool:
    return strategy.keep and strategy.operator == "hbs" and not strategy.exact_products


def judge_iteration(result: Convergence, strategy: Strategy, tolerance: float) -> Defect | None:
    """Find what may be repaired. What cannot is left to `check_answer`."""
    if result.failure is Failure.STALLED:
        cause = Cause.INEXACT_BLOCKS if _may_leave_blocks(strategy) else Cause.TRAPPED_WAVES
        return Defect(
            cause if strategy.partition.open else Cause.STALLED_ITERATION, size=result.residual
        )
    if result.failure is Failure.INEXACT:
        return Defect(Cause.INEXACT_BLOCKS, size=result.residual)
    stuck = result.failure is Failure.ROUNDING and not result.residual <= tolerance
    broken = result.failure not in (None, Failure.EXHAUSTED)
    if (stuck and strategy != strategy.in_full_precision()) or (
        broken and strategy.single_precision
    ):
        return Defect(Cause.INSUFFICIENT_PRECISION, size=result.residual)
    return None


def check_answer(
    result: Convergence, found: Diagnosis, strategy: Strategy, settings: SolverSettings
) -> None:
    if result.failure and not result.residual <= settings.tolerance:
        plural = "s" * (result.iterations != 1)
        raise SolveError(
            f"the solve did not converge: {result.failure.value}{result.detail}, at a residual of "
            f"{result.residual:.1e} after {result.iterations:,} iteration{plural} "
            f"(solver.tolerance = {settings.tolerance:g}). "
            + _remedy(result.failure, found, strategy, settings)
        )
    if settings.refine and result.error_bound > LIMITS.error_bound:
        raise _singular(found.survey, strategy)


def shortfall_warning(
    result: Convergence, found: Diagnosis, strategy: Strategy, settings: SolverSettings
) -> str | None:
    """Say so if a residual within the tolerance does not vouch for the answer."""
    if found.cut_short:
        failure, cause = Failure.EXHAUSTED, "the probe of the conditioning ran out of iterations"
    elif result.failure and result.error_bound > LIMITS.forward_error:
        failure, cause = result.failure, f"the problem amplifies it, and {result.failure.value}"
    else:
        return None
    remedy = _remedy(failure, found, strategy, settings)
    return f"the error may be far larger than the residual: {cause}. {remedy}"


def _remedy(
    failure: Failure, found: Diagnosis, strategy: Strategy, settings: SolverSettings
) -> str:
    if strategy.partition.open and (
        failure is not Failure.ROUNDING or is_ill_conditioned(found, strategy)
    ):
        return f"{DIRICHLET_ADVICE}, or raise solver.max_iterations"
    if found.survey.indefinite and is_ill_conditioned(found, strategy):
        return "The wavenumber is near a resonance: change it, or raise solver.tolerance"
    if failure is Failure.ROUNDING:
        if not strategy.keep and isinstance(settings.rank, int):
            return 'The blocks are too inexact: raise solver.rank, or set it to "auto"'
        return "Rounding errors allow no better: raise solver.tolerance"
    remedies = ["raising solver.max_iterations", "fewer slabs"]
    if settings.method == "bicgstab":
        remedies.insert(0, 'solver.method = "gmres"')
    if settings.coarse != "auto":
        remedies.insert(0, 'solver.coarse = "auto"')
    return f"Try {', or '.join(remedies)}"


def unrepairable() -> SolveError:
    return SolveError(
        "some slab stays resonant however the interfaces are moved: change the wavenumber or "
        "discretization.cells slightly"
    )


def _singular(survey: Survey, strategy: Strategy) -> SolveError:
    if survey.indefinite:
        return SolveError(
            "the problem is singular to working accuracy: the wavenumber is at a resonance of the "
            "whole domain. Change it, or add damping: a complex wavenumber or an absorbing face"
            + f". {DIRICHLET_ADVICE}"
            * strategy.partition.open
        )
    return SolveError(
        "the problem is singular to working accuracy: almost nothing ties some part of the "
        "solution down. Add a Dirichlet face (upstream, if there is convection), or lower the "
        "contrast of equation.diffusion"
    )
