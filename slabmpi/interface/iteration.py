"""Solving the interface system: Krylov passes on a fast operator, judged by the true residual."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil, log

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.coarse import CoarseSpace, DirectSolver, Selection
from slabmpi.interface.system import System
from slabmpi.interface.transfer import Timer
from slabmpi.linalg.dense import gaussian
from slabmpi.parallel.krylov import OUT_OF_ITERATIONS, Engine, Task
from slabmpi.problem import SolverSettings

# From traces and the relative accuracy wanted of the local solves, to the residual.
Residual = Callable[[Array, float], Array]

# Blocks less accurate than this serve only in the preconditioner, if there is one.
COMPRESSED_ENOUGH = 1e-6
STALL_ITERATIONS = 25
MOST_ENLARGEMENTS = 3
LONGEST_PASS = 4000  # the Hessenberg matrix of GMRES is allocated in advance
ROUNDING = "the residual stopped falling"


class TooRough(Exception):
    """Single precision is not enough for this problem. Raised on all ranks."""

    def __init__(self, iterations: int = 0) -> None:
        self.iterations = iterations


@dataclass
class Result:
    traces: Array
    residual: float = 1.0  # relative, of the worst column
    true_residual: float = 1.0  # the same, unless only the compressed system was solved
    error_bound: float = 0.0  # of the traces, relative
    history: list[float] = field(default_factory=lambda: [1.0])
    failure: str | None = None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


class InterfaceSolver:
    """`exact` is the matrix-free system, if the factors are kept. Methods are collective.

    `rough` says that some factors are in single precision. `pause` is called at safe points.
    """

    def __init__(
        self,
        stored: System,
        exact: System | None,
        like: Array,
        modes: int,
        rough: bool,
        settings: SolverSettings,
        engine: Engine,
        timer: Timer,
        pause: Callable[[], None],
    ) -> None:
        self.stored, self._like, self._rough = stored, like, rough
        self._exact = exact if settings.refine else None
        self._settings, self._engine, self._timer, self._pause = settings, engine, timer, pause
        self.amplification = 1.0  # about the norm of S⁻¹, once measured
        self._allowance = 1e3  # by which the error may exceed the tolerance
        self._enlargements = MOST_ENLARGEMENTS if settings.coarse == "auto" else 0
        self._selection = (
            Selection(settings.coarse, None)
            if isinstance(settings.coarse, int)
            else Selection(modes)
        )
        self._coupled = stored.chain.count > 1 or stored.chain.cyclic
        self._operator = stored
        self.preconditioner: CoarseSpace | DirectSolver | None = None
        if self._coupled and settings.method == "direct":
            with timer("coarse"):
                self.preconditioner = DirectSolver(stored, like.shape[1])
        elif self._coupled and settings.coarse != "none":
            if self._exact is not None and stored.error > COMPRESSED_ENOUGH:
                self._operator = self._exact
            self._build_coarse_space()

    def measure_amplification(self, waves: bool) -> None:
        """Estimate the norm of S⁻¹ by solving for a random load, which no resonance can hide from."""
        if not self._coupled:
            return
        # Near a resonance the data themselves are amplified, so more digits would mean nothing.
        self._allowance = 1e3 if waves else 30.0
        chain, (_, size, _) = self.stored.chain, self._like.shape
        noise = np.empty((len(chain.owned), size, 2), self._like.dtype)
        for row, interface in zip(noise, chain.owned):
            row[:] = gaussian(
                np.random.default_rng([self._settings.seed, interface, 2]), row.shape, row.dtype
            )
        while True:
            # K leaves the noise's weight, about one, on any mode that S nearly annihilates.
            load = noise - self._operator.apply(noise)
            result = self._refine(
                load,
                None,
                lambda traces, _: load - self._operator.apply(traces),
                lambda _: np.full(2, 0.03),
            )
            self.amplification = max(1.0, float(self.stored.norms(result.traces).max()))
            if result.failure == ROUNDING:
                self.amplification = np.inf
            if self.amplification * self._operator.error < 0.1 or not self._sharpen():
                return

    def solve(self, load: Array, guess: Array | None, residual_of: Residual) -> Result:
        """Solve S u = load. The last call of `residual_of` is for the traces returned."""
        tolerance, norms = self._settings.tolerance, self.stored.norms
        sizes = norms(load)

        def goal(traces: Array) -> Array:
            """Tighter than the tolerance where that would let a large error pass."""
            if not self._settings.refine:
                return tolerance * sizes
            allowed = min(
                10 * tolerance, min(self._allowance * tolerance, 1e-3) / self.amplification
            )
            found = norms(traces)
            return np.minimum(tolerance * sizes, np.where(found > 0, allowed * found, np.inf))

        if guess is not None and guess.shape != load.shape:
            guess = None
        if self._settings.refine or not self.stored.error:
            result = self._refine(load, guess, residual_of, goal)
            result.true_residual = result.residual
        else:
            result = self._refine(
                load, guess, lambda traces, _: load - self.stored.apply(traces), goal
            )
            result.true_residual = _worst(norms(residual_of(result.traces, tolerance / 100)), sizes)
        if result.residual <= tolerance:
            result.failure = None
        return result

    def _refine(
        self,
        load: Array,
        guess: Array | None,
        residual_of: Residual,
        goal: Callable[[Array], Array],
    ) -> Result:
        norms = self.stored.norms
        sizes = norms(load)
        result = Result(np.zeros_like(load) if guess is None else guess * (sizes > 0))
        residual = load if guess is None else load - self._operator.apply(result.traces)
        left, goals = norms(residual), goal(result.traces)
        result.history = [_worst(left, sizes)]
        floor, direct = self._operator.error, isinstance(self.preconditioner, DirectSolver)
        while True:
            before, estimate, stalled = _worst(left, goals), 0.0, False
            if before > 1 and (direct or not self._coupled):
                result.traces += (
                    self.preconditioner.apply(residual) if self.preconditioner else residual
                )
            elif before > 1:
                # Weighted so that one stacked solve brings every column to its own goal.
                weights = np.where(left > goals, 1 / np.where(goals > 0, goals, 1), 0)
                reduction = self._reduction(float(np.linalg.norm(weights * left)), floor)
                correction, estimate, stalled = self._pass(residual * weights, reduction, result)
                result.traces += correction / np.where(weights > 0, weights, 1)
            found, goals = norms(result.traces), goal(result.traces)
            residual = residual_of(result.traces, 0.02 / max(_worst(found, goals), 1))
            left, previous = norms(residual), left
            result.residual = _worst(left, sizes)
            result.error_bound = self.amplification * _worst(left, found)
            if not np.isfinite(result.residual):
                result.failure = "it met a value that is not finite"
            if result.failure or _worst(left, goals) <= 1:
                break
            contraction = _worst(left * (left > goals), previous)
            if stalled:
                self._enlarge()
            elif (
                before > 1
                and contraction > max(0.03, 10 * estimate)
                or contraction > 0.9
                and before > 1
            ):
                if direct:
                    direct = False
                elif self._sharpen(result.iterations):
                    floor = self._operator.error
                elif contraction > 0.5:
                    result.failure = ROUNDING
                    break
            elif contraction > 3 * estimate:
                floor = max(floor, min(contraction, 0.03) / 3)
        if result.failure and self._rough and result.iterations < self._settings.max_iterations:
            raise TooRough(result.iterations)
        return result

    def _reduction(self, excess: float, floor: float) -> float:
        """For the next pass: no more than the operator can deliver, and an even share of the rest."""
        margin = 1.0 if self.preconditioner is None and floor == 0 else 2.0
        wanted = 1 / (margin * excess)
        floor = min(max(floor, 1e-14), 0.01)
        return float(wanted ** (1 / ceil(log(wanted) / log(floor))))

    def _pass(self, residual: Array, reduction: float, result: Result) -> tuple[Array, float, bool]:
        """One Krylov solve: the correction, the reduction that it claims, and whether it stalled."""
        settings = self._settings
        remaining = settings.max_iterations - result.iterations
        if remaining <= 0:
            result.failure = OUT_OF_ITERATIONS
            return np.zeros_like(residual), 1.0, False
        may_enlarge = self._enlargements and isinstance(self.preconditioner, CoarseSpace)
        limit = min(remaining, STALL_ITERATIONS if may_enlarge else LONGEST_PASS)

        def operator(traces: Array) -> Array:
            self._pause()
            return self._operator.apply(traces)

        preconditioner = self.preconditioner.apply if self.preconditioner else None
        method = "bicgstab" if settings.method == "bicgstab" else "gmres"
        outcome = self._engine.solve(
            Task(operator, preconditioner, residual, reduction, limit, method)
        )
        start = result.residual if result.iterations else result.history[0]
        result.history += [start * estimate for estimate in outcome.residuals]
        stalled = (
            outcome.failure == OUT_OF_ITERATIONS and len(outcome.residuals) == limit < remaining
        )
        estimate = outcome.residuals[-1] if outcome.residuals else 1.0
        # After a breakdown that gained something, a new pass may well go on.
        if (
            outcome.failure
            and not stalled
            and (outcome.failure == OUT_OF_ITERATIONS or not estimate < 0.5)
        ):
            result.failure = outcome.failure
        return outcome.solution, estimate, stalled

    def _sharpen(self, iterations: int = 0) -> bool:
        """Go over to a more accurate operator, if there is one."""
        if (
            self._exact is not None
            and self._operator is not self._exact
            and self._operator.error > self._exact.error
        ):
            self._operator = self._exact
            return True
        if self._rough:
            raise TooRough(iterations)
        return False

    def _enlarge(self) -> None:
        if self._enlargements and isinstance(self.preconditioner, CoarseSpace):
            self._enlargements -= 1
            self._selection = self._selection.enlarged()
            self._build_coarse_space()

    def _build_coarse_space(self) -> None:
        self.preconditioner = None
        # If a first enlargement did not help, the stored blocks themselves are the obstacle.
        stored = (
            self._operator
            if self._selection.threshold and self._enlargements < MOST_ENLARGEMENTS - 1
            else self.stored
        )
        with self._timer("coarse"):
            self.preconditioner = CoarseSpace(
                stored, self._operator, self._like.shape[1], self._selection, self._settings.seed
            )


def _worst(numerators: Array, denominators: Array) -> float:
    """The largest ratio, with 0 / 0 counted as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(numerators == 0, 0, numerators / denominators).max())
