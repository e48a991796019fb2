"""Time steps that are chosen to reach an accuracy.

Each step's truncation error is kept below a limit, and drives an estimate of the solution's error,
which is stepped along with it. If that ends up too large, all steps are taken again, shorter.
The steps start afresh at every switch of the data, by Euler steps with deferred correction, which
have the same operator and need no history.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import ceil, log2
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import SolveError
from slabmpi.interface.slabs import Load, Volume
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.saved_steps import Saved, SavedSteps
from slabmpi.problem import Problem
from slabmpi.problem.time_settings import MAX_STEPS
from slabmpi.solving.bdf import Formula, combined, deferred_corrections
from slabmpi.solving.inverse import Inverse, StartAgain
from slabmpi.solving.step_control import LAST_LEVEL, Control, Course
from slabmpi.solving.step_state import Reached, extended, pack, reached, steps_taken, unpack
from slabmpi.solving.timeline import Timeline, thinned
from slabmpi.solving.timestep import Errors, Steps

# Explicit convection is stable if a step crosses at most this share of the gap between two nodes,
# or if it is at most this multiple of a / b², whatever the grid.
COURANT, DIFFUSIVE = 0.4, 0.4
FORGOTTEN = 1e-12  # of its peak: a solution that has decayed further is no longer followed
CROSSING = 0.1  # of its swing: what the error of a solution that ends near a zero is relative to
MOST_PASSES = 4
MOST_STUCK = 200  # steps of the last level in a row; a switch needs far fewer
RECENT = 4  # of the last steps' lengths, whose factors may still be there
HOLD = 4  # steps for which the grid's residual is kept, since it costs more than they do
PRINTS = 64  # times at which a checkpoint compares the data


class Solve(NamedTuple):
    """One of those that gave the solution, and what the exact solution has beyond its history and
    beyond its convected part."""

    solved: Volume
    history: Volume
    convected: Volume
    time: float
    truncation: Volume
    lag: Volume


class Trial(NamedTuple):
    """A step that is yet to be judged. The solves are in order; the rest has the latest first."""

    times: tuple[float, ...]
    values: tuple[Volume, ...]
    solves: list[Solve]
    data: dict[int, Data]  # of the last solve
    error: Volume
    formula: Formula | None  # None for a start


class AutomaticStepper(Steps[Reached]):
    label, ticks = "time", 100

    def __init__(self, problem: Problem, inverse: Inverse, errors: Errors | None = None) -> None:
        super().__init__(problem, inverse, errors)
        with inverse.run.timer("discretize"):
            self._timeline = timeline = Timeline(problem, self._slabs)
        self._dtype = np.dtype(complex) if timeline.complex else self._dtype
        self._judged = self._settings.halvings is None
        halvings = self._settings.halvings or inverse.log.stepping.halvings
        self._settings = replace(self._settings, halvings=halvings)
        self._control = Control(problem, timeline, halvings)
        self._measures = {i: self._slabs.singles[i].measure() for i in self._slabs.kept}
        self._traces: dict[str, Array] = {}
        self._residual: Volume | None = None
        self._convection_varies = any(one.uses_time for one in problem.equation.convection or ())
        self._stable = self._stable_step()
        if not timeline.complete:
            inverse.run.warn(
                "the data change too often in time to be followed everywhere, so the steps may "
                "miss some of it: smooth them, or lower time.end"
            )

    def start(self) -> Reached:
        initial, bound = self._initial()
        columns = self.errors.columns if self.errors else 0
        zeros = {i: np.zeros_like(u).repeat(columns, -1) for i, u in initial.items()}
        course = Course(self._control.first_level(0.0), peak=self._norms([initial])[0])
        return reached((0.0,), (initial,), (zeros,), course, bound, step=0, written=True)

    def ticks_done(self, state: Reached) -> int:
        done = state.time / self._settings.end
        return min(int(self.ticks * done), self.ticks - (state.time < self._settings.end))

    def describe(self, state: Reached) -> str:
        return f"step {steps_taken(state)}, at t = {state.time:.6g} of {self._settings.end:g}"

    def advance(self, state: Reached) -> Reached:
        """Try one step. If it is rejected, the state that follows is an earlier one."""
        self.inverse.run.pause()
        control, starts = self._control, len(state.times) == 1
        state = replace(state, step=state.step + 1, earlier=state.earlier + state.written)
        state = replace(state, written=False, fluxes=None)
        # What the steps damp of a complex problem may be an oscillation, which would have lasted.
        excused = not self._slabs.survey.complex if starts else state.anchor is not None
        if self._convection_varies:
            self._sample(self._timeline.inside(state.time, control.next_stop(state.time)[0]))
            self._stable = self._stable_step()
        level, used = state.course.level, [int(level) for level, _, _ in state.stretches[-RECENT:]]
        level = control.fitting(state.time, level, self._stable, starts, excused, used)
        self.inverse.retime(control.length(level))
        state = replace(state, course=state.course._replace(level=level))
        if state.step == 1:
            state = replace(state, expected=self._responses())
        anchor = state if starts and excused else state.anchor

        trial = self._starting(state) if starts else self._following(state)
        error, course = self._judge(state, trial)
        if error <= control.limit or level == LAST_LEVEL:
            anchor = anchor if starts else None
        elif not (anchor and control.excuses(error, anchor.time, trial.times[0], course)):
            back = anchor or state
            course = back.course._replace(level=level, rejected=course.rejected)
            return replace(
                back, step=state.step, course=control.shortened(course, error, not anchor)
            )
        return self._accepted(replace(state, course=course, anchor=anchor), trial, error)

    def _following(self, state: Reached) -> Trial:
        """A step of the backward differentiation formula."""
        time = self._control.next_time(state.time, state.course.level)
        assert time is not None
        mass, order = self._slabs.medium.mass, self._settings.order
        formula = Formula.of(state.times, time, mass)
        history, convected, predicted = (combined(one, state.values) for one in formula[:3])
        at = self._timeline.inside(time, (state.time + time) / 2)
        new = self._solve("solution", data := self._loads(history, convected, at))
        surprise = _less(new, predicted)
        truncation = combined([formula.truncation], [surprise])
        solve = Solve(new, history, convected, at, truncation, _less(new, convected))
        # On some unequal steps the leading term vanishes, but the next does not.
        factor = max(abs(formula.truncation) * mass * (time - state.time), 1 / (order + 1))
        times, values = (time, *state.times[:-1]), (new, *state.values[:-1])
        return Trial(times, values, [solve], data, combined([factor], [surprise]), formula)

    def _starting(self, state: Reached) -> Trial:
        """Euler steps, taken again with the truncation errors that their last round shows. Each
        round gains an order."""
        order, u = self._settings.order, state.current
        times = (state.time + np.arange(1, order + 2) / self._slabs.medium.mass).tolist()
        weights, given = deferred_corrections(order + 1), []
        for time in times:
            at = self._timeline.inside(time, times[1])
            if self.problem.varies_in_time:
                self._sample(at)
            given.append((at, self._data, self._drifts))
        values = [u] * (order + 2)
        for _ in range(order):
            old, values, used = values, [u], []
            for row, ends, (_, sampled, self._drifts) in zip(weights, pairwise(old), given):
                history = combined([1, *row], [values[-1], *old])
                convected = combined([1, -1, 1], [values[-1], *ends])
                data = self._with_history(sampled, history, convected)
                values.append(self._solve("solution", data))
                used.append((history, convected))
        changes = list(map(_less, values, old))
        solves = [
            Solve(new, *inputs, at, combined(row, changes), _less(new, inputs[1]))
            for new, inputs, (at, _, _), row in zip(values[1:], used, given, weights)
        ]
        error = combined([1] * len(solves), [solve.truncation for solve in solves])
        return Trial(tuple(times[::-1]), tuple(values[:0:-1]), solves, data, error, None)

    def _judge(self, state: Reached, trial: Trial) -> tuple[float, Course]:
        """The relative error of a step, and the course with the solution's size brought up to date.

        That size is the swing of a solution that passes through zero, and that which the data will
        give a solution that is only setting out.
        """
        values, course = (*trial.values, *state.values[len(state.values) - 1 :]), state.course
        differences = [combined([1, -1], values)]
        differences += [combined([1, -3, 3, -1], values)] if len(values) > 3 else []
        error, size, slope, *third = self._norms([trial.error, values[0], *differences])
        if not np.isfinite([error, size]).all():
            return np.inf, course
        peak, swing = max(course.peak, size), 0.0
        if trial.formula and third and slope:
            swing = min(slope * (slope / max(third[0], 1e-300)) ** 0.5, course.scale)
        scale = max(size, swing, FORGOTTEN * peak)
        coming = self._timeline.to_come(state.time) if state.expected else np.empty(0)
        expected = [coming[part] * one for part, one in zip(self._timeline.peaks, state.expected)]
        return error and error / max([scale, *expected]), course._replace(peak=peak, scale=scale)

    def _accepted(self, state: Reached, trial: Trial, error: float) -> Reached:
        control, course, time = self._control, state.course, trial.times[0]
        bound = self._check_growth(state, trial.values[0], time, time - state.time)
        with self.inverse.run.timer("estimate"):
            estimates = self._estimates(state, trial) if self.errors else state.estimates
        stretches = extended(state.stretches, course.level, time)
        if course.level == LAST_LEVEL and stretches[-1][2] > MOST_STUCK:
            raise SolveError(
                f"the time steps shrank to nothing at t = {time:.6g}: look for data that are "
                "singular there, or raise discretization.accuracy"
            )
        stop, is_output, is_switch = control.next_stop(state.time)
        course = course._replace(unwritten=course.unwritten + 1)
        written = (time >= stop and is_output) or course.unwritten == self._settings.write_every
        if written:
            own = self._norms([estimates[0]])[0] if self.errors else 0.0
            course = course._replace(unwritten=0, snapshot_error=max(course.snapshot_error, own))
        kept = 1 if time >= stop and is_switch else None
        if kept and time < self._settings.end:
            level = control.first_level(time)
            course = course._replace(level=level, spare_steps=0, lengthened=False)
        elif trial.formula:
            course = control.continued(course, error, time, self._stable)
        return reached(
            trial.times[:kept],
            trial.values[:kept],
            estimates[:kept],
            course,
            bound,
            fluxes=self._slabs.fluxes(trial.values[0], trial.data) if written else None,
            step=state.step,
            written=written,
            earlier=state.earlier,
            stretches=stretches,
            expected=state.expected,
            anchor=None if written or kept else state.anchor,
        )

    def _estimates(self, state: Reached, trial: Trial) -> tuple[Volume, ...]:
        """The errors of the trial's states, which obey the equations of the states themselves."""
        assert self.errors is not None
        slabs, found, formula = self._slabs, state.estimates, trial.formula
        steps, grid = np.eye(2)[:, : self.errors.columns]
        for index, solve in enumerate(trial.solves):
            history = convected = found[0]
            if formula:
                history, convected = (combined(weights, found) for weights in formula[:2])
            elif self._convection_varies:
                self._sample(solve.time)
            history = {i: history[i] + steps * solve.truncation[i] for i in history}
            convected = {i: convected[i] + steps * solve.lag[i] for i in history}
            data = slabs.zero_data(self.errors.columns)
            if grid.any():
                if self._residual is None or not formula or state.anchor or state.step % HOLD == 0:
                    self._residual = self.errors.residual(slabs, *solve[:4])
                loads = [self._residual]
                if state.time == index == 0:
                    loads.append(self.errors.misfit(slabs, state.current))
                load = combined([1, 1], loads)
                data = {i: one._replace(residual=grid * load[i]) for i, one in data.items()}
            found = (self._solve("errors", self._with_history(data, history, convected)), *found)
        return found[: len(trial.times)]

    def _solve(self, purpose: str, data: dict[int, Data], columns: int = 0) -> Volume:
        """The last solution for the same purpose is the guess."""
        columns = columns or (self.errors.columns if self.errors and purpose == "errors" else 1)
        load = Load(data, np.zeros(columns, bool))
        volume, self._traces[purpose] = self.inverse.solve(load, self._traces.get(purpose))
        return volume

    def _responses(self) -> tuple[float, ...]:
        """For each of the data's peaks, the norm of what it makes of nothing within a step."""
        found, mass = {}, self._slabs.medium.mass
        for time, _ in self._timeline.peaks.values():
            if time not in found:
                self._sample(time)
                response = self.inverse.solve(Load(self._data, np.zeros(1, bool)))[0]
                found[time] = self._norms([response])[0]
        peaks = self._timeline.peaks.values()
        return tuple(found[time] * min(duration * mass, 1) for time, duration in peaks)

    def _norms(self, volumes: Sequence[Volume]) -> list[float]:
        """Those of their first columns."""
        joined = {i: np.abs(np.stack([one[i][..., 0] for one in volumes], -1)) for i in volumes[0]}
        sizes = self._slabs.largest(joined, len(volumes))
        sizes, squares = np.where(sizes > 0, sizes, 1), np.zeros(len(volumes))
        for index, measure in self._measures.items():
            squares += np.tensordot(measure, (joined[index] / sizes) ** 2, measure.ndim)
        return list((sizes * np.sqrt(self._team.sum(squares))).tolist())

    def _stable_step(self) -> float:
        """The longest for the convection at hand. Longer ones would also damp what should grow."""
        crossings = squares = 0.0
        for index, drifts in self._drifts.items():
            single, rates, speeds = self._slabs.singles[index], np.zeros(()), np.zeros(())
            for k, (drift, axis) in enumerate(zip(drifts, single.grid.axes)):
                gaps = np.pad(np.diff(axis.nodes), 1, "edge")
                gaps = np.minimum(gaps[1:], gaps[:-1]).reshape(-1, *[1] * (len(drifts) - k))
                rates, speeds = rates + np.abs(drift) / gaps, speeds + np.abs(drift) ** 2
            crossings = max(crossings, np.max(rates / single.least_capacity))
            squares = max(squares, np.max(speeds / single.least_capacity))
        crossings, squares = self._team.max([crossings, squares]).tolist()
        rate = min(crossings / COURANT, squares * self._slabs.survey.softest_inverse / DIFFUSIVE)
        if max(rate, self.growth) * self._settings.end > MAX_STEPS:
            cause = "explicit convection" if rate > self.growth else "the growth that it allows"
            raise SolveError(
                f"this problem needs over {MAX_STEPS} time steps, because of {cause}: "
                "lower time.end"
            )
        return float(1 / max(rate, self.growth, 1e-300))

    def conclude(self, state: Reached) -> None:
        log, run, control = self.inverse.log.stepping, self.inverse.run, self._control
        starts = [0.0, *(end for _, end, _ in state.stretches)]
        log.entries = {
            "steps": steps_taken(state),
            "step_lengths": [
                {"start": start, "end": end, "step": control.length(int(level)), "steps": int(n)}
                for start, (level, end, n) in zip(starts, state.stretches)
            ],
            "rejected_steps": state.course.rejected,
            "passes": len(log.errors) + 1,
        }
        accuracy, course = self._settings.accuracy, state.course
        if not (self._judged and accuracy and self.errors and course.peak):
            return
        own, size = self._norms([state.estimates[0], state.current])
        scale = max(size, CROSSING * course.scale, FORGOTTEN * course.peak)
        error = max(own / scale, course.snapshot_error / course.peak)
        gains = not log.errors or error < 0.7 * log.errors[-1]
        if (
            error > accuracy
            and gains
            and len(log.errors) + 1 < MOST_PASSES
            and not control.at_its_finest
        ):
            log.errors.append(error)
            log.halvings += ceil(log2(1.3 * min(error, 1) / accuracy) / self._settings.order)
            run.progress.say(
                f"the time steps erred by {error:.0e}: starting again, with shorter ones"
            )
            raise StartAgain
        if error > accuracy:
            remedy = (
                "lower solver.tolerance" if control.at_its_finest else "smooth the data in time"
            )
            run.warn(f"the time steps left an error of {error:.1e}, not {accuracy:g}: {remedy}")
        elif own > 10 * accuracy * size:
            run.warn(
                f"the solution ends at {size / course.peak:.0e} of its peak, and the error of the "
                f"time steps, {own / course.peak:.0e} of that peak, is not small beside it"
            )

    def saved_in(self, checkpoint: Checkpoint) -> SavedSteps:
        times = thinned(self._timeline.times, PRINTS).tolist()
        times += [time for time, _ in self._timeline.peaks.values()]
        middles = thinned((self._timeline.switches[1:] + self._timeline.switches[:-1]) / 2, PRINTS)
        problem = self.problem.with_time(self._settings)
        return SavedSteps(checkpoint, problem, self._slabs, times + middles.tolist())

    def packed(self, state: Reached) -> Saved:
        return pack(state)

    def unpacked(self, step: int, saved: Saved) -> Reached:
        return unpack(step, saved)


def _less(first: Volume, second: Volume) -> Volume:
    return {i: first[i] - second[i] for i in first}
