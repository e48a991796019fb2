"""IMEX time stepping: convection is explicit and the rest implicit, so every step has one operator.

With L the implicit part and b·∇ the convection, and m times the capacity, an equal step solves

    Euler:  (m + L) u' = f + m u - b·∇u                          m = 1 / Δt
    BDF2:   (m + L) u' = f + m (4u - u⁻) / 3 - b·∇(2u - u⁻)      m = 3 / (2Δt)

BDF2 starts from the mean of two Euler steps of 2Δt/3, which have the same m and keep its order.
If a repair replaces the slabs, the steps begin again, from those of a checkpoint that still fit.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import SolveError
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.saved_steps import Saved, SavedSteps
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

    def residual(
        self, slabs: Slabs, solved: Volume, history: Volume, convected: Volume, time: float
    ) -> Volume:
        """Give the load of the grid's error in one solve."""

    def misfit(self, slabs: Slabs, start: Volume) -> Volume:
        """Give what the initial values add to that in the first solve."""


@dataclass(frozen=True)
class State:
    """After `step` steps. `bound` is what the maximum principle allows the solution.

    With equal steps the errors are a step behind until the end, to share the solution's solves.
    """

    current: Volume
    previous: Volume
    bound: float
    errors: Volume | None = None
    previous_errors: Volume | None = None
    fluxes: Array | None = None  # (d, 2, 1), at the steps that are written
    forcing: Forcing | None = None
    traces: Array | None = None
    _: KW_ONLY
    step: int
    time: float
    written: bool
    earlier: int  # the snapshots before it

    @property
    def block(self) -> Block:
        return Block(range(1), self.current, self.fluxes)


Kind = TypeVar("Kind", bound=State)


class Steps(ABC, Generic[Kind]):
    """What equal and automatic steps share, and what `march` asks of them. Methods are collective.

    Progress is counted in `ticks`, under a `label`.
    """

    label: str
    ticks: int

    def __init__(self, problem: Problem, inverse: Inverse, errors: Errors | None = None) -> None:
        assert problem.time is not None
        self.problem, self._settings, self.errors = problem, problem.time, errors
        self.inverse, slabs, steps = inverse, inverse.slabs, problem.time.steps
        self._team = slabs.chain.team
        # The type of the snapshots must be known before the first is written.
        self._dtype = slabs.dtype
        for step in np.linspace(1, steps, 7 if problem.varies_in_time else 1):
            self._sample(problem.time.end * (round(step) / steps))
            arrays = (a for i, data in self._data.items() for a in data.arrays + self._drifts[i])
            self._dtype = np.result_type(self._dtype, slabs.type_of(arrays))
        self.growth = self._team.max(max([0.0, *(s.growth_rate() for s in slabs.singles.values())]))

    @abstractmethod
    def start(self) -> Kind: ...

    @abstractmethod
    def advance(self, state: Kind) -> Kind: ...

    @abstractmethod
    def ticks_done(self, state: Kind) -> int: ...

    @abstractmethod
    def saved_in(self, checkpoint: Checkpoint) -> SavedSteps: ...

    @abstractmethod
    def packed(self, state: Kind) -> Saved:
        """What a checkpoint keeps of a state, beside its bound and its fluxes."""

    @abstractmethod
    def unpacked(self, step: int, saved: Saved) -> Kind: ...

    @abstractmethod
    def describe(self, state: Kind) -> str:
        """Say how far a state has come."""

    def conclude(self, state: Kind) -> None:  # noqa: B027
        """Judge the last state. May raise StartAgain."""

    @property
    def _slabs(self) -> Slabs:
        return self.inverse.slabs

    def _initial(self) -> tuple[Volume, float]:
        """The values, and the largest of them."""
        initial = self._slabs.each(lambda single: single.initial(self._settings.initial))
        dtype = np.result_type(self._dtype, self._slabs.type_of(initial.values()))
        initial = {i: values.astype(dtype) for i, values in initial.items()}
        # A plain mean of the two sides of an interface would lose heat, if they hold unlike shares.
        initial = initial if self._slabs.medium.capacity_varies else self._slabs.blended(initial)
        return initial, self._slabs.largest(initial, 1).item()

    def _loads(self, history: Volume, convected: Volume, time: float) -> dict[int, Data]:
        if self.problem.varies_in_time:
            self._sample(time)
        return self._with_history(self._data, history, convected)

    def _with_history(
        self, data: dict[int, Data], history: Volume, convected: Volume
    ) -> dict[int, Data]:
        slabs, schemes = self._slabs, {i: one.scheme for i, one in self._slabs.singles.items()}
        stored = {i: one.stored(history[i], slabs.medium.mass) for i, one in schemes.items()}
        data = {i: own._replace(source=own.source + stored[i]) for i, own in data.items()}
        if self.problem.equation.convection is not None:
            ends = slabs.across({i: one.outer_values(convected[i]) for i, one in schemes.items()})
            for i, one in schemes.items():
                carried = one.convection(self._drifts[i], convected[i], ends[i])
                data[i] = data[i]._replace(source=data[i].source - carried)
        return data

    def _sample(self, time: float) -> None:
        self._data = self._slabs.each(lambda single: single.data(self.problem, time))
        self._drifts = self._slabs.each(lambda single: single.drift(time))

    def _check_growth(self, state: State, new: Volume, time: float, length: float) -> float:
        """The bound a step later. Raises SolveError if the solution has left it far behind."""
        survey = self._slabs.survey
        extremes = [single.extremes(self._data[i]) for i, single in self._slabs.singles.items()]
        imposed, rate = self._team.max(np.max([(0.0, 0.0), *extremes], axis=0)).tolist()
        damping = max(1 - max(self.growth, 0) * length, 1e-3)
        bound = (max(state.bound, imposed) + rate * length) / damping
        largest = self._slabs.largest(new, 1).item()
        # The maximum principle does not hold for complex coefficients.
        slack = LIMITS.blow_up ** (3 if survey.complex else 1)
        if not (largest <= 1e150 and (largest == 0 or largest <= slack * bound)):
            raise SolveError(
                f"the solution blew up at t = {time:.6g}, reaching {largest:.1e}. {self._advice()}"
            )
        return bound

    def _advice(self) -> str:
        return "Check the signs of the reaction and the Robin conditions"


