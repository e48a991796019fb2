"""What the ranks find out about a factorization or a solve, as plain values."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from slabmpi.discretization.survey import Survey


class Cause(IntEnum):
    """Of several, the last counts: what resonates in a small piece spoils the larger ones."""

    STALLED_ITERATION = auto()
    TRAPPED_WAVES = auto()
    INEXACT_BLOCKS = auto()
    NEAR_NULL_SPACE = auto()
    RESONANT_SLAB = auto()
    INSUFFICIENT_PRECISION = auto()
    RESONANT_PATCH = auto()
    RESONANT_CELL = auto()


@dataclass(frozen=True, order=True)
class Defect:
    """Why a strategy will not do. The ranks agree on the greatest of theirs."""

    cause: Cause
    width: int = 0  # of the slab at fault, in cells
    size: float = 0.0  # the growth, gain, contrast or residual that was too large


class Diagnosis(NamedTuple):
    """Of a factorization; each figure is the worst of any rank."""

    survey: Survey
    local_error: float = 0.0  # of one solve on a double slab
    rounding: float = 0.0  # what remains of it after corrections
    merge_growth: float = 0.0  # in the patches
    least_gain: float = 0.0  # of the double slab that is furthest from a resonance
    probed: bool = False  # the rest has been measured, as far as it is needed
    amplification: float = 1.0  # about the norm of S⁻¹
    cut_short: bool = False  # the probe ran out of iterations, so that is a mere lower bound
    single_gain: float = 0.0  # of the single slab that is nearest to a resonance,
    single_width: int = 0  # and its width


class Failure(Enum):
    """Why an iteration stopped short of its goal."""

    STALLED = "it stalled"  # and there is a better preconditioner
    INEXACT = "its operator is too inexact"  # and there is a more accurate one
    ROUNDING = "the residual stopped falling"
    EXHAUSTED = "it ran out of iterations"
    BREAKDOWN = "it broke down"
    NOT_FINITE = "it met a value that is not finite"


class Convergence(NamedTuple):
    """Of one call of the iteration. Residuals are relative, and those of the worst column."""

    history: tuple[float, ...] = (1.0,)  # at the start, and after each iteration
    iterations: int = 0  # with those of the calls that it went on from
    residual: float = 1.0
    true_residual: float = 1.0  # the same, unless only the compressed system was solved
    error_bound: float = 0.0  # of the traces
    failure: Failure | None = None
    detail: str = ""  # the Krylov engine's own word for it
