"""Judging a run as it goes, and keeping the figures that were judged."""

from collections.abc import Callable
from math import log10

import numpy as np

from slabmpi.arrays import Array
from slabmpi.assembly import Assembler, Assembly, singular_problem
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import layers_of
from slabmpi.discretization.placement import check_points
from slabmpi.discretization.survey import Survey
from slabmpi.errors import SolveError
from slabmpi.interface.iteration import ROUNDING, Result
from slabmpi.interface.slabs import Slabs
from slabmpi.io.report import counted
from slabmpi.problem import Problem
from slabmpi.run import Run

SINGULAR = 1e12  # a norm of S⁻¹ that leaves no digit to be trusted


class Record:
    """Its checks warn or raise SolveError, on all ranks alike. All methods are collective."""

    def __init__(self, run: Run, assembler: Assembler) -> None:
        self._run, self.assembler = run, assembler
        self.survey = Survey()
        self.assembly: Assembly | None = None
        self._rewind: Callable[[], None] | None = None
        self._start(assembler.plan.problem)

    def _start(self, problem: Problem) -> None:
        self.problem = problem
        for warning in check_points(problem):
            self._run.warn(warning)
        self._spent = 0  # iterations of all attempts at the present right-hand sides
        self.iterations = 0
        self.residual: float | None = None
        self.history = [1.0]
        self.true_residual: float | None = None

    def begin(self, problem: Problem) -> None:
        """A new solve. Its report covers the set-up and this solve, and no earlier one."""
        self._rewind = self._rewind or self._run.mark()
        self._rewind()
        self._start(problem)

    def begin_columns(self) -> None:
        """A new block of right-hand sides, or a new time step."""
        self._spent = 0

    def count(self, iterations: int) -> None:
        self._spent += iterations

    @property
    def tally(self) -> Array:
        """The worst figures so far, which a checkpoint carries over to the run that resumes."""
        return np.array([self.iterations, self.residual or 0.0, self.true_residual or 0.0])

    @tally.setter
    def tally(self, figures: Array) -> None:
        iterations, self.residual, self.true_residual = figures.tolist()
        self.iterations = int(iterations)

    def check_input(self, slabs: Slabs) -> None:
        run, problem = self._run, self.problem
        self.survey = slabs.survey
        with run.team.together(local=True), run.timer("discretize"):
            for field in problem.equation.exact or ():
                for index in slabs.kept:
                    slabs.singles[index].nodal(field, problem.time.end if problem.time else 0.0)
        for warning in slabs.survey.warnings(Grid.of(problem)):
            run.warn(warning)
        for warning in layers_of(problem).warnings:
            run.warn(warning)
        if run.engine.name == "scipy":
            run.progress.say("PETSc does not import: solving on one process with SciPy")

    def check_assembly(self, assembly: Assembly) -> None:
        run, slabs, self.assembly = self._run, assembly.slabs, assembly
        self.check_checkpoint()
        if (idle := run.team.size - slabs.chain.busy) > 0:
            run.warn(
                f"{idle} of the {run.team.size} ranks {'is' if idle == 1 else 'are'} idle: "
                f"{counted(slabs.partition.slabs, 'slab')} can occupy only {slabs.chain.busy}. "
                "Raise discretization.slabs, or use fewer ranks"
            )
        amplification, rounding = assembly.interfaces.amplification, run.team.max(slabs.rounding)
        if amplification > SINGULAR or not rounding < 1e-2:
            raise singular_problem(slabs)
        if assembly.ill_conditioned or rounding > 1e-5:
            digits = log10(max(amplification, rounding / np.finfo(float).eps))
            cause = "close to a resonance" if slabs.survey.indefinite else "ill conditioned"
            run.warn(
                f"the problem is {cause}: about {digits:.0f} digits of its data and "
                "of the discretization's accuracy may be lost"
            )

    def check_checkpoint(self) -> None:
        if checkpoint := self.assembler.checkpoint:
            for names in self._run.team.gather(checkpoint.damaged):
                for name in names:
                    self._run.warn(f"'{checkpoint.folder / name}' was damaged, and is rebuilt")

    def check_result(self, result: Result) -> None:
        settings = self.problem.solver
        self.count(result.iterations)
        if self._spent >= self.iterations:
            self.iterations, self.history = self._spent, result.history
        self.residual = float(np.maximum(self.residual or 0.0, result.residual))
        self.true_residual = max(self.true_residual or 0.0, result.true_residual)
        if result.failure:
            raise SolveError(
                f"the solve did not converge: {result.failure}, at a residual of "
                f"{result.residual:.1e} after {counted(self.iterations, 'iteration')} "
                f"(solver.tolerance = {settings.tolerance:g}). {self._remedy(result)}"
            )
        if settings.refine and result.error_bound > 0.1:
            assert self.assembly is not None
            raise singular_problem(self.assembly.slabs)

    def _remedy(self, result: Result) -> str:
        settings, assembly = self.problem.solver, self.assembly
        assert assembly is not None
        if assembly.ill_conditioned and assembly.slabs.survey.indefinite:
            return "The wavenumber is near a resonance: change it, or raise solver.tolerance"
        if result.failure == ROUNDING:
            if not assembly.slabs.keep and isinstance(settings.rank, int):
                return 'The blocks are too inexact: raise solver.rank, or set it to "auto"'
            return "Rounding errors allow no better: raise solver.tolerance"
        remedies = ["raising solver.max_iterations", "fewer slabs"]
        if settings.method == "bicgstab":
            remedies.insert(0, 'solver.method = "gmres"')
        if settings.coarse != "auto":
            remedies.insert(0, 'solver.coarse = "auto"')
        return f"Try {', or '.join(remedies)}"

    def check_solution(self) -> None:
        run, problem = self._run, self.problem
        if (self.true_residual or 0) > 2 * problem.solver.tolerance:
            run.warn(
                f"with solver.refine = false, the answer to the compressed system leaves a "
                f"residual of {self.true_residual:.1e} in the true one"
            )
        for option in run.team.broadcast(run.engine.unused_options()):
            run.warn(f"nothing used the PETSc option {option}; check its spelling")
