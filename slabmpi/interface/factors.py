"""The factors of one rank's double slabs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.open_slab import OpenSlab
from slabmpi.discretization.scheme import Growth, Keep
from slabmpi.errors import SolveError
from slabmpi.interface.slabs import Slabs, wanted_of_cells
from slabmpi.linalg.matrix import StoredMatrix
from slabmpi.linalg.slab_solver import Sides
from slabmpi.linalg.threads import may_use_threads
from slabmpi.policy import rules
from slabmpi.policy.findings import Cause, Defect, Diagnosis
from slabmpi.policy.strategy import Strategy


class LocalFactors:
    """Double slabs must be asked for in order, unless they are kept. Nothing is collective
    unless it says so."""

    def __init__(self, slabs: Slabs, strategy: Strategy) -> None:
        self._slabs, self._strategy, self.keep = slabs, strategy, strategy.keep
        self.at_once, self._lock = strategy.at_once, threading.Lock()
        # Stored blocks spare dropped factors their first making, unless its checks may fail anew.
        self.are_needed = self.keep or strategy != strategy.in_full_precision()
        self.alive: dict[int, DoubleSlab] = {}
        self.gains: dict[int, float] = {}  # by double slab, if there are waves
        self._most_bytes = 0
        self._error = self._rounding = 0.0  # the largest so far
        self._growth = Growth()
        self._matrices: dict[int, StoredMatrix] = {}  # by single slab

    def discretize_ahead(self) -> Defect | None:
        """If threads are to share the double slabs, first let them share the cells of each."""
        ahead = self._slabs.chain.owned if may_use_threads(self.at_once) else ()
        found = (self._discretize(double) for double in ahead if not self._slabs.run.stop)
        return next((one for one in found if isinstance(one, Defect)), None)

    def _discretize(self, double: int) -> list[StoredMatrix] | Defect:
        slabs, partition = self._slabs, self._slabs.partition
        try:
            with slabs.run.timer("discretize"):
                matrices = list(map(self._matrix, partition.singles(double)))
        except np.linalg.LinAlgError:  # in a merge; a singular cell shows in its growth instead
            return Defect(Cause.INSUFFICIENT_PRECISION, partition.width(double), np.inf)
        growths = (slabs.singles[i].scheme.growth for i in partition.singles(double))
        self._growth = Growth(*map(max, self._growth, *growths))
        return rules.judge_growth(self._growth, slabs.survey, slabs.settings.tolerance) or matrices

    def factorize(self, double: int) -> Defect | None:
        slabs, strategy, partition = self._slabs, self._strategy, self._slabs.partition
        singles = [slabs.singles[i] for i in partition.singles(double)]
        sides, width = partition.sides(double), partition.width(double)
        with self._lock:
            if isinstance(matrices := self._discretize(double), Defect):
                return matrices
        with slabs.run.timer("factor"):
            box, single = slabs.box(double), strategy.single_precision
            try:
                slab = (OpenSlab if partition.open else DoubleSlab)(
                    singles, matrices, box, sides, single, strategy.differences
                )
            except np.linalg.LinAlgError:
                cause = Cause.INSUFFICIENT_PRECISION if single else Cause.RESONANT_SLAB
                return Defect(cause, width, np.inf)
            if slabs.survey.indefinite and not partition.open and double not in self.gains:
                self.gains[double] = slab.gain()
        with self._lock:
            self.alive[double] = slab
            self._error = max(self._error, slab.solver.error)
            self._rounding = max(self._rounding, slab.solver.rounding)
            self._most_bytes = self.most_bytes
        return rules.judge_gain(self.gains.get(double, 0), width, slabs.survey) if sides else None

    @property
    def most_bytes(self) -> int:
        """That were alive at once."""
        held = sum(one.solver.nbytes for one in self.alive.values())
        held += sum(one.nbytes for one in self._matrices.values())
        return max(self._most_bytes, held + sum(one.nbytes for one in self._slabs.singles.values()))

    def _matrix(self, index: int) -> StoredMatrix:
        if index not in self._matrices:
            slabs = self._slabs
            wanted = wanted_of_cells(slabs.problem, slabs.survey, slabs.shift)
            self._matrices[index] = slabs.singles[index].matrix(slabs.work_type, wanted)
        return self._matrices[index]

    @contextmanager
    def of(self, double: int) -> Iterator[DoubleSlab]:
        """Lend a factorized double slab that `factorize` has passed before, in this run or in the
        one that stored its blocks. Unless `keep`, it is freed afterwards."""
        if double not in self.alive and self.factorize(double):
            raise SolveError("a slab that was sound before is not now; delete any checkpoint")
        yield self.alive[double]
        if not self.keep:
            self.alive.pop(double).release()
            indices = self._slabs.partition.singles(double)
            for index in indices if double == self._slabs.chain.owned[-1] else indices[:1]:
                self._slabs.singles[index].release()
                self._matrices.pop(index, None)

    def diagnosis(self) -> Diagnosis:
        """Collective."""
        slabs, team = self._slabs, self._slabs.run.team
        gain = min((self.gains.get(j, 0.0) for j in slabs.chain.owned), default=np.inf)
        error, rounding, _, merges = team.max([self._error, self._rounding, *self._growth]).tolist()
        return Diagnosis(slabs.survey, error, rounding, merges, -team.max(-gain))

    def worst_single(self) -> tuple[float, int]:
        """Find the gain and the width of this rank's single slab that is nearest to a resonance.

        A resonant one makes S singular: two double slabs can agree on its faces, yet not inside.
        """
        slabs, worst = self._slabs, (0.0, 0)
        if not self.keep:
            self.release()
        for index in filter(slabs.partition.inner, slabs.kept):
            single = slabs.singles[index]
            box = slabs.partition.single_box(index, slabs.problem, slabs.medium.mixed)
            try:
                with slabs.run.timer("factor"):
                    matrix = self._matrices.get(index) or single.matrix(slabs.dtype, Keep.NOTHING)
                    gain = DoubleSlab([single], [matrix], box, (), False, False).gain()
            except np.linalg.LinAlgError:
                gain = np.inf
            worst = max(worst, (gain, single.grid.cells[0]))
        return worst

    def release(self) -> None:
        """Free all factors now, whoever still holds this object."""
        self._most_bytes = self.most_bytes
        while self.alive:
            self.alive.popitem()[1].release()
        for single in self._slabs.singles.values():
            single.release()
        self._matrices = {}


class TransposedRow(NamedTuple):
    """An open slab's block row for the transposed matrix, which is always matrix-free."""

    factors: LocalFactors
    double: int

    def transfer(self, sides: Sides, traces: Array) -> Array:
        with self.factors.of(self.double) as slab:
            shapes = [
                (one.scheme.lattice.size, one.scheme.lattice.stencil.block) for one in slab.singles
            ]
            zeros = [np.zeros((*shape, traces.shape[1]), traces.dtype) for shape in shapes]
            given = dict(zip(sides, np.split(traces, len(sides))))
            incoming = [given.get(side, 0 * given[sides[0]]) for side in slab.sides]
            return slab.solve(slab.start(zeros), zeros, incoming, 0.0, transposed=True)
