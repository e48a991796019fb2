"""The solver as its user sees it: set up, solve, write, estimate the error, and report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from slabmpi.accuracy import advice
from slabmpi.accuracy.estimator import Estimate, Estimator
from slabmpi.assembly import Assembler
from slabmpi.errors import InputError, SlabError, SolveError
from slabmpi.factorization import Block, Factorization
from slabmpi.io import Solution, SolutionWriter, check_writable
from slabmpi.io.aside import FilePath
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.probes import check_probes_file, write_probes
from slabmpi.io.saved_steps import SavedSteps
from slabmpi.io.solution import Digest
from slabmpi.problem import Problem
from slabmpi.record import Record
from slabmpi.reporting import report
from slabmpi.run import Run
from slabmpi.timestep import Stepper, march


class Solver:
    """Sets a problem up once, to solve it for any number of sources and boundary values.

    All ranks of `comm` (by default, of the job) make it and call `solve`, with the same arguments.
    Finished work is kept in the folder `checkpoint`, and taken from there. Without `volume`,
    solutions keep only their probes and fluxes, and the memory does not grow with the sources.
    """

    def __init__(
        self,
        problem: Problem,
        comm: Any = None,
        *,
        checkpoint: FilePath | None = None,
        progress: bool = False,
        volume: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"a Solver needs a Problem, such as slabmpi.load gives, not {problem!r}"
            )
        self.problem, self._keeps_volume = problem, volume
        self._run = run = Run(comm, progress, stoppable=checkpoint is not None)
        self._open = True
        try:
            with run.working():
                self._checkpoint = None
                if checkpoint is not None:
                    self._checkpoint = Checkpoint(checkpoint, problem, run.team)
                    self.problem = self._checkpoint.problem
                assembler = Assembler(run, self.problem, self._checkpoint, volume=volume)
                self._record = Record(run, assembler)
                with self._reporting_failure():
                    self._factorization = Factorization(run, assembler, self._record)
                    self._estimator = Estimator(run, self._factorization)
        except BaseException:
            self.close()
            raise

    def solve(
        self,
        source: Any = None,
        boundary: Any = None,
        *,
        output: FilePath | None = None,
        probes: FilePath | None = None,
        verify: bool = False,
    ) -> Solution:
        """The solution; at the end time, if the problem has one.

        `source` and `boundary` replace the problem's source and boundary values. `output` and
        `probes` are files to write. `verify` solves once more, on a finer discretization.
        """
        if not self._open:
            raise SlabError("this solver is closed")
        if output is not None and not self._keeps_volume:
            raise InputError("a solution file needs the volume: make the Solver with volume=True")
        problem, run = self.problem, self._run
        with run.working(), self._reporting_failure(), ExitStack() as files:
            if source is not None or boundary is not None:
                problem = problem.with_data(source, boundary)
            self._record.begin(problem)
            if probes is not None:
                check_probes_file(probes, problem)
                check_writable(probes, run.team)
            writer = None
            if output is not None:
                writer = files.enter_context(SolutionWriter(output, problem, run.team))
            rows, times = [], []
            for solution in self._march(problem) if problem.time else [self._steady(problem)]:
                with run.timer("write"):
                    if writer:
                        writer.append(solution)
                    if probes is not None:
                        rows.append(np.atleast_2d(solution.probes))
                        times += [] if solution.time is None else [solution.time]
            with run.timer("write"):
                files.close()
                with run.team.together(local=True):
                    if probes is not None and run.team.rank == 0:
                        write_probes(probes, problem, np.concatenate(rows), times)
            self._record.check_solution()
            estimate = self._estimate(problem, verify)
            solution.report = report(run, self._record, solution, estimate)
        return solution

    def close(self) -> None:
        """Free the factors and the blocks. Solutions stay usable."""
        self._open = False
        for name in ("_factorization", "_estimator", "_record", "_last"):
            vars(self).pop(name, None)
        self._run.stop.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _steady(self, problem: Problem) -> Solution:
        blocks, digest = [], Digest(problem, self._run.team)
        for block in self._factorization.blocks(problem):
            self._run.progress.count("sources", block.columns.stop, problem.count)
            self._estimator.watch(block, problem.count)
            if self._keeps_volume:
                blocks.append(block)
            else:
                digest.add(self._factorization.solution(problem.selected(block.columns), [block]))
        return self._factorization.solution(problem, blocks) if self._keeps_volume else digest

    def _march(self, problem: Problem) -> Iterator[Solution]:
        errors, slabs = self._estimator.time_errors(problem), self._factorization.slabs
        stepper = Stepper(problem, self._factorization, errors)
        saved = SavedSteps(self._checkpoint, problem, slabs) if self._checkpoint else None
        for state in march(stepper, saved, self._run, self._record):
            self._record.check_checkpoint()
            self._last = state, errors, stepper.growth
            block = Block(range(1), state.current, state.fluxes)
            yield self._factorization.solution(problem, [block], stepper.time(state.step))

    def _estimate(self, problem: Problem, verify: bool) -> Estimate:
        growth = 0.0
        if problem.time:
            state, errors, growth = vars(self).pop("_last")
            estimate = self._estimator.of_transient(problem, state, errors, verify)
        else:
            estimate = self._estimator.of_steady(problem, verify)
        for warning in advice.warnings(problem, estimate, self._record.survey, growth):
            self._run.warn(warning)
        return estimate

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            error.report = report(self._run, self._record) | {"failure": str(error)}
            raise
