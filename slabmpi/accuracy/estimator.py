"""Estimating the errors of a problem's solutions, in the cheapest way that sees all of them.

For a spectral scheme that is one more solve on the same factors, for the residual, together with
what the cells' polynomials cannot hold. Finite differences, and a diffusion that is far from
uniform inside a cell, take a second solve on a cheaper discretization.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations
from math import hypot

import numpy as np

from slabmpi.accuracy import defects
from slabmpi.accuracy.norms import Finding, Norms, difference, flux_difference
from slabmpi.accuracy.second_solve import SecondSolver, cheaper, finer
from slabmpi.accuracy.time_errors import TimeErrors
from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import layers_of
from slabmpi.discretization.residual import WeakForm
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import InputError, SolveError
from slabmpi.factorization import Block, Factorization
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume
from slabmpi.io import Solution
from slabmpi.problem import Problem
from slabmpi.run import Run
from slabmpi.timestep import State

# Around a corner, from this contrast on, the residual overstates the error by far.
CORNER_CONTRAST = 5.0


@dataclass(frozen=True)
class Estimate:
    """Relative L² errors. One that could not be estimated is not a number."""

    local: Finding  # what the cells cannot hold
    spread: Finding  # the rest of the grid's error, which reaches further
    echo: float = 0.0  # of the absorbing layers
    time: float | None = None
    switch: float | None = None  # a time at which the data break between two steps
    verified: float | None = None
    heterogeneous: bool = False  # the diffusion, inside cells or around their corners
    failure: str = ""  # of a second solve

    @property
    def grid(self) -> float:
        return hypot(self.local.error, self.spread.error)

    @property
    def discretization(self) -> float:
        return hypot(self.grid, self.echo)


class Estimator:
    """Making one and all its methods are collective.

    Of many solutions it judges two: the first, and the one that its cells hold worst.
    """

    def __init__(self, run: Run, factorization: Factorization) -> None:
        self._run, self._factorization = run, factorization
        slabs, self._second, self._failure = factorization.slabs, None, ""
        self._watched: dict[int, tuple[Finding, Block]] = {}
        self._heterogeneous = self._solves_again = False
        with self._quietly():
            with run.team.together(local=True):
                own = any(slabs.singles[i].scheme.is_heterogeneous() for i in slabs.kept)
            self._heterogeneous = run.team.any(own | _has_corners(slabs))
            spectral = Grid.of(slabs.problem).spectral
            self._solves_again = self._heterogeneous or not spectral or bool(slabs.survey.contact)
            if self._solves_again:
                other, self._change = cheaper(factorization.problem.selected([0]))
                self._second = SecondSolver(run, other, self._spare_memory)

    @property
    def _spare_memory(self) -> float:
        plan = self._factorization.assembler.plan
        return max(plan.memory - plan.bytes, plan.memory / 4)

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """A second solve that fails costs the user no solution."""
        try:
            with self._run.quietly("estimate"):
                yield
        except (InputError, SolveError) as error:
            self._failure = str(error)

    def time_errors(self, problem: Problem) -> TimeErrors:
        with self._run.timer("estimate"):
            return TimeErrors(problem, self._factorization.slabs, not self._solves_again)

    def watch(self, block: Block) -> None:
        """Keep what `of_steady` will need."""
        with self._run.timer("estimate"):
            found = Norms(self._factorization.slabs, block.volume, len(block.columns)).local()
        if block.columns.start == 0:
            self._watched = {}
        for place in {0, int(np.argmax([one.error for one in found]))}:
            volume = {i: values[..., [place]] for i, values in block.volume.items()}
            fluxes = None if block.fluxes is None else block.fluxes[..., [place]]
            self._watched[block.columns[place]] = found[place], Block(range(1), volume, fluxes)
        worst = max(self._watched, key=lambda column: self._watched[column][0].error)
        self._watched = {column: self._watched[column] for column in sorted({0, worst})}

    def of_steady(self, problem: Problem, verify: bool) -> Estimate:
        """For the solutions that `watch` has seen."""
        slabs, (local, blocks) = self._factorization.slabs, zip(*self._watched.values())
        problem, self._watched = problem.selected(list(self._watched)), {}
        with self._run.quietly("estimate"):
            block = Block.joined(blocks)
            volume = slabs.blended(block.volume)
            spread, echoes = self._corrections(problem, volume)
        found = max(
            (Estimate(one, Finding(error, one.place)) for one, error in zip(local, spread)),
            key=lambda estimate: estimate.grid,
        )
        return self._with_second_solves(replace(found, echo=max(echoes)), problem, block, verify)

    def of_transient(
        self, problem: Problem, state: State, source: TimeErrors, verify: bool
    ) -> Estimate:
        """For the last state."""
        with self._run.timer("estimate"):
            norms, errors = Norms(self._factorization.slabs, state.current, 1), [np.nan] * 2
            (local,) = norms.local()
            for column in range(source.columns if state.errors is not None else 0):
                part = {i: values[..., [column]] for i, values in (state.errors or {}).items()}
                (errors[column],) = norms.of_correction(part)
        spread = Finding(float(np.nan_to_num(errors[1])), local.place)
        found = Estimate(local, spread, time=errors[0], switch=source.missed_at)
        return self._with_second_solves(
            found, problem, Block(range(1), state.current, state.fluxes), verify
        )

    def _corrections(self, problem: Problem, volume: Volume) -> tuple[list[float], list[float]]:
        """The sizes of the solutions for the residuals, and those of the layers' echoes."""
        slabs, count = self._factorization.slabs, problem.count
        zeros = {i: single.zero_data(count, slabs.dtype) for i, single in slabs.singles.items()}
        parts, sizes = {}, {"residual": [0.0] * count, "walls": [0.0] * count}
        if not self._solves_again:

            def of(index: int, form: WeakForm) -> Array:
                columns = (form.residual(problem, k, volume[index][..., k]) for k in range(count))
                return np.stack(list(columns), axis=-1)

            found = defects.residuals(slabs, of)
            parts["residual"] = {i: zeros[i]._replace(residual=found[i]) for i in zeros}
        if any(condition.thickness for condition in problem.boundary.values()):
            walls = {i: defects.wall_values(one, volume[i]) for i, one in slabs.singles.items()}
            parts["walls"] = {i: zeros[i]._replace(faces=walls[i]) for i in zeros}
        if parts:
            data = {i: Data.joined([part[i] for part in parts.values()]) for i in zeros}
            solved, _ = self._factorization.solve(data, np.ones(count * len(parts), bool), None)
            norms = Norms(slabs, volume, count)
            for number, name in enumerate(parts):
                own = {i: np.split(values, len(parts), -1)[number] for i, values in solved.items()}
                sizes[name] = norms.of_correction(own)
        return sizes["residual"], [
            *map(defects.echo, sizes["walls"]),
            layers_of(problem).least_echo,
        ]

    def _with_second_solves(
        self, found: Estimate, problem: Problem, block: Block, verify: bool
    ) -> Estimate:
        if not (self._solves_again or verify):
            return found
        run, spread = self._run, Finding(np.nan, found.local.place)
        with run.quietly("estimate"):
            solution = self._factorization.solution(problem, [block])
        if self._solves_again:
            with self._quietly():
                if self._second:
                    other, on_nodes = self._second.solve(problem), not Grid.of(problem).spectral
                    error, place = max(difference(solution, other, on_nodes))
                    if self._heterogeneous:  # u can look right although its flux is far off
                        error = max(
                            error, flux_difference(solution, other, self._least_flux(solution)) / 2
                        )
                    spread = Finding(error / self._change, place)
            failure = self._failure if np.isnan(spread.error) else ""
            found = replace(
                found, spread=spread, heterogeneous=self._heterogeneous, failure=failure
            )
        if verify:
            with run.quietly("verify"):
                other = SecondSolver(run, finer(problem), self._spare_memory).solve(problem)
                found = replace(found, verified=max(difference(solution, other)).error)
        return found

    def _least_flux(self, solution: Solution) -> Array:
        """For each right-hand side, a flux that is negligible beside what u's size would drive."""
        lengths, team = np.ptp(solution.problem.domain.bounds, axis=1), self._run.team
        sizes = team.max(np.abs(solution.values).reshape(len(solution.values), -1).max(axis=1))
        conductance = (
            lengths.prod() / lengths.max() ** 2 / self._factorization.slabs.survey.softest_inverse
        )
        return np.asarray(1e-3 * conductance * sizes)


def _has_corners(slabs: Slabs) -> bool:
    """Whether this rank's diffusion jumps in a way that no layers explain. Collective."""
    logs = {i: np.log(single.scheme.cell_conductivity) for i, single in slabs.singles.items()}
    for index, (before, _) in slabs.across(logs).items():
        values = logs[index] if before is None else np.concatenate([before[None], logs[index]])
        for i, j in combinations(range(values.ndim), 2):
            if (np.abs(np.diff(np.diff(values, axis=i), axis=j)) > np.log(CORNER_CONTRAST)).any():
                return True
    return False
