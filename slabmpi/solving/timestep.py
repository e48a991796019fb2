"""IMEX time stepping: convection is explicit and the rest implicit, so every step has one operator.

With L the implicit part and b·∇ the convection, a step solves

    Euler:  (m + L) u' = f + m u - b·∇u                          m = 1 / Δt
    BDF2:   (m + L) u' = f + m (4u - u⁻) / 3 - b·∇(2u - u⁻)      m = 3 / (2Δt)

BDF2 starts from the mean of two Euler steps of 2Δt/3, which have the same m and keep its order.
If a repair replaces the slabs, the steps begin again, from those of a checkpoint that still fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any, NamedTuple, Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import SolveError, Stopped
from slabmpi.interface.slabs import Load, Volume
from slabmpi.io.saved_steps import SavedSteps
from slabmpi.limits import LIMITS
from slabmpi.problem import Problem
from slabmpi.solving.blocks import Block
from slabmpi.solving.inverse import Inverse

VOLUMES = ("current", "previous", "errors", "previous_errors")  # of a State, as it is saved


class Taken(NamedTuple):
    """A step from `current` to `new`. Its last solve, for the data at `time`, gave `solved`."""

    step: int
    previous: Volume
    current: Volume
    new: Volume
    history: Volume
    convected: Volume
    solved: Volume
    time: float


class Forcing(NamedTuple):
    """What a step adds to the history of the errors, to their convected part, and to their data."""

    history: Volume
    convected: Volume
    data: dict[int, Data]


class Errors(Protocol):
    """Estimates of the solution's errors, which obey the same equation."""

    columns: int
    snapshots: list[list[float]]  # the figures of those that were judged

    def forcing(self, taken: Taken) -> Forcing: ...

    def judge_snapshot(self, time: float, values: Volume, errors: Volume) -> None: ...


@dataclass(frozen=True)
class State:
    """After `step` steps. `bound` is what the maximum principle allows the solution.

    The errors are a step behind until the end, so that they share the solution's solves.
    """

    step: int
    current: Volume
    previous: Volume
    bound: float
    errors: Volume | None = None
    previous_errors: Volume | None = None
    fluxes: Array | None = None  # (d, 2, 1), at the steps that are written
    forcing: Forcing | None = None
    traces: Array | None = None

    @property
    def block(self) -> Block:
        return Block(range(1), self.current, self.fluxes)


