"""IMEX time stepping: convection is explicit and the rest implicit, so every step has one operator.

With L the implicit part and b·∇ the convection, a step solves

    Euler:  (m + L) u' = f + m u - b·∇u                          m = 1 / Δt
    BDF2:   (m + L) u' = f + m (4u - u⁻) / 3 - b·∇(2u - u⁻)      m = 3 / (2Δt)

BDF2 starts from the mean of two Euler steps of 2Δt/3, which have the same m and keep its order.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import SolveError, Stopped
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume
from slabmpi.io.saved_steps import SavedSteps
from slabmpi.problem import Problem
from slabmpi.record import Record
from slabmpi.run import Run

# From data by single slab and a guess of the traces, to the solution and its traces.
Solve = Callable[[dict[int, Data], Array | None], tuple[Volume, Array]]

# The solution may outgrow what its data and its reaction can account for by this factor.
BLOW_UP = 10.0
SAVE_SECONDS = 60.0


@dataclass(frozen=True)
class State:
    """After `step` steps. `bound` is what the maximum principle allows the solution."""

    step: int
    current: Volume
    previous: Volume
    bound: float
    traces: Array | None = None


class Stepper:
    """Methods are collective."""

    def __init__(self, problem: Problem, slabs: Slabs, solve: Solve) -> None:
        assert problem.time is not None
        self._problem, self._settings, self._slabs, self._solve = (
            problem,
            problem.time,
            slabs,
            solve,
        )
        self._team = slabs.chain.team
        self.steps = problem.time.steps
        self._mass = problem.time.mass
        self._data: dict[int, Data] = {}
        self._drifts: dict[int, list[Array]] = {}
        # The type of the snapshots must be known before the first is written.
        found = False
        for step in np.linspace(1, self.steps, 7 if problem.varies_in_time else 1):
            self._sample(self.time(round(step)))
            for index, (source, faces) in self._data.items():
                found |= any(map(np.iscomplexobj, (source, *faces, *self._drifts[index])))
        self._dtype = np.dtype(complex) if self._team.any(found) else slabs.dtype
        self._growth = self._team.max(
            max((single.growth_rate() for single in slabs.singles.values()), default=0.0)
        )

    def time(self, step: float) -> float:
        return self._settings.end * (step / self.steps)

    def is_written(self, step: int) -> bool:
        return step == self.steps or step % (self._settings.write_every or self.steps) == 0

    def start(self) -> State:
        with self._team.together(local=True):
            initial = {
                i: single.nodal(self._settings.initial) for i, single in self._slabs.singles.items()
            }
        initial = {
            i: values.astype(np.result_type(values, self._dtype)) for i, values in initial.items()
        }
        return State(0, initial, initial, self._largest(initial))

    def advance(self, state: State) -> State:
        u, old, step = state.current, state.previous, state.step + 1
        if self._settings.scheme == "imex-euler":
            new, traces = self._implicit(u, u, step, state.traces)
        elif step == 1:
            early, traces = self._implicit(u, u, 2 / 3, None)
            late, traces = self._implicit(early, early, 4 / 3, traces)
            new = {i: (early[i] + late[i]) / 2 for i in u}
        else:
            history = {i: (4 * u[i] - old[i]) / 3 for i in u}
            new, traces = self._implicit(
                history, {i: 2 * u[i] - old[i] for i in u}, step, state.traces
            )
        return State(step, new, u, self._check_growth(state, new), traces)

    def _implicit(
        self, history: Volume, convected: Volume, step: float, guess: Array | None
    ) -> tuple[Volume, Array]:
        if self._problem.varies_in_time:
            self._sample(self.time(step))
        data = {}
        for i, single in self._slabs.singles.items():
            source = self._data[i].source + self._mass * single.volume * history[i]
            if self._drifts[i]:
                for drift, slope in zip(self._drifts[i], single.scheme.gradient(convected[i])):
                    source = source - drift * slope
            data[i] = Data(source, self._data[i].faces)
        return self._solve(data, guess)

    def _sample(self, time: float) -> None:
        with self._team.together(local=True):
            for index, single in self._slabs.singles.items():
                self._data[index] = single.data(self._problem, time)
                self._drifts[index] = single.drift(time)

    def _largest(self, volume: Volume) -> float:
        return self._team.max(
            max((float(np.abs(values).max()) for values in volume.values()), default=0.0)
        )

    def _check_growth(self, state: State, new: Volume) -> float:
        """The new bound. Raises SolveError if the solution has left it far behind."""
        length, survey = self.time(1), self._slabs.survey
        extremes = [single.extremes(self._data[i]) for i, single in self._slabs.singles.items()]
        imposed, rate = self._team.max(np.max([(0.0, 0.0), *extremes], axis=0)).tolist()
        bound = (max(state.bound, imposed) + rate * length) / max(
            1 - max(self._growth, 0) * length, 1e-3
        )
        largest = self._largest(new)
        # The maximum principle does not hold for complex coefficients.
        slack = BLOW_UP**3 if survey.complex else BLOW_UP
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


def march(stepper: Stepper, saved: SavedSteps | None, run: Run, record: Record) -> Iterator[State]:
    """The states to be written, the last one included; those of an earlier run come first."""
    state = stepper.start()
    yield state
    last_saved, saved_at = 0, monotonic()
    if saved:
        with run.timer("write"):
            steps = saved.steps()
        # A step is of use only if every snapshot before it survived too.
        for step in sorted({*steps, *filter(stepper.is_written, range(1, max(steps, default=0)))}):
            if found := saved.load(step):
                current, previous, figures = found
                state, last_saved = State(step, current, previous, float(figures[0])), step
                record.tally = figures[1:]
                if stepper.is_written(step):
                    yield state
            elif stepper.is_written(step):
                break
        if state.step:
            run.progress.say(f"resuming after step {state.step} of {stepper.steps}")

    def save() -> None:
        nonlocal last_saved, saved_at
        if saved and state.step > last_saved:
            with run.timer("write"):
                saved.save(
                    state.step, state.current, state.previous, np.append(state.bound, record.tally)
                )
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
            stepper.is_written(step) or run.team.any(monotonic() > saved_at + SAVE_SECONDS)
        ):
            save()
        if stepper.is_written(step):
            yield state
