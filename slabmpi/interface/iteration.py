"""Solving the interface system: Krylov passes on a fast operator, judged by the true residual."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from math import ceil, log
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.operators import Operators, TooRough
from slabmpi.linalg.dense import gaussian
from slabmpi.parallel.krylov import OUT_OF_ITERATIONS, PROBE, Engine, Task
from slabmpi.problem import SolverSettings

# From traces and the relative accuracy wanted of the local solves, to the residual.
Residual = Callable[[Array, float], Array]
# From the norms of the traces' columns, to the residual norms that are good enough.
Goal = Callable[[Array], Array]

STALL_ITERATIONS = 25
LONGEST_PASS = 4000  # PETSc allocates the Hessenberg matrix of GMRES in advance
POOR_CONTRACTION = 0.03
LOCAL_ACCURACY = 1e-11  # what local solves can be trusted to, relative to their solutions
UNSEEN_ERROR = 5e-9  # the most that rounding may have left in an operator that counts as exact
ROUNDING = "the residual stopped falling"


class Aim(NamedTuple):
    residual_of: Residual
    sizes: Array  # what each column's residual is relative to
    goal: Goal
    floor: float  # the reduction beyond which a pass is wasted, because the operator is inexact
    method: str


@dataclass
class Result:
    traces: Array
    left: Array  # the norms of the residual's columns
    history: list[float] = field(default_factory=lambda: [1.0])
    residual: float = 1.0  # relative, of the worst column
    true_residual: float = 1.0  # the same, unless only the compressed system was solved
    error_bound: float = 0.0  # of the traces, relative
    failure: str | None = None

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


class InterfaceSolver:
    """Methods are collective. `pause` is called at safe points, with news for the user."""

    def __init__(
        self,
        operators: Operators,
        settings: SolverSettings,
        engine: Engine,
        pause: Callable[[str], None],
    ) -> None:
        self.operators = operators
        self._settings, self._engine, self._pause = settings, engine, pause
        self._norms = operators.stored.norms
        self.amplification = 1.0  # about the norm of S⁻¹, once measured
        self._allowance = 1e3  # the factor by which the error may exceed the tolerance

    def measure_amplification(self, like: Array, homogeneous: Residual, strict: bool) -> None:
        """Estimate the norm of S⁻¹ from a random load, from which no resonance can hide.

        `homogeneous` gives the true residual without data, for traces `like` these. If `strict`,
        solves then allow less error: S is ill conditioned although the problem is benign.
        """
        operators = self.operators
        self._allowance = 30.0 if strict else 1e3
        noise = np.empty_like(like)
        for row, interface in zip(noise, operators.stored.chain.owned):
            random = np.random.default_rng([self._settings.seed, interface, 2])
            row[:] = gaussian(random, row.shape, row.dtype)
        # K leaves the noise's weight, about one, on any mode that S nearly annihilates.
        load = noise - operators.system.apply(noise)

        def is_measured(residual_of: Residual) -> bool:
            """Whether the operator's own error cannot have set the limit."""
            aim = Aim(residual_of, self._norms(load), lambda found: 0 * found + 0.03, 0.0, PROBE)
            result = self._refine(load, None, aim)
            self.amplification = max(1.0, float(self._norms(result.traces).max()))
            if result.failure not in (None, OUT_OF_ITERATIONS):
                self.amplification = np.inf
            return not self.amplification * max(operators.system.error, UNSEEN_ERROR) >= 0.5

        while not is_measured(self._own_residual(load)):
            if not operators.sharpen():
                if self._settings.refine:
                    is_measured(lambda traces, accuracy: load + homogeneous(traces, accuracy))
                return

    def solve(
        self, load: Array, guess: Array | None, residual_of: Residual, scales: Array, slack: Array
    ) -> Result:
        """Solve S u = load. The last call of `residual_of` is for the traces returned.

        `scales` are the norms that the columns would have if they were as large on the interfaces
        as they are in the volume. A load far below that may be nothing but rounding errors. Each
        column's tolerance is its `slack` times the problem's.
        """
        settings, operators = self._settings, self.operators
        tolerance = settings.tolerance
        least = min(0.1, LOCAL_ACCURACY / tolerance) * scales
        sizes = np.maximum(self._norms(load), least) * slack
        # Tighter than the tolerance, where that would let a large error pass.
        allowed = min(10 * tolerance, min(self._allowance * tolerance, 1e-3) / self.amplification)

        def goal(found: Array) -> Array:
            tighter = np.where(found > 0, allowed * slack * np.maximum(found, least), np.inf)
            return np.minimum(tolerance * sizes, tighter if settings.refine else np.inf)

        if guess is not None:
            guess = guess * (sizes > 0) if guess.shape == load.shape else None
        method = "gmres" if settings.method == "direct" else settings.method
        if slack.min() > 1:
            method = PROBE
        aim = Aim(residual_of, sizes, goal, operators.system.error, method)
        if settings.refine or not operators.compressed:
            result = self._refine(load, guess, aim)
            result.true_residual = result.residual
        else:
            result = self._refine(
                load, guess, aim._replace(residual_of=self._own_residual(load), floor=0.0)
            )
            true_residual = residual_of(result.traces, tolerance / 100)
            result.true_residual = _worst(self._norms(true_residual), sizes)
        found = np.maximum(self._norms(result.traces), scales) * slack
        result.error_bound = self.amplification * _worst(result.left, found)
        if result.residual <= tolerance:
            result.failure = None
        return result

    def _own_residual(self, load: Array) -> Residual:
        return lambda traces, _: load - self.operators.system.apply(traces)

    def _refine(self, load: Array, guess: Array | None, aim: Aim) -> Result:
        """Passes, until the goal is met."""
        operators, norms = self.operators, self._norms
        residual_of, sizes, goal, floor, method = aim
        residual = load if guess is None else load - operators.system.apply(guess)
        result = Result(np.zeros_like(load) if guess is None else guess, norms(residual))
        left, goals = result.left, goal(norms(result.traces))
        result.residual = result.history[0] = _worst(left, sizes)
        direct = self._settings.method == "direct" or not operators.coupled
        while True:
            claimed, stalled = 0.0, False
            needed = (left > goals).any()
            if needed and direct:
                inverse = operators.preconditioner
                result.traces += inverse.apply(residual) if inverse else residual
            elif needed:
                claimed, stalled = self._pass(result, residual, goals, floor, method)

            found, previous = norms(result.traces), left
            goals = goal(found)
            residual = residual_of(result.traces, 0.02 / max(_worst(found, goals), 1))
            left = result.left = norms(residual)
            result.residual = _worst(left, sizes)
            if not np.isfinite(result.residual):
                result.failure = "it met a value that is not finite"
            if result.failure or (left <= goals).all():
                break

            contraction = _worst(left * (left > goals), previous)
            if stalled:
                if operators.may_enlarge:
                    operators.enlarge()
            elif not needed or contraction <= min(max(POOR_CONTRACTION, 10 * claimed), 0.9):
                if needed and contraction > 3 * claimed:
                    floor = max(floor, contraction / 3)
            elif direct and operators.coupled:
                direct = False
            elif operators.sharpen(result.iterations):
                floor = operators.system.error
            elif contraction > 0.5:
                result.failure = ROUNDING
                break
        if result.failure not in (None, OUT_OF_ITERATIONS) and operators.single_precision:
            raise TooRough(result.iterations)
        return result

    def _pass(
        self, result: Result, residual: Array, goals: Array, floor: float, method: str
    ) -> tuple[float, bool]:
        """One Krylov solve, added to the result: the reduction it claims, and if it stalled."""
        operators, left = self.operators, result.left
        remaining = self._settings.max_iterations - result.iterations
        if remaining <= 0:
            result.failure = OUT_OF_ITERATIONS
            return 1.0, False
        limit = min(remaining, STALL_ITERATIONS if operators.may_enlarge else LONGEST_PASS)
        preconditioner = operators.preconditioner.apply if operators.preconditioner else None

        # Weighted, so that one solve for all columns brings each to its own goal.
        weights = np.where(left > goals, 1 / np.where(goals > 0, goals, 1), 0)
        margin = 2 if preconditioner or floor else 1
        excess = float(np.linalg.norm(weights * left))
        wanted = 1 / (margin * excess)
        weights *= result.residual / excess  # so that -ksp_monitor shows relative residuals
        passes = ceil(log(wanted) / log(min(max(floor, 1e-14), 0.01)))

        purpose = "probing the conditioning" if method == PROBE else "solving"
        products = count(result.iterations + 1)

        def operator(traces: Array) -> Array:
            self._pause(f"{purpose}: product {next(products)} with S")
            return operators.system.apply(traces)

        task = Task(
            operator, preconditioner, residual * weights, wanted ** (1 / passes), limit, method
        )
        outcome = self._engine.solve(task)
        result.traces += outcome.solution / np.where(weights > 0, weights, 1)
        result.history += [result.residual * estimate for estimate in outcome.residuals]

        claimed = outcome.residuals[-1] if outcome.residuals else 1.0
        exhausted = outcome.failure == OUT_OF_ITERATIONS
        stalled = exhausted and len(outcome.residuals) == limit < remaining
        # After a breakdown that gained something, a new pass may well go on.
        if not stalled and (exhausted or not claimed < 0.5):
            result.failure = outcome.failure
        return claimed, stalled


def _worst(numerators: Array, denominators: Array) -> float:
    """The largest ratio, with 0 / 0 counted as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(numerators == 0, 0, numerators / denominators).max())
