"""The errors of a solution in time, which are stepped along with it as further right-hand sides.

The first column is the error of the steps. Its source is the scheme's truncation error, from
differences of the solution, and whatever the data do between two steps. The second, if there is
one, is the error of the grid, and its source is the residual. Both run one step behind.
Automatic steps find the first themselves, and take only the residual from here.
"""

import numpy as np

from slabmpi.accuracy.defects import residuals
from slabmpi.accuracy.norms import Norms
from slabmpi.arrays import Array
from slabmpi.discretization.residual import WeakForm
from slabmpi.discretization.single_slab import Data
from slabmpi.integration import legendre
from slabmpi.integration.times import breaks_in_time
from slabmpi.interface.slabs import Slabs, Volume
from slabmpi.problem import Problem
from slabmpi.solving.timestep import Forcing, Taken

RESIDUALS, LONGEST_HOLD = 8, 8  # it is taken at least so often in a run, and every so many steps
NODES, MOST_PIECES = 3, 16  # of the rule for the data's mean over a step


class TimeErrors:
    """What drives them. `in_space` asks for the second column. Methods are collective."""

    def __init__(self, problem: Problem, slabs: Slabs, in_space: bool) -> None:
        assert problem.time is not None
        self._problem, self._settings, self._slabs = problem, problem.time, slabs
        self.columns = 1 + in_space
        self._length = problem.time.end / problem.time.steps
        self._hold = int(np.clip(problem.time.steps // RESIDUALS, 1, LONGEST_HOLD))
        self._bend: Volume | None = None  # the second difference in time
        self._residual: Volume | None = None
        self.snapshots: list[list[float]] = []  # error, size and time
        self._breaks = np.empty(0)
        if not problem.time.automatic:
            with slabs.chain.team.together():
                self._breaks = breaks_in_time(problem, self._length).all
        # The time of the most sudden change in the data, if the steps cannot follow it.
        inner = self._breaks[(self._breaks > 0) & (self._breaks < problem.time.end)]
        gaps = np.diff(inner, append=np.inf)
        self.missed_at = float(inner[gaps.argmin()]) if len(inner) else None

    def forcing(self, taken: Taken) -> Forcing:
        """That of the errors of a step."""
        history, convected = self._truncation(taken)
        data = self._between_steps(taken) or self._slabs.zero_data(1)
        if self.columns == 2:
            residual = self._grid_residual(taken)
            data = {
                i: one.map(_padded)._replace(residual=_padded(residual[i])[..., ::-1])
                for i, one in data.items()
            }
            history, convected = ({i: _padded(one[i]) for i in one} for one in (history, convected))
        return Forcing(history, convected, data)

    def judge_snapshot(self, time: float, values: Volume, errors: Volume) -> None:
        norms = Norms(self._slabs, values, 1)
        (error,) = norms.of_correction({i: both[..., :1] for i, both in errors.items()})
        self.snapshots.append([error, norms.size, time])

    def worst_snapshot(self, last: Norms) -> tuple[float, float]:
        """Its error from the steps, and its time. One counts less if it is small beside others."""
        largest = max([last.size, *(size for _, size, _ in self.snapshots)])
        return max([(0.0, 0.0), *((e * size / largest, t) for e, size, t in self.snapshots)])

    def _truncation(self, taken: Taken) -> tuple[Volume, Volume]:
        """What the exact solution has beyond a step's history, and beyond its convected part."""
        new, u, old, before = taken.new, taken.current, taken.previous, self._bend
        self._bend = bend = {i: new[i] - 2 * u[i] + old[i] for i in u}
        if self._settings.scheme == "imex-euler":
            # The first step's bend is known only after the second, unless there is no second.
            weight = {1: self._settings.steps == 1, 2: 2}.get(taken.step, 1) / 2
            return {i: -weight * bend[i] for i in u}, {i: new[i] - u[i] for i in u}
        if taken.step == 1:  # the mean of two Euler steps of two thirds
            early = taken.history
            short = {i: taken.solved[i] - 2 * early[i] + u[i] for i in u}
            self._bend = {i: 9 / 4 * short[i] for i in u}
            return {i: -7 / 8 * short[i] for i in u}, {i: 1.5 * (early[i] - u[i]) for i in u}
        return {i: -2 / 9 * (bend[i] - (before or bend)[i]) for i in u}, bend

    def _between_steps(self, taken: Taken) -> dict[int, Data] | None:
        """Where the data break within a step: their mean, less that of their two samples."""
        low, high = (taken.step - 1) * self._length, taken.step * self._length
        margin = 1e-9 * self._length
        inside = self._breaks[slice(*np.searchsorted(self._breaks, [low - margin, high + margin]))]
        if not len(inside):
            return None
        inside = inside[:: -(-len(inside) // MOST_PIECES)]
        inside = inside[(inside > low + margin) & (inside < high - margin)]
        edges = np.unique(np.r_[low, inside, high])
        fractions, shares = legendre.gauss(NODES)
        ends = self._settings.end * (np.array([taken.step - 1, taken.step]) / self._settings.steps)
        first, last = np.maximum(ends, margin).tolist()
        times = [first, last, *(edges[:-1, None] + np.diff(edges)[:, None] * fractions).flat]
        weights = [-0.5, -0.5, *np.outer(np.diff(edges) / self._length, shares).flat]
        found = {}
        with self._slabs.chain.team.together():
            for index, single in self._slabs.singles.items():
                total: list[Array] = []
                for time, weight in zip(times, weights):
                    data, drift = single.data(self._problem, time), single.drift(time)
                    if drift:
                        carried = single.scheme.convection(drift, taken.new[index], (None, None))
                        data = data._replace(source=data.source - carried)
                    parts = [weight * array for array in data.arrays]
                    total = list(map(np.add, total, parts)) if total else parts
                found[index] = Data(total[0], total[1:])
        return found

    def _grid_residual(self, taken: Taken) -> Volume:
        if self._residual is None or taken.step <= 2 or taken.step % self._hold == 0:
            volumes = taken.solved, taken.history, taken.convected
            self._residual = self.residual(self._slabs, *volumes, taken.time)
        if taken.step > 1:
            return self._residual
        misfit = self.misfit(self._slabs, taken.current)
        return {i: self._residual[i] + misfit[i] for i in misfit}

    def residual(
        self, slabs: Slabs, solved: Volume, history: Volume, convected: Volume, time: float
    ) -> Volume:
        solved, history, convected = map(slabs.blended, (solved, history, convected))

        def of(index: int, form: WeakForm) -> Array:
            steady = form.residuals(self._problem, u := solved[index], time)
            return steady + form.transient(u - history[index], convected[index], time)

        return residuals(slabs, of)

    def misfit(self, slabs: Slabs, start: Volume) -> Volume:
        initial, start = self._settings.initial, slabs.blended(start)
        found = residuals(slabs, lambda i, form: form.misfit(initial, start[i]))
        return {i: slabs.medium.mass * values for i, values in found.items()}


def _padded(array: Array) -> Array:
    """With a column of zeros after its own."""
    return np.concatenate([array, np.zeros_like(array)], axis=-1)
