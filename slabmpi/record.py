"""Judging a run as it goes, and keeping the figures that were judged."""

from collections.abc import Callable, Iterable
from math import log10

import numpy as np

from slabmpi.arrays import Array
from slabmpi.assembly import Assembler, Assembly, singular_problem
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.survey import Survey, trailing_coefficients
from slabmpi.errors import SolveError
from slabmpi.interface.iteration import ROUNDING, Result
from slabmpi.interface.slabs import Slabs
from slabmpi.io import Solution
from slabmpi.io.report import counted
from slabmpi.problem import Problem
from slabmpi.run import Run

SINGULAR = 1e12  # a norm of S⁻¹ that leaves no digit to be trusted
UNRESOLVED = 1e-3  # trailing coefficients, relative to the solution
ROUGH = 1e-2  # the same, of the diffusion in a cell


class Record:
    """Its checks warn or raise SolveError, on all ranks alike. All methods are collective."""

    def __init__(self, run: Run, assembler: Assembler) -> None:
        self._run, self.assembler = run, assembler
        self.survey, self._roughness = Survey(), 0.0
        self.assembly: Assembly | None = None
        self._rewind: Callable[[], None] | None = None
        self._start(assembler.plan.problem)

    def _start(self, problem: Problem) -> None:
        self.problem = problem
        self._spent = 0  # iterations of all attempts at the present right-hand sides
        self.iterations = 0
        self.residual: float | None = None
        self.history = [1.0]
        self.true_residual: float | None = None
        self.discretization_error: float | None = None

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
        singles = slabs.singles.values()
        self._roughness, place = self._worst_cell(
            (one.grid, one.scheme.roughness) for one in singles
        )
        if self._roughness > ROUGH:
            run.warn(
                f"the diffusion (or the map) jumps or varies too fast inside the cell at {place}, "
                "which can make the whole solution wrong: put jumps on cell edges, refine the "
                'grid, or use discretization.method = "fd"'
            )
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

    def check_solution(self, solution: Solution) -> None:
        run, problem = self._run, self.problem
        if Grid.of(problem).spectral:
            self.discretization_error = self._estimate_error(solution)
        if (self.true_residual or 0) > 2 * problem.solver.tolerance:
            run.warn(
                f"with solver.refine = false, the answer to the compressed system leaves a "
                f"residual of {self.true_residual:.1e} in the true one"
            )
        for option in run.team.broadcast(run.engine.unused_options()):
            run.warn(f"nothing used the PETSc option {option}; check its spelling")

    def _estimate_error(self, solution: Solution) -> float:
        """The largest trailing Chebyshev coefficient, relative to the solution's largest value."""
        grid = Grid.of(self.problem).part(solution.cells)
        sizes = self._run.team.max([np.abs(values).max() for values in solution.values])
        worst, place = self._worst_cell(
            (grid, trailing_coefficients(grid, values) / size)
            for values, size in zip(solution.values, sizes)
            if solution.cells and size
        )
        if worst > UNRESOLVED:
            self._run.warn(
                f"the solution is unresolved near {place}, where the relative error may be "
                f"{worst:.0e}: raise discretization.order or discretization.cells"
            )
        return max(worst, self._roughness if self._roughness > ROUGH else 0)

    def _worst_cell(self, parts: Iterable[tuple[Grid, Array]]) -> tuple[float, str]:
        """The largest of any rank's values by cell, and the place of that cell."""
        worst, centre = 0.0, [low for low, _ in self.problem.domain.bounds]
        for grid, values in parts:
            if values.max() > worst:
                cell = np.unravel_index(np.broadcast_to(values, grid.cells).argmax(), grid.cells)
                worst = float(values.max())
                centre = [axis.cell_nodes[i].mean() for axis, i in zip(grid.axes, cell)]
        worst, centre = max(self._run.team.gather((worst, centre)))
        return worst, self.problem.domain.points([np.array([x]) for x in centre]).describe(0)