class Stepper(Steps[State]):
    """Equal steps."""

    label = "steps"

    def __init__(self, problem: Problem, inverse: Inverse, errors: Errors | None = None) -> None:
        super().__init__(problem, inverse, errors)
        self.ticks = self.steps = self._settings.steps

    def time(self, step: float) -> float:
        return self._settings.end * (step / self.steps)

    def _place(self, step: int) -> dict[str, Any]:
        """The entries of a State that follow from its step."""
        every = self._settings.write_every or self.steps
        written, earlier = step == self.steps or step % every == 0, -(-step // every)
        return {"step": step, "time": self.time(step), "written": written, "earlier": earlier}

    def ticks_done(self, state: State) -> int:
        return state.step

    def describe(self, state: State) -> str:
        return f"step {state.step} of {self.steps}"

    def start(self) -> State:
        (initial, bound), zeros = self._initial(), None
        if self.errors:
            zeros = {
                i: np.zeros_like(u).repeat(self.errors.columns, -1) for i, u in initial.items()
            }
        return State(initial, initial, bound, zeros, zeros, **self._place(0))

    def advance(self, state: State) -> State:
        u, step, at = state.current, state.step + 1, float(state.step + 1)
        history, convected = self._extrapolated(u, state.previous)
        if starts := step == 1 and self._settings.scheme == "imex-bdf2":
            early = self._loads(u, u, self.time(2 / 3))
            history = convected = self.inverse.solve(Load(early, np.zeros(1, bool)))[0]
            at = 4 / 3
        data = self._loads(history, convected, self.time(at))
        solved, errors, traces = self._solve(data, state)
        new = {i: (history[i] + solved[i]) / 2 for i in u} if starts else solved
        place = self._place(step)
        fluxes = self._slabs.fluxes(solved, data) if place["written"] else None
        if starts and fluxes is not None:
            fluxes = (fluxes + self._slabs.fluxes(history, early)) / 2
        bound, forcing = self._check_growth(state, new, self.time(step), self.time(1)), None
        if self.errors and errors is not None:
            taken = Taken(step, state.previous, u, new, history, convected, solved, self.time(at))
            with self.inverse.run.timer("estimate"):
                forcing = self.errors.forcing(taken)
                if state.step and state.written:
                    self.errors.judge_snapshot(state.time, u, errors)
        state = State(new, u, bound, errors, state.errors, fluxes, forcing, traces, **place)
        if step == self.steps and forcing:
            with self.inverse.run.timer("estimate"):
                state = replace(state, errors=self._solve(None, state)[1])
        return state

    def _extrapolated(self, u: Volume, old: Volume) -> tuple[Volume, Volume]:
        """The history of the next step, and the state that it convects."""
        if self._settings.scheme == "imex-euler":
            return u, u
        return {i: (4 * u[i] - old[i]) / 3 for i in u}, {i: 2 * u[i] - old[i] for i in u}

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

    def _advice(self) -> str:
        rates = [
            float(
                np.abs(drift / self._slabs.singles[i].least_capacity).max()
                / np.diff(axis.nodes).min()
            )
            for i, drifts in self._drifts.items()
            for drift, axis in zip(drifts, self._slabs.singles[i].grid.axes)
        ]
        rate = self._team.max(max(rates, default=0.0))
        if rate == 0:
            return f"{super()._advice()}, and lower time.step"
        shorter = min(0.3 / rate, self.time(1) / 2)
        return (
            "Convection is explicit, which limits the step: lower time.step from "
            f"{self._settings.step:g} to {shorter:.2g} or less"
        )

    def saved_in(self, checkpoint: Checkpoint) -> SavedSteps:
        return SavedSteps(checkpoint, self.problem, self._slabs)

    def packed(self, state: State) -> Saved:
        volumes = {name: found for name in VOLUMES if (found := getattr(state, name)) is not None}
        return volumes, {}

    def unpacked(self, step: int, saved: Saved) -> State:
        arrays: dict[str, Any] = {name: saved[0].get(name) for name in VOLUMES}
        return State(bound=0.0, **arrays, **self._place(step))