class Stepper:
    """Methods are collective."""

    def __init__(self, problem: Problem, inverse: Inverse, errors: Errors | None = None) -> None:
        assert problem.time is not None
        self.problem, self._settings, self.errors = problem, problem.time, errors
        self.inverse, slabs = inverse, inverse.slabs
        self._slabs, self._team = slabs, slabs.chain.team
        self.steps = problem.time.steps
        # The type of the snapshots must be known before the first is written.
        self._dtype = slabs.dtype
        for step in np.linspace(1, self.steps, 7 if problem.varies_in_time else 1):
            self._sample(self.time(round(step)))
            arrays = (a for i, data in self._data.items() for a in data.arrays + self._drifts[i])
            self._dtype = np.result_type(self._dtype, slabs.type_of(arrays))
        self.growth = self._team.max(max([0.0, *(s.growth_rate() for s in slabs.singles.values())]))

    def time(self, step: float) -> float:
        return self._settings.end * (step / self.steps)

    def is_written(self, step: int) -> bool:
        return step == self.steps or step % (self._settings.write_every or self.steps) == 0

    def start(self) -> State:
        initial = self._slabs.each(lambda single: single.initial(self._settings.initial))
        dtype = np.result_type(self._dtype, self._slabs.type_of(initial.values()))
        initial = self._slabs.blended({i: values.astype(dtype) for i, values in initial.items()})
        zeros = None
        if self.errors:
            zeros = {
                i: np.zeros_like(u).repeat(self.errors.columns, -1) for i, u in initial.items()
            }
        return State(0, initial, initial, self._slabs.largest(initial, 1).item(), zeros, zeros)

    def advance(self, state: State) -> State:
        u, step, at = state.current, state.step + 1, float(state.step + 1)
        history, convected = self._extrapolated(u, state.previous)
        if starts := step == 1 and self._settings.scheme == "imex-bdf2":
            early = self._loads(u, u, 2 / 3)
            history = convected = self.inverse.solve(Load(early, np.zeros(1, bool)))[0]
            at = 4 / 3
        data = self._loads(history, convected, at)
        solved, errors, traces = self._solve(data, state)
        new = {i: (history[i] + solved[i]) / 2 for i in u} if starts else solved
        fluxes = self._slabs.fluxes(solved, data) if self.is_written(step) else None
        if starts and fluxes is not None:
            fluxes = (fluxes + self._slabs.fluxes(history, early)) / 2
        bound, forcing = self._check_growth(state, new), None
        if self.errors and errors is not None:
            taken = Taken(step, state.previous, u, new, history, convected, solved, self.time(at))
            with self.inverse.run.timer("estimate"):
                forcing = self.errors.forcing(taken)
                if state.step and self.is_written(state.step):
                    self.errors.judge_snapshot(self.time(state.step), u, errors)
        state = State(step, new, u, bound, errors, state.errors, fluxes, forcing, traces)
        if step == self.steps and forcing:
            with self.inverse.run.timer("estimate"):
                state = replace(state, errors=self._solve(None, state)[1])
        return state

    def _extrapolated(self, u: Volume, old: Volume) -> tuple[Volume, Volume]:
        """The history of the next step, and the state that it convects."""
        if self._settings.scheme == "imex-euler":
            return u, u
        return {i: (4 * u[i] - old[i]) / 3 for i in u}, {i: 2 * u[i] - old[i] for i in u}

    def _loads(self, history: Volume, convected: Volume, step: float) -> dict[int, Data]:
        if self.problem.varies_in_time:
            self._sample(self.time(step))
        return self._with_history(self._data, history, convected)

    def _with_history(
        self, data: dict[int, Data], history: Volume, convected: Volume
    ) -> dict[int, Data]:
        slabs, schemes = self._slabs, {i: one.scheme for i, one in self._slabs.singles.items()}
        data = slabs.with_source(data, self._settings.mass, history)
        if self.problem.equation.convection is not None:
            ends = slabs.across({i: one.outer_values(convected[i]) for i, one in schemes.items()})
            for i, one in schemes.items():
                carried = one.convection(self._drifts[i], convected[i], ends[i])
                data[i] = data[i]._replace(source=data[i].source - carried)
        return data

    def _solve(
        self, data: dict[int, Data] | None, state: State
    ) -> tuple[Volume, Volume | None, Array]:
        """The solution for the data, if any; the errors a step further; and the traces."""
        parts, own = [] if data is None else [data], int(data is not None)
        columns = 0
        if self.errors and state.errors is not None and state.previous_errors is not None:
            columns = self.errors.columns
            history, convected = self._extrapolated(state.errors, state.previous_errors)
            given = self._slabs.zero_data(columns)
            if state.forcing:
                history = {i: history[i] + state.forcing.history[i] for i in history}
                convected = {i: convected[i] + state.forcing.convected[i] for i in history}
                given = state.forcing.data
            parts.append(self._with_history(given, history, convected))
        joined = {i: Data.joined([part[i] for part in parts]) for i in self._slabs.singles}
        load = Load(joined, np.arange(own + columns) >= own)
        found, traces = self.inverse.solve(load, state.traces)
        solved = {i: values[..., :own] for i, values in found.items()}
        errors = {i: values[..., own:] for i, values in found.items()}
        return solved, errors if columns else None, traces

    def _sample(self, time: float) -> None:
        self._data = self._slabs.each(lambda single: single.data(self.problem, time))
        self._drifts = self._slabs.each(lambda single: single.drift(time))

    def _check_growth(self, state: State, new: Volume) -> float:
        """The new bound. Raises SolveError if the solution has left it far behind."""
        length, survey = self.time(1), self._slabs.survey
        extremes = [single.extremes(self._data[i]) for i, single in self._slabs.singles.items()]
        imposed, rate = self._team.max(np.max([(0.0, 0.0), *extremes], axis=0)).tolist()
        damping = max(1 - max(self.growth, 0) * length, 1e-3)
        bound = (max(state.bound, imposed) + rate * length) / damping
        largest = self._slabs.largest(new, 1).item()
        # The maximum principle does not hold for complex coefficients.
        slack = LIMITS.blow_up ** (3 if survey.complex else 1)
        if not (largest <= 1e150 and (largest == 0 or largest <= slack * bound)):
            raise SolveError(
                f"the solution blew up at t = {self.time(state.step + 1):.6g}, "
                f"reaching {largest:.1e}. {self._advice()}"
            )
        return bound

    def _advice(self) -> str:
        rates = [
            float(np.abs(drift / self._slabs.singles[i].volume).max() / np.diff(axis.nodes).min())
            for i, drifts in self._drifts.items()
            for drift, axis in zip(drifts, self._slabs.singles[i].grid.axes)
        ]
        rate = self._team.max(max(rates, default=0.0))
        if rate == 0:
            return "Check the signs of the reaction and the Robin conditions, and lower time.step"
        shorter = min(0.3 / rate, self.time(1) / 2)
        return (
            "Convection is explicit, which limits the step: lower time.step from "
            f"{self._settings.step:g} to {shorter:.2g} or less"
        )


