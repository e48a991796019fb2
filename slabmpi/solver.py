"""The solver as its user sees it: plan, factorize, solve, estimate the error, and report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from slabmpi.accuracy import advice
from slabmpi.accuracy.estimator import Estimator
from slabmpi.accuracy.search import Refine, Search
from slabmpi.accuracy.staircase import check_holes
from slabmpi.discretization.placement import check_points, check_probes
from slabmpi.discretization.units import check_units
from slabmpi.errors import InputError, SlabError
from slabmpi.gradients.linearization import Linearization
from slabmpi.gradients.misfit import Misfit, jacobian
from slabmpi.gradients.parameter import Parameter, check_unchanged, stamps_of
from slabmpi.io.atomic import FilePath
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.outputs import writing
from slabmpi.parallel.agreement import found_others_at_work
from slabmpi.parallel.run import Run
from slabmpi.parallel.same_problem import check_same_problem
from slabmpi.planning.first_grid import agreed_first_grid
from slabmpi.problem import Problem
from slabmpi.solution.solution import Solution
from slabmpi.solving.blocks import solution_of, steady_solution
from slabmpi.solving.inverse import Inverse
from slabmpi.solving.march import march, stepper_for
from slabmpi.solving.report import report, reporting_failure

Value = TypeVar("Value")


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
        self._run = run = Run(comm, progress, stoppable=checkpoint is not None)
        self._keeps_volume = volume
        self._linear: Linearization | None = None  # by the last parameter that was asked for
        try:
            with run.working(), run.holding_warnings(bool(problem.discretization.free), True):
                given = {"checkpoint": _given(checkpoint), "volume": bool(volume)}
                check_same_problem(problem, run.team, **given)
                kept = None if checkpoint is None else Checkpoint(checkpoint, problem, run.team)
                problem = agreed_first_grid(kept.problem if kept else problem, run, volume)
                self._set_up(problem, kept)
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
        last: bool = False,
    ) -> Solution:
        """Give the solution; at the end time, if the problem has one.

        `source` and `boundary` replace the problem's source and boundary values. `output` and
        `probes` are files to write. `verify` solves once more, on a finer discretization.
        If it is the `last`, the factors make room for any second solve of the error estimate.
        """
        self._check_open()
        if output is not None and not self._keeps_volume:
            raise InputError("a solution file needs the volume: make the Solver with volume=True")
        problem, run = self.problem, self._run
        with self._working(), run.holding_warnings(bool(problem.discretization.free)):
            if source is not None or boundary is not None:
                with run.team.together():
                    problem = problem.with_data(source, boundary)
            files = {"output": _given(output), "probes": _given(probes)}
            check_same_problem(problem, run.team, verify=bool(verify), last=bool(last), **files)
            run.begin_solve()
            if boundary is not None:
                run.warn(*check_holes(problem, run.team))
            search = (
                Search(problem, self._keeps_volume) if problem.discretization.accuracy else None
            )
            while True:
                self._inverse.log.begin_solve()
                run.warn(*check_units(problem), *check_points(problem), *check_probes(problem))
                work = partial(self._solve, problem, output, probes, verify, last, search)
                try:
                    with reporting_failure(self._inverse, problem):
                        return self._inverse.restarting(work)
                except Refine as finer:
                    own, problem = finer.applied(self.problem), finer.applied(problem)
                self._refine(own)

    def misfit(
        self,
        observed: ArrayLike,
        name: str,
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> tuple[float, Any]:
        """Give half the sum of weights × |data - observed|², and its gradient by a parameter.

        The data are the values at the probes, (right-hand sides, probes). Those where `mask` is
        true are left out. The gradient has the shape of the parameter's samples, or is a number.
        """
        parameter = self._parameter(name)
        with self._working():
            misfit = Misfit(self.problem, self._run.team, observed, weights, mask)
        return self._differentiate(parameter, misfit)

    def jacobian(self, name: str) -> Any:
        """Give the derivative of the data by a parameter, as a real SciPy LinearOperator.

        It takes the flattened samples to the flattened data: if those are complex, to their real
        parts and then their imaginary ones. Its products are collective, and need this solver.
        """
        parameter, data = self._parameter(name), (self.problem.count, len(self.problem.probes))
        return jacobian(
            partial(self._differentiate, parameter), self._run.team, data, parameter.shape
        )

    def _parameter(self, name: str) -> Parameter:
        self._check_open()
        with self._working():
            check_same_problem(self.problem, self._run.team, parameter=name)
            if self._linear and self._linear.parameter.name == name:
                return self._linear.parameter
            return Parameter(self.problem, name)

    def _differentiate(self, parameter: Parameter, work: Callable[[Linearization], Value]) -> Value:
        self._check_open()

        def on_present_slabs() -> Value:
            old = self._linear
            if not (old and old.parameter is parameter and old.slabs is inverse.slabs):
                self._linear = old = None  # or both would be held at once
                self._linear = old = Linearization(inverse, parameter)
            return work(old)

        with self._working(), reporting_failure(inverse := self._inverse, self.problem):
            with self._run.team.together():
                check_unchanged(self.problem, self._stamps)
            self._run.begin_solve()
            inverse.log.begin_solve()
            return inverse.restarting(on_present_slabs)

    def _check_open(self) -> None:
        if not hasattr(self, "_inverse"):
            raise SlabError("this solver is closed")

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with self._run.working():
                yield
        except BaseException as error:
            if found_others_at_work(error):  # a further solve could mix old and new states
                self.close()
            raise

    def _set_up(self, problem: Problem, checkpoint: Checkpoint | None) -> None:
        self.problem, run = problem, self._run
        with run.team.together():
            self._stamps = stamps_of(problem)
        run.warn(*check_units(problem), *check_points(problem), *check_holes(problem, run.team))
        # Choose the slabs and sample the coefficients; then factorize and compress.
        inverse = Inverse(problem, run, checkpoint, volume=self._keeps_volume)
        with reporting_failure(inverse, problem):
            inverse.set_up()
        self._inverse, self._estimator = inverse, Estimator(inverse)
        run.end_set_up()

    def _refine(self, problem: Problem) -> None:
        checkpoint = self._inverse.checkpoint
        del self._inverse, self._estimator
        self._run.warnings = []
        # On the same grid, what a stopped run saved for these settings is still of use.
        if checkpoint and problem.discretization != self.problem.discretization:
            checkpoint.start_over()
        self._set_up(problem, checkpoint)

    def _solve(
        self,
        problem: Problem,
        output: FilePath | None,
        probes: FilePath | None,
        verify: bool,
        last: bool,
        search: Search | None,
    ) -> Solution:
        with writing(problem, self._run, output, probes) as write:
            for solution in self._march(problem) if problem.time else [self._steady(problem)]:
                write(solution)
            # A solution that falls short of the accuracy leaves no files.
            estimate = search and search.judge(problem, self._inverse, self._estimator, last)
        if not estimate:
            judged = self._estimator.estimate(problem, last)
            estimate = self._estimator.verify(judged) if verify else judged.estimate
        self._run.warn(*advice.warnings(problem, estimate, self._inverse.slabs.survey))
        solution.report = report(self._inverse, problem, solution, estimate.entries())
        return solution

    def _steady(self, problem: Problem) -> Solution:
        return steady_solution(self._inverse, problem, self._keeps_volume, self._estimator.watch)

    def _march(self, problem: Problem) -> Iterator[Solution]:
        stepper = stepper_for(problem, self._inverse, self._estimator.time_errors(problem))
        for state in march(stepper):
            self._estimator.watch_step(state, stepper.growth)
            yield solution_of(self._inverse.slabs, problem, [state.block], state.time)

    def close(self) -> None:
        """Free the factors and the blocks. Solutions stay usable."""
        for name in ("_inverse", "_estimator"):
            vars(self).pop(name, None)
        self._linear = None
        self._run.stop.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _given(path: FilePath | None) -> str:
    """All that the ranks must agree on: a node may know a folder by a name of its own."""
    return "not given" if path is None else "given"
