"""A problem's operator, set up once to solve for any data.

Set-up is the paper's Algorithm 2, in rows.py. A solve reduces the data to a load f̂ on the
interfaces, solves S u = f̂, and fills in the volume from the traces u.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.assembly import Assembler, Assembly
from slabmpi.discretization.single_slab import Data
from slabmpi.interface import shift
from slabmpi.interface.iteration import ROUNDING
from slabmpi.interface.operators import TooRough
from slabmpi.interface.right_hand_sides import RightHandSides
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume
from slabmpi.io import Solution
from slabmpi.planning.sizes import COLUMNS_AT_ONCE
from slabmpi.problem import Problem
from slabmpi.record import Record
from slabmpi.run import Run


class Block(NamedTuple):
    """The solutions for some of a problem's right-hand sides."""

    columns: range
    volume: Volume
    fluxes: Array | None  # (d, 2, columns), if the scheme conserves them

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """With the columns of all, counted anew."""
        volume = {
            i: np.concatenate([one.volume[i] for one in blocks], -1) for i in blocks[0].volume
        }
        return cls(range(sum(len(one.columns) for one in blocks)), volume, _fluxes(blocks))


def _fluxes(blocks: Sequence[Block]) -> Array | None:
    found = [block.fluxes for block in blocks if block.fluxes is not None]
    return np.concatenate(found, -1) if found else None


class Factorization:
    """`record` judges the set-up and the solves. All methods are collective."""

    def __init__(self, run: Run, assembler: Assembler, record: Record) -> None:
        self._run, self.assembler, self.record = run, assembler, record
        self.problem, self.timer = (problem := record.problem), run.timer
        slabs = assembler.discretize()
        record.check_input(slabs)
        # The problem's own data come first: a mistake in them then costs no set-up, and factors
        # that are dropped reduce them on the way.
        self._prepared = None if problem.time else self._right_hand_sides(slabs, problem, 0)
        visit = self._prepared.sweep.reduce if self._prepared and not slabs.keep else None

        # Factorize, sample and compress, slab by slab; then build the coarse space.
        self._adopt(assembler.assemble(slabs, visit))
        if self.slabs.shift:
            shift.check_contraction(self.slabs, self._solve_again)

    @property
    def slabs(self) -> Slabs:
        return self.assembly.slabs

    def blocks(self, problem: Problem) -> Iterator[Block]:
        """The solutions of a steady problem with this operator, a few at a time."""
        for first in range(0, problem.count, COLUMNS_AT_ONCE):
            sides, self._prepared = self._prepared, None
            if not (sides and sides.slabs is self.slabs and problem is self.problem):
                sides = self._right_hand_sides(self.slabs, problem, first)
            data, count = sides.data, sides.count
            volume = self._solve_unshifted(sides, None)[0]
            del sides
            yield Block(range(first, first + count), volume, self.slabs.fluxes(volume, data))

    def solution(
        self, problem: Problem, blocks: Sequence[Block], time: float | None = None
    ) -> Solution:
        """That of a problem, from all its blocks."""
        with self.timer("reconstruct"):
            cells, values = self.slabs.join([block.volume for block in blocks], problem.count)
        return Solution(problem, cells, values, self._run.team, time, _fluxes(blocks))

    def solve(
        self, data: dict[int, Data], rough: Array, guess: Array | None
    ) -> tuple[Volume, Array]:
        """The solutions and their traces. `rough` (columns,) marks the estimates of errors."""
        return self._solve_unshifted(self._columns(data, len(rough), rough), guess)

    def _solve(self, sides: RightHandSides, guess: Array | None) -> tuple[Volume, Array]:
        """The method itself, for one block of right-hand sides."""
        timer, sweep = self._run.timer, sides.sweep
        try:
            with timer("solve"):
                # f̂: a solve on each double slab, with zero on its faces.
                load = sweep.reduced_load()
                # S u = f̂, judged by the true residual.
                interfaces = self.assembly.interfaces
                result = interfaces.solve(load, guess, sweep.residual, sweep.scales(), sides.slack)
            if result.failure == ROUNDING and sides.slabs.partition.patch > 1:
                raise TooRough(result.iterations)
        except TooRough as failure:
            self.record.count(failure.iterations)
            sides.slabs.release()
            self._adopt(self.assembler.carefully())
            return self._solve(self._columns(sides.data, sides.count, sides.rough), None)
        if not sides.rough.all():
            self.record.check_result(result)
        # The solves that gave the last residual gave the volume too.
        with timer("reconstruct"):
            return sides.volume(self._run.warn), result.traces

    def _solve_unshifted(self, sides: RightHandSides, guess: Array | None) -> tuple[Volume, Array]:
        """The same for the problem itself, if a resonant cell made us shift the operator."""
        self.record.begin_columns()
        found = self._solve(sides, guess)
        if sides.slabs.shift and not sides.rough.all():
            return shift.correct(sides.slabs, sides.data, sides.count, found, self._solve_again)
        return found

    def _solve_again(
        self, data: dict[int, Data], count: int, guess: Array | None
    ) -> tuple[Volume, Array]:
        return self._solve(self._columns(data, count), guess)

    def _adopt(self, assembly: Assembly) -> None:
        self.assembly = assembly
        self.record.check_assembly(assembly)

    def _right_hand_sides(self, slabs: Slabs, problem: Problem, first: int) -> RightHandSides:
        columns = slice(first, min(first + COLUMNS_AT_ONCE, problem.count))
        with self._run.team.together(local=True), self._run.timer("discretize"):
            data = {i: single.data(problem, 0.0, columns) for i, single in slabs.singles.items()}
        return self._columns(data, columns.stop - first, slabs=slabs)

    def _columns(
        self,
        data: dict[int, Data],
        count: int,
        rough: Array | None = None,
        slabs: Slabs | None = None,
    ) -> RightHandSides:
        rough = np.zeros(count, bool) if rough is None else rough
        return RightHandSides(
            slabs or self.slabs, data, rough, self.assembler.plan.strategy.size, self._run.pause
        )
