"""The method from top to bottom.

Set-up (the paper's Algorithm 2, in rows.py): cut the domain into slabs, factorize each double
slab, and sample and compress its transfer blocks. A solve: reduce the data to a load f̂ on the
interfaces, solve S u = f̂, and fill in the volume from the traces u.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from slabmpi.arrays import Array
from slabmpi.assembly import Assembler, Assembly
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import InputError, SlabError, SolveError
from slabmpi.interface import shift
from slabmpi.interface.iteration import ROUNDING
from slabmpi.interface.operators import TooRough
from slabmpi.interface.right_hand_sides import RightHandSides
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume
from slabmpi.io import Solution, SolutionWriter
from slabmpi.io.aside import FilePath
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.saved_steps import SavedSteps
from slabmpi.planning.sizes import COLUMNS_AT_ONCE
from slabmpi.problem import Problem
from slabmpi.record import Record
from slabmpi.reporting import report
from slabmpi.run import Run
from slabmpi.timestep import Stepper, march


class Solver:
    """Sets a problem up once, to solve it for any number of sources and boundary values.

    All ranks of `comm` (by default, of the job) make it and call `solve`, with the same arguments.
    Finished work is kept in the folder `checkpoint`, and taken from there.
    """

    def __init__(
        self,
        problem: Problem,
        comm: Any = None,
        *,
        checkpoint: FilePath | None = None,
        progress: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"a Solver needs a Problem, such as slabmpi.load gives, not {problem!r}"
            )
        self.problem = problem
        self._run = Run(comm, progress, stoppable=checkpoint is not None)
        self._open = True
        try:
            with self._run.working():
                self._checkpoint = (
                    None if checkpoint is None else Checkpoint(checkpoint, problem, self._run.team)
                )
                self._assembler = Assembler(self._run, problem, self._checkpoint)
                self._record = Record(self._run, self._assembler)
                with self._reporting_failure():
                    self._set_up()
        except BaseException:
            self.close()
            raise

    def solve(
        self, source: Any = None, boundary: Any = None, *, output: FilePath | None = None
    ) -> Solution:
        """The solution; at the end time, if the problem has one. `output` is a file to write.

        `source` and `boundary` replace the problem's source and boundary values.
        """
        if not self._open:
            raise SlabError("this solver is closed")
        problem, run = self.problem, self._run
        with run.working(), self._reporting_failure(), ExitStack() as files:
            if source is not None or boundary is not None:
                problem = problem.with_data(source, boundary)
            self._record.begin(problem)
            writer = None
            if output is not None:
                writer = files.enter_context(SolutionWriter(output, problem, run.team))
            for volumes, time in self._march(problem) if problem.time else self._steady(problem):
                with run.timer("reconstruct"):
                    cells, values = self._assembly.slabs.join(volumes, problem.count)
                solution = Solution(problem, cells, values, run.team, time)
                if writer:
                    with run.timer("write"):
                        writer.append(solution)
            del volumes
            with run.timer("write"):
                files.close()
            self._record.check_solution(solution)
            solution.report = report(run, self._record, solution)
        return solution

    def close(self) -> None:
        """Free the factors and the blocks. Solutions stay usable."""
        self._open = False
        for name in ("_assembly", "_assembler", "_prepared", "_record"):
            vars(self).pop(name, None)
        self._run.stop.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _set_up(self) -> None:
        problem = self.problem
        slabs = self._assembler.discretize()
        self._record.check_input(slabs)
        # The problem's own data come first: a mistake in them then costs no set-up, and factors
        # that are dropped reduce them on the way.
        self._prepared = None if problem.time else self._right_hand_sides(slabs, problem, 0)
        visit = self._prepared.sweep.reduce if self._prepared and not slabs.keep else None

        # Factorize, sample and compress, slab by slab; then build the coarse space.
        self._adopt(self._assembler.assemble(slabs, visit))
        if self._assembly.slabs.shift:
            shift.check_contraction(self._assembly.slabs, self._solve_again)

    def _solve(self, sides: RightHandSides, guess: Array | None) -> tuple[Volume, Array]:
        """The method itself, for one block of right-hand sides: the solutions, and their traces."""
        timer, sweep = self._run.timer, sides.sweep
        try:
            with timer("solve"):
                # f̂: a solve on each double slab, with zero on its faces.
                load = sweep.reduced_load()
                # S u = f̂, judged by the true residual.
                interfaces = self._assembly.interfaces
                result = interfaces.solve(load, guess, sweep.residual, sweep.scales())
            if result.failure == ROUNDING and sides.slabs.partition.patch > 1:
                raise TooRough(result.iterations)
        except TooRough as failure:
            self._record.count(failure.iterations)
            sides.slabs.release()
            self._adopt(self._assembler.carefully())
            return self._solve(self._columns(self._assembly.slabs, sides.data, sides.count), None)
        self._record.check_result(result)
        # The solves that gave the last residual gave the volume too.
        with timer("reconstruct"):
            return sides.volume(self._run.warn), result.traces

    def _solve_unshifted(self, sides: RightHandSides, guess: Array | None) -> tuple[Volume, Array]:
        """The same for the problem itself, if a resonant cell made us shift the operator."""
        self._record.begin_columns()
        found = self._solve(sides, guess)
        if sides.slabs.shift:
            return shift.correct(sides.slabs, sides.data, sides.count, found, self._solve_again)
        return found

    def _solve_again(
        self, data: dict[int, Data], count: int, guess: Array | None
    ) -> tuple[Volume, Array]:
        return self._solve(self._columns(self._assembly.slabs, data, count), guess)

    def _steady(self, problem: Problem) -> Iterator[tuple[list[Volume], None]]:
        volumes = []
        for first in range(0, problem.count, COLUMNS_AT_ONCE):
            slabs, sides, self._prepared = self._assembly.slabs, self._prepared, None
            if not (sides and sides.slabs is slabs and problem is self.problem):
                sides = self._right_hand_sides(slabs, problem, first)
            volumes.append(self._solve_unshifted(sides, None)[0])
        del sides
        yield volumes, None

    def _march(self, problem: Problem) -> Iterator[tuple[list[Volume], float]]:
        def solve(data: dict[int, Data], guess: Array | None) -> tuple[Volume, Array]:
            return self._solve_unshifted(self._columns(self._assembly.slabs, data, 1), guess)

        slabs = self._assembly.slabs
        stepper = Stepper(problem, slabs, solve)
        saved = SavedSteps(self._checkpoint, problem, slabs) if self._checkpoint else None
        for state in march(stepper, saved, self._run, self._record):
            self._record.check_checkpoint()
            yield [state.current], stepper.time(state.step)

    def _adopt(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._record.check_assembly(assembly)

    def _right_hand_sides(self, slabs: Slabs, problem: Problem, first: int) -> RightHandSides:
        columns = slice(first, min(first + COLUMNS_AT_ONCE, problem.count))
        with self._run.team.together(local=True), self._run.timer("discretize"):
            data = {i: single.data(problem, 0.0, columns) for i, single in slabs.singles.items()}
        return self._columns(slabs, data, columns.stop - first)

    def _columns(self, slabs: Slabs, data: dict[int, Data], count: int) -> RightHandSides:
        return RightHandSides(
            slabs, data, count, self._assembler.plan.strategy.size, self._run.pause
        )

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            error.report = report(self._run, self._record, None) | {"failure": str(error)}
            raise
