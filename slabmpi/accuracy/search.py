"""Reaching discretization.accuracy: whether a solution will do, and which grid to try if not."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import ceil, log
from typing import NamedTuple

import numpy as np

from slabmpi.accuracy.estimator import Estimate, Estimator, Judged
from slabmpi.accuracy.refinement import blame, error_of, refined
from slabmpi.discretization.grid import Grid
from slabmpi.errors import InputError, SolveError
from slabmpi.io.report import describe_grid, readable_bytes
from slabmpi.limits import LIMITS
from slabmpi.parallel.agreement import Agreed
from slabmpi.planning.first_grid import needs, usual_order
from slabmpi.planning.landmarks import Landmarks
from slabmpi.problem import DiscretizationSettings, Problem
from slabmpi.solving.inverse import Inverse

MARGIN = 2.0  # by which a refinement aims below the accuracy, so that one is usually enough
MOST_GAIN, MOST_GROWTH = 1e3, 8.0  # of the error and of the nodes, from one grid to the next
LEAST_GROWTH = 1.2  # of the nodes: a step that memory makes smaller than this is not worth it
PROGRESS = 0.8  # of the least error so far; a grid that leaves more has stalled
MOST_STALLS, MOST_TRIALS = 3, 24  # in a row, and in all
RESOLVED = 0.1  # an error from which on it falls at a rate that can be trusted
HOPELESS = 30.0  # times the memory: a need that no error in that rate explains
SLACK = 10.0  # by which the tolerance may exceed its default for an accuracy, and do no harm
HIGHEST_ORDER = {2: 48, 3: 20}


class Refine(Agreed):
    """The accuracy needs the discretization, the solver's settings and the time steps of this
    problem. Raised on all ranks."""

    def __init__(self, problem: Problem) -> None:
        self._finer = problem

    def applied(self, problem: Problem) -> Problem:
        """Give a problem that has the same operator with these settings."""
        finer = self._finer
        problem = problem.with_discretization(finer.discretization).with_solver(finer.solver)
        return problem.with_time(finer.time) if finer.time else problem


class Trial(NamedTuple):
    error: float
    nodes: int
    order: int
    gain: float = 1.0  # that was expected of the next,
    rate: float = 1.0  # if the errors go as this power of the cells' widths


class Search:
    """For one solve. `volume` is as for `plan`."""

    def __init__(self, problem: Problem, volume: bool) -> None:
        assert problem.discretization.accuracy
        self._accuracy, self._free = problem.discretization.accuracy, problem.discretization.free
        self._volume, self._trials = volume, list[Trial]()

    def judge(
        self, problem: Problem, inverse: Inverse, estimator: Estimator, last: bool
    ) -> Estimate:
        """Give the verified estimate of the solutions that were watched, if they will do. If not,
        raise Refine, or SolveError where no grid promises more. Collective."""
        run, judged = inverse.run, estimator.estimate(problem, last)
        estimate = judged.estimate
        if error_of(estimate) <= self._accuracy:
            estimate = estimator.verify(judged)
        if (error := error_of(estimate)) <= self._accuracy and not np.isnan(estimate.staircase[0]):
            return estimate
        if tighter := self._tightened(problem, estimate):
            run.progress.say("u varies little beside its size: solving again, to more digits")
            raise Refine(tighter)
        error = max(error, self._accuracy)
        self._trials.append(Trial(error, Grid.of(problem).size, problem.discretization.order))
        outcome: DiscretizationSettings | str = ""
        with run.timer("estimate"):
            blamed = blame(inverse.slabs, judged, estimate)
            with run.team.together():
                if run.team.rank == 0:  # or another CPU might round its way to other cells
                    outcome = self._following(problem, inverse, estimate, blamed)
        if isinstance(outcome := run.team.broadcast(outcome), str):
            return self._fall_short(judged, estimate, inverse, estimator, outcome)
        run.progress.say(f"{describe_grid(problem.resolved())} err by {error:.1e}: refining")
        raise Refine(problem.with_discretization(outcome))

    def _tightened(self, problem: Problem, estimate: Estimate) -> Problem | None:
        """The tolerance and automatic steps go by u itself. Give the problem in which they suit
        its variation, unless they do already."""
        found, time, offset = problem, problem.time, max(estimate.offsets)
        settings = replace(problem.discretization, accuracy=self._accuracy / offset)
        tolerance = settings.solver_defaults["tolerance"]
        if time and time.accuracy and (estimate.time or 0) > self._accuracy / 2:
            if (wanted := self._accuracy / 2 / offset) < PROGRESS * time.accuracy:
                found = found.with_time(time := replace(time, accuracy=wanted))
                tolerance = min(tolerance, time.solver_defaults["tolerance"])
        if offset > SLACK and SLACK * tolerance < problem.solver.tolerance:
            found = found.with_solver(replace(problem.solver, tolerance=tolerance))
        return None if found is problem else found

    def _fall_short(
        self, judged: Judged, estimate: Estimate, inverse: Inverse, estimator: Estimator, why: str
    ) -> Estimate:
        problem = judged.problem
        with suppress(InputError, SolveError):  # it is only for the message
            estimate = estimator.verify(judged) if estimate.verified is None else estimate
        message = (
            f"discretization.accuracy = {self._accuracy:g} was not reached: "
            f"{describe_grid(problem.resolved())} leave an error of {error_of(estimate):.1e}, "
            f"and {why}; or ask for less"
        )
        if (least := min(one.error for one in self._trials)) < PROGRESS * self._trials[-1].error:
            message += f" (a coarser grid seemed to leave {least:.1e}, so neither figure is sure)"
        if problem.time and problem.time.automatic and not self._free:
            inverse.run.warn(message)  # it may have been meant for the steps alone
            return estimate
        error = SolveError(message)
        error.report = estimate.entries()
        raise error

    def _following(
        self, problem: Problem, inverse: Inverse, estimate: Estimate, blamed: list[np.ndarray]
    ) -> DiscretizationSettings | str:
        """Give the next discretization, or the reason why there is none, with a remedy."""
        if obstacle := self._obstacle(problem, inverse, estimate):
            return obstacle
        memory, needed = inverse.plan.memory, 0.0
        for settings, gain, rate in self._candidates(problem, blamed):
            other = problem.with_discretization(settings)
            growth = Grid.of(other).size / self._trials[-1].nodes
            if growth <= 1 or (needed and growth < LEAST_GROWTH):
                break
            if growth <= MOST_GROWTH or gain < 2 * MARGIN:
                needed = needs(other, inverse.run.team.size, memory, self._volume)
                if needed <= LIMITS.comfortable_memory * memory:
                    self._trials[-1] = self._trials[-1]._replace(gain=gain, rate=rate)
                    return settings
        if not needed:
            return "they cannot be refined further: give other cells"
        return (
            f"a finer grid with its verification would need {readable_bytes(needed)} a rank, where "
            f"a rank has {readable_bytes(memory)}: run on more nodes"
        )

    def _obstacle(self, problem: Problem, inverse: Inverse, estimate: Estimate) -> str:
        trials, time = self._trials, problem.time
        if time and (estimate.time or 0) > max(0.9 * self._accuracy, estimate.discretization):
            remedy = "lower solver.tolerance" if time.automatic else 'set time.step = "auto"'
            return f"most of that is the time steps': {remedy}"
        if not self._free:
            return "nothing is left to choose: leave discretization.cells or its order out"
        if self._stalls() >= MOST_STALLS or len(trials) >= MOST_TRIALS:
            remedy = "look for singular data, or for rounding errors of that size"
            if estimate.echo > estimate.grid:
                remedy = "make the absorbing layers thicker"
            elif "cells" not in self._free:
                remedy = "leave discretization.cells out"
            return f"finer ones have stopped gaining: {remedy}"
        last = trials[-1]
        earlier = [one for one in trials if 4 * one.nodes <= last.nodes and one.error < RESOLVED]
        if len(earlier) > 1 and earlier[0].nodes * 30 <= last.nodes:
            rate = max(log(one.error / last.error) / log(last.nodes / one.nodes) for one in earlier)
            growth = min(log(last.error / self._accuracy) / max(rate, 1e-3), 50)
            if inverse.plan.bytes * np.exp(growth) > HOPELESS * inverse.plan.memory:
                return (
                    "at the rate at which it falls, the grid would need over "
                    f"{HOPELESS:g} times the memory: run on far more nodes"
                )
        return ""

    def _stalls(self) -> int:
        """How many of the last grids in a row gained nothing. Unresolved waves gain nothing either,
        until they are resolved."""
        count, least = 0, np.inf
        for trial in self._trials:
            stalled = PROGRESS * least < trial.error < 3 * RESOLVED
            count, least = (count + 1, least) if stalled else (0, min(least, trial.error))
        return count

    def _candidates(
        self, problem: Problem, blamed: list[np.ndarray]
    ) -> Iterator[tuple[DiscretizationSettings, float, float]]:
        """Finer discretizations, the boldest first, each with the gain and the rate assumed."""
        settings, landmarks, last = problem.discretization, Landmarks.of(problem), self._trials[-1]
        gain = min(MARGIN * last.error / self._accuracy, MOST_GAIN)
        before = self._trials[-2] if len(self._trials) > 1 else None
        gained = log(max(before.error / last.error, 1.1)) if before else 0.0
        rate = 1.0 if landmarks.crooked else max(0.6 * settings.order, 2)
        if before and before.gain > 1 and before.order == last.order:
            rate = float(np.clip(before.rate * gained / log(before.gain), rate / 3, settings.order))
        low = settings.order < usual_order(problem, landmarks, self._accuracy)
        if "order" in self._free and (low or "cells" not in self._free):
            # The e-folds that an order gains.
            each = (
                gained / (last.order - before.order) if before and before.order < last.order else 1
            )
            most = min(ceil(log(gain) / each), max(settings.order // 2, 2))
            for more in range(min(most, HIGHEST_ORDER[problem.dimension] - settings.order), 0, -1):
                yield replace(settings, order=settings.order + more), 1.0, rate
        if "cells" in self._free:
            if self._stalls():  # the error may come from elsewhere
                whole = sum(one.sum() for one in blamed)
                blamed = [one + whole / len(one) for one in blamed]
            while gain > 1.2:
                edges = refined(problem, landmarks, blamed, gain, rate)
                yield settings.with_edges(edges), gain, rate
                gain **= 0.7