def march(stepper: Stepper) -> Iterator[State]:
    """The states to be written, the last one included; those of an earlier run come first."""
    state, inverse = stepper.start(), stepper.inverse
    run, log, checkpoint = inverse.run, inverse.log, inverse.checkpoint
    saved = checkpoint and SavedSteps(checkpoint, stepper.problem, inverse.slabs)
    yield state
    last_saved, saved_at = 0, monotonic()
    if checkpoint and saved:
        with run.timer("write"):
            steps = saved.steps()
        # A step is of use only if every snapshot before it survived too.
        for step in sorted({*steps, *filter(stepper.is_written, range(1, max(steps, default=0)))}):
            if found := saved.load(step):
                volumes, small = found
                log.add_figures(small["figures"][1:])
                arrays: dict[str, Any] = {name: volumes.get(name) for name in VOLUMES}
                state = State(step, bound=small["figures"][0], fluxes=small.get("fluxes"), **arrays)
                if stepper.errors and "snapshots" in small:
                    stepper.errors.snapshots[:] = small["snapshots"].tolist()
                last_saved = step
                if stepper.is_written(step):
                    yield state
            elif stepper.is_written(step):
                break
        run.warn(*checkpoint.warnings())
        if state.step:
            run.progress.say(f"resuming after step {state.step} of {stepper.steps}")

    def save() -> None:
        nonlocal last_saved, saved_at
        if saved and state.step > last_saved:
            with run.timer("write"):
                volumes = {name: v for name in VOLUMES if (v := getattr(state, name)) is not None}
                small = {"figures": np.append(state.bound, log.figures)}
                small |= {} if state.fluxes is None else {"fluxes": state.fluxes}
                if stepper.errors and stepper.errors.snapshots:
                    small["snapshots"] = np.array(stepper.errors.snapshots)
                saved.save(state.step, volumes, small)
                if not stepper.is_written(last_saved):
                    saved.forget(last_saved)
            last_saved, saved_at = state.step, monotonic()

    for step in run.progress.track("steps", range(state.step + 1, stepper.steps + 1)):
        try:
            state = stepper.advance(state)
        except Stopped:
            save()
            raise
        if saved and (
            stepper.is_written(step) or run.team.any(monotonic() > saved_at + LIMITS.save_seconds)
        ):
            save()
        if stepper.is_written(step):
            yield state
