"""The inverse of a problem's own operator: a factorization, kept in repair."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from slabmpi.arrays import Array
from slabmpi.factorization import Factorization, Result, build
from slabmpi.interface.local_solves import LocalSolves, solves_for
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.limits import LIMITS
from slabmpi.parallel.agreement import Agreed
from slabmpi.parallel.run import Run
from slabmpi.planning import plan
from slabmpi.policy import rules
from slabmpi.policy.findings import Defect
from slabmpi.problem import Problem
from slabmpi.solving import checks, null_space, shift
from slabmpi.solving.log import Log

Value = TypeVar("Value")


MOST_SHELVED = 8  # factorizations for other time steps; a run seldom comes back to more


class StartAgain(Agreed):
    """What was found is of no use: it lies on slabs that were replaced, or its time steps were too
    long. Raised on all ranks."""


class Inverse:
    """Plans the run and samples the coefficients; `set_up` does the heavy work. `memory` and
    `volume` are as for `plan`. All methods are collective."""

    slabs: Slabs

    def __init__(
        self,
        problem: Problem,
        run: Run,
        checkpoint: Checkpoint | None = None,
        memory: float | None = None,
        volume: bool = True,
    ) -> None:
        self.problem, self.run, self.checkpoint, self.log = problem, run, checkpoint, Log()
        begun = checkpoint.begun if checkpoint else None
        memory = memory or run.resources.memory
        chosen = plan(problem, run.team.size, memory, volume, begun, checkpoint is not None)
        self.plan = chosen.agreed(run.team)
        self.factorization: Factorization | None = None
        self._released = False
        self._shelf: dict[float, Factorization] = {}  # by time step, the longest unused first
        self._steps_vary = bool(problem.time and problem.time.automatic)
        self._refuse_if_hopeless()
        self._discretize()

    def set_up(self) -> None:
        """With automatic time steps the work waits for the first, whose length is not yet known."""
        if not self._steps_vary:
            self.restarting(lambda: self._repairing(lambda factorization: None))
        checks.warn_of_idle_ranks(self.slabs)
        if self.slabs.shift and not self._steps_vary:
            self.restarting(lambda: shift.check_contraction(self.slabs, self._solve))

    def retime(self, step: float) -> None:
        """Become the inverse for time steps of this length. `slabs` changes, but arrays on the old
        ones stay good. The old factors are kept for later, in up to half of the spare memory."""
        old, plan = self.slabs, self.plan
        assert old.problem.time is not None
        if step == old.problem.time.step:
            return
        self._forget_released()
        if self.factorization:
            self._shelf[old.problem.time.step] = self.factorization
        self.factorization = self._shelf.pop(step, None)
        self._clear_shelf(min(int(max(plan.memory / plan.bytes - 1, 0) / 2), MOST_SHELVED))
        if self.factorization:
            self.slabs = self.factorization.slabs
        else:
            problem = self.problem.with_time(replace(old.problem.time, step=step))
            self.slabs = Slabs(problem, plan.strategy, self.run)
            self.slabs.medium.doubts = old.medium.doubts

    def make_room(self) -> None:
        """Free the factors, but not what a report needs. A further solve makes them again."""
        self._clear_shelf()
        if self.factorization:
            self.factorization.factors.release()
            self._released = True

    def _clear_shelf(self, kept: int = 0) -> None:
        while len(self._shelf) > kept:
            self._shelf.pop(next(iter(self._shelf))).factors.release()

    def _forget_released(self) -> None:
        if self._released:
            self.factorization, self._released = None, False

    def restarting(self, work: Callable[[], Value]) -> Value:
        """Do work such as all sources or all time steps, from its beginning again whenever a repair
        replaces `slabs`, or the work itself asks for that."""
        while True:
            with suppress(StartAgain):
                return work()

    def _repairing(self, task: Callable[[Factorization], Value | Defect]) -> Value:
        """Do a task on a sound factorization. Every retry goes through this loop."""
        while True:
            found = self._factorize()
            outcome = task(found) if isinstance(found, Factorization) else found
            if not isinstance(outcome, Defect):
                return outcome
            del found  # or its blocks would outlive it
            if len(self.log.repairs) == LIMITS.repairs:
                raise rules.unrepairable()
            old = self.plan.strategy
            revised = rules.revise(old, outcome, self.slabs.survey)
            self.plan = self.plan.following(revised).agreed(self.run.team)
            if not revised.shares_factors(old):
                if self.factorization:
                    self.factorization.factors.release()
                self.factorization = None
                self._clear_shelf()
                self._refuse_if_hopeless()
            self.log.add_repair(outcome, old, self.plan.strategy)
            self.run.warn(rules.repair_warning(outcome, revised))
            if not revised.shares_slabs(old):
                self.run.progress.say("starting again, on other slabs")
                self._discretize()
                raise StartAgain

    def _refuse_if_hopeless(self) -> None:
        with self.run.team.together():
            self.plan.refuse_if_hopeless()

    def _discretize(self) -> None:
        """Do the quick part of the set-up, which finds bad input: in the first data too."""
        problem, self.slabs = self.problem, Slabs(self.problem, self.plan.strategy, self.run)
        if self.checkpoint:
            self.checkpoint.adopt(self.slabs)
        checks.check_input(self.slabs)
        columns = range(min(problem.count, LIMITS.columns))
        self._first_load = first = None if problem.time else self.slabs.load(problem, columns)
        self._first_solves = first and LocalSolves(
            self.slabs, null_space.extended(self.slabs, first)
        )

    def _factorize(self) -> Factorization | Defect:
        """Bring the factorization up to the strategy, and judge it."""
        self._forget_released()
        strategy, slabs, found = self.plan.strategy, self.slabs, self.factorization
        if defect := rules.judge_coefficients(slabs.survey, strategy, self.problem.time is None):
            return defect
        if found is None:
            # A checkpoint holds the blocks of one operator alone.
            checkpoint = None if self._steps_vary else self.checkpoint
            if isinstance(built := build(slabs, strategy, checkpoint, self._first_solves), Defect):
                return built
            self.log.stepping.factorizations += 1
            self.factorization = found = built
            self.run.warn(*(self.checkpoint.warnings() if self.checkpoint else ()))
        elif found.strategy != strategy:
            self.factorization = found = found.recoupled(strategy)
        if not found.diagnosis.probed:
            probed = rules.judge_hidden_resonance(found.diagnosis, strategy) or checks.probe(found)
            if isinstance(probed, Defect):
                return probed
            self.factorization = found = probed
        if defect := rules.judge_conditioning(found.diagnosis, strategy):
            return defect
        self.run.warn(rules.conditioning_warning(found.diagnosis, strategy))
        return found

    def solve_steady(self, problem: Problem, columns: range) -> tuple[Volume, Load]:
        """Solve for a block of the right-hand sides of a problem with this operator."""
        load, solves, self._first_load, self._first_solves = (
            self._first_load,
            self._first_solves,
            None,
            None,
        )
        if not (load and problem is self.problem):
            load, solves = self.slabs.load(problem, columns), None
        return self.solve(load, None, solves)[0], load

    def solve(
        self, load: Load, guess: Array | None = None, solves: LocalSolves | None = None
    ) -> tuple[Volume, Array]:
        """Give the solutions and their traces, or raise SolveError. It must be called by work that
        is `restarting`."""
        slabs = self.slabs
        volume, traces = self._solve(null_space.extended(slabs, load), guess, solves)
        if slabs.survey.singular:
            volume = null_space.without_null_space(slabs, load, volume)
        if slabs.shift and not load.rough.all():
            volume, traces = shift.correct(slabs, load, volume, traces, self._solve)
        self.log.end_block()
        return volume, traces

    def _solve(
        self, load: Load, guess: Array | None, solves: LocalSolves | None = None
    ) -> tuple[Volume, Array]:
        settings, begun, spent = self.problem.solver, solves or solves_for(self.slabs, load), 0

        def attempt(factorization: Factorization) -> Result | Defect:
            nonlocal begun, guess, spent
            result = factorization.solve(begun, guess=guess, spent=spent)
            found, strategy = result.convergence, factorization.strategy
            defect = rules.judge_iteration(found, strategy, settings.tolerance)
            guess, spent = result.traces, found.iterations  # the next attempt goes on from here
            if defect and not found.residual < 1:
                begun, guess = solves_for(self.slabs, load), None
            if not load.rough.all():
                self.log.add_solve(found, final=not defect)
                if not defect:
                    facts = found, factorization.diagnosis, strategy, settings
                    rules.check_answer(*facts)
                    self.run.warn(rules.shortfall_warning(*facts))
            return defect or result

        return self._repairing(attempt)[:2]
