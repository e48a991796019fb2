"""Estimating the errors of a problem's solutions, in the cheapest way that sees all of them.

For a spectral scheme that is one more solve on the same factors, for the residual, together with
what the cells' polynomials cannot hold. Finite differences, and a diffusion that is far from
uniform inside a cell, take a second solve on a cheaper discretization.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from math import hypot
from typing import NamedTuple

import numpy as np

from slabmpi.accuracy import defects, variation
from slabmpi.accuracy.norms import (
    LARGE,
    Extent,
    Finding,
    Norms,
    difference,
    flux_difference,
    scaled,
)
from slabmpi.accuracy.point_sources import away_from_sources
from slabmpi.accuracy.second_solve import SecondSolver, cheaper, finer, with_holes
from slabmpi.accuracy.staircase import Staircase
from slabmpi.accuracy.time_errors import TimeErrors
from slabmpi.arrays import Array
from slabmpi.discretization.layers import layers_of
from slabmpi.discretization.scheme import scheme_of
from slabmpi.discretization.single_slab import Data
from slabmpi.errors import InputError, SolveError
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.limits import LIMITS
from slabmpi.planning import plan
from slabmpi.problem import Domain, Problem
from slabmpi.solution import Solution
from slabmpi.solving.blocks import Block, solution_of
from slabmpi.solving.inverse import Inverse
from slabmpi.solving.timestep import State

JUDGED = 8  # solutions of one problem; each costs about as much again
# Around a corner, from this contrast on, the residual overstates the error by far.
CORNER_CONTRAST = 5.0
FAINT_ECHO = 0.3  # of the grid's error: what is less on the layers' walls is far less inside
USUAL_SLOWNESS = 2.0  # an error over its change on refining, which a second solve allows for

Measure = Callable[[Domain], Array]  # gives each solution's relative error in a part of the domain


@dataclass(frozen=True)
class Estimate:
    """L² errors, relative to the solutions' variation. One that could not be estimated is NaN."""

    local: Finding  # what the cells cannot hold
    spread: Finding  # the rest of the grid's error, which reaches further
    echo: float = 0.0  # of the absorbing layers
    doubt: tuple[str, Finding] = ("", Finding())  # a key whose integrals are uncertain
    cut: int = 0  # cells that the surface of a hole cuts through,
    staircase: Finding = Finding()  # and the error of keeping or removing each whole
    time: float | None = None
    switch: float | None = None  # a time at which the data break between two steps
    snapshot: tuple[float, float] = (0.0, 0.0)  # the worst before the end: its error and time
    growth: float = 0.0  # the fastest rate at which the equation lets the solution grow
    verified: float | None = None
    heterogeneous: bool = False  # the diffusion, inside cells or around their corners
    failure: str = ""  # of a second solve
    offsets: tuple[float, ...] = (1.0,)  # each solution over its variation
    elsewhere: float | None = None  # the grid's error away from point sources, if it is large

    @property
    def grid(self) -> float:
        return hypot(self.local.error, self.spread.error)

    @property
    def discretization(self) -> float:
        return hypot(self.grid, self.echo, self.doubt[1].error, self.staircase.error)

    def entries(self) -> dict[str, float]:
        """Those of the report, whose errors are relative to u itself."""
        errors = self.discretization, self.time, self.verified
        names = "discretization_error", "time_error", "verified_error"
        offset = min(self.offsets)
        found = {name: error / offset for name, error in zip(names, errors) if error is not None}
        return found | {"offset_ratio": offset}


class Judged(NamedTuple):
    """An estimate, with the solutions that it is for and their part of the problem."""

    problem: Problem
    block: Block
    estimate: Estimate
    last: bool  # no solve of the user's follows, so second solves may take the factors' place


class Estimator:
    """Making one and all its methods are collective.

    Of many solutions it judges a few that are spread evenly, and the one that its cells hold worst.
    """

    def __init__(self, inverse: Inverse) -> None:
        self._inverse, self._run = inverse, (run := inverse.run)
        slabs, self._failure = inverse.slabs, ""
        self._watched: dict[int, tuple[Finding, Block, float]] = {}
        self._second: SecondSolver | None = None
        self._rough, self._solves_again = False, True  # so that a failure here is reported as one
        with self._quietly():
            with run.team.together():
                own = any(slabs.singles[i].scheme.is_heterogeneous() for i in slabs.kept)
            corners, slowness = run.team.sum(_corners(slabs))
            self._rough = run.team.any(own) or bool(corners)
            weak_form = scheme_of(slabs.problem).has_weak_form and not slabs.survey.contact
            self._solves_again = self._rough or not weak_form
            if self._solves_again:
                self._other, self._change = cheaper(inverse.problem.selected([0]))
                self._change /= max(slowness / max(corners, 1) / USUAL_SLOWNESS, 1)

    @property
    def _spare_memory(self) -> float:
        own = self._inverse.plan
        return max(own.memory - own.bytes, own.memory / 4)

    def _make_room(self) -> float:
        """Free all factors, and give the memory that is then spare."""
        self._second = None
        self._inverse.make_room()
        own = self._inverse.plan
        return max(own.memory - own.bytes + own.bytes_by_cause["factors"], self._spare_memory)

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
            self._errors = TimeErrors(problem, self._inverse.slabs, not self._solves_again)
        self._extents: list[Extent] = []
        return self._errors

    def watch_step(self, state: State, growth: float) -> None:
        self._last = state, growth
        with self._run.timer("estimate"):
            self._extents += variation.extents(self._inverse.slabs, state.current, 1)

    def estimate(self, problem: Problem, last: bool) -> Judged:
        """For the solutions that were watched. `last` is as in what it gives."""
        doubt = self._doubt(problem)
        judged = (self._of_transient if problem.time else self._of_steady)(problem, last)
        return judged._replace(estimate=replace(self._with_staircase(judged), doubt=doubt))

    def verify(self, judged: Judged) -> Estimate:
        """Add the difference from a finer discretization."""
        with self._run.quietly("verify"):
            found = self._change_to(finer(judged.problem, bool(judged.estimate.cut)), judged)
        return replace(judged.estimate, verified=found)

    def _change_to(self, other: Problem, judged: Judged) -> float:
        memory, team = self._make_room() if judged.last else self._spare_memory, self._run.team
        beside = plan(other, team.size, memory)
        if team.any(not (beside.strategy.keep and beside.fits)):
            self._make_room()
            memory = LIMITS.after_release * self._inverse.plan.memory
        second = SecondSolver(self._run, other, memory).solve()
        first = solution_of(self._inverse.slabs, judged.problem, [judged.block])
        return max(scaled(difference(first, second), judged.estimate.offsets)).error

    def _with_staircase(self, judged: Judged) -> Estimate:
        problem, found = judged.problem, judged.estimate
        with self._run.timer("estimate"):
            staircase, error = Staircase.of(problem, self._run.team), np.nan
        if not staircase:
            return found
        if not staircase.holes.removed.all():
            with suppress(InputError, SolveError), self._run.quietly("estimate"):
                other = with_holes(problem, staircase.holes)
                error = staircase.share * self._change_to(other, judged)
        return replace(found, cut=staircase.cut, staircase=Finding(error, staircase.place))

    def watch(self, block: Block, count: int) -> None:
        """Keep what `estimate` will need of a block of a problem's `count` solutions."""
        slabs, width = self._inverse.slabs, len(block.columns)
        with self._run.timer("estimate"):
            offsets = variation.offsets(slabs, variation.extents(slabs, block.volume, width), width)
            found = scaled(Norms(slabs, block.volume, width).local(), offsets)
        if block.columns.start == 0:
            self._watched = {}
        chosen = set(np.linspace(0, count - 1, JUDGED).round().astype(int).tolist())
        errors = {k: kept[0].error for k, kept in self._watched.items()}
        errors |= {k: one.error for k, one in zip(block.columns, found)}
        chosen.add(max(sorted(errors), key=errors.__getitem__))
        for column in chosen.intersection(block.columns):
            own = [block.columns.index(column)]
            volume = _columns(block.volume, own)
            fluxes = None if block.fluxes is None else block.fluxes[..., own]
            self._watched[column] = found[own[0]], Block(range(1), volume, fluxes), offsets[own[0]]
        self._watched = {k: self._watched[k] for k in sorted(chosen.intersection(self._watched))}

    def _of_steady(self, problem: Problem, last: bool) -> Judged:
        slabs, (local, blocks, offsets) = self._inverse.slabs, zip(*self._watched.values())
        problem, self._watched = problem.selected(list(self._watched)), {}
        block, worst = Block.joined(blocks), max(local)
        del blocks  # or they would be held twice
        with self._run.quietly("estimate"):
            volume = slabs.blended(block.volume, overwrite=True)
            walls = defects.loudest_walls(slabs, volume, problem.count)
        found, walls = Estimate(worst, Finding(), offsets=offsets), _audible(walls, worst.error)
        found = self._with_second_solve(found, problem, block, last and not walls)
        with self._run.quietly("estimate"):
            correction, echo = self._corrections(problem, volume, _audible(walls, found.grid))
            if not self._solves_again:
                errors = Norms(slabs, volume, problem.count).of_correction(correction)
                spread = scaled((Finding(e, one.place) for e, one in zip(errors, local)), offsets)
                each = (Estimate(*pair, offsets=offsets) for pair in zip(local, spread))
                found = max(each, key=lambda estimate: estimate.grid)
                found = self._with_elsewhere(found, problem, volume, correction)
        return Judged(problem, block, replace(found, echo=echo), last)

    def _of_transient(self, problem: Problem, last: bool) -> Judged:
        (state, growth), source = vars(self).pop("_last"), vars(self).pop("_errors")
        if problem.time and problem.time.automatic:  # so that a second solve takes like steps
            halvings = self._inverse.log.stepping.halvings
            problem = problem.with_time(replace(problem.time, halvings=halvings))
        slabs, errors = self._inverse.slabs, [np.nan] * 2
        with self._run.timer("estimate"):
            norms = Norms(slabs, state.current, 1)
            (offset,) = variation.offsets(slabs, self._extents, 1)
            (local,) = scaled(norms.local(), [offset])
            for column in range(source.columns if state.errors is not None else 0):
                part = _columns(state.errors or {}, [column])
                errors[column] = offset * norms.of_correction(part)[0]
            worst, at = source.worst_snapshot(norms)
            found = Estimate(
                local,
                Finding(float(np.nan_to_num(errors[1])), local.place),
                time=errors[0],
                switch=source.missed_at,
                snapshot=(offset * worst, at),
                growth=growth,
                offsets=(offset,),
            )
            if not np.isnan(errors[1]):
                found = self._with_elsewhere(found, problem, state.current, part)
        found = self._with_second_solve(found, problem, state.block, last)
        return Judged(problem, state.block, found, last)

    def _doubt(self, problem: Problem) -> tuple[str, Finding]:
        """The least certain integral of this problem's data or coefficients."""
        doubts, found = self._inverse.slabs.medium.doubts, [(0.0, (), "")]
        known = set(problem.fields) if doubts else set()
        for fields in list(doubts):
            if known.issuperset(fields):
                found.append((*doubts[fields], fields[0].key))  # type: ignore[arg-type]
            elif not set(self._inverse.problem.fields).issuperset(fields):
                del doubts[fields]
        error, place, key = max(self._run.team.gather(max(found)))
        return key, Finding(min(error, 1.0), place)

    def _corrections(
        self, problem: Problem, volume: Volume, walls: defects.Walls | None
    ) -> tuple[Volume, float]:
        """The solutions for the residuals, and the size of the echo from these walls."""
        slabs, count = self._inverse.slabs, problem.count
        loads, columns, echo = [], list[int](), layers_of(problem).least_echo
        if not self._solves_again:
            found = defects.residuals(slabs, lambda i, form: form.residuals(problem, volume[i]))
            zeros = slabs.zero_data(count)
            loads.append({i: zeros[i]._replace(residual=found[i]) for i in zeros})
            columns += range(count)
        if walls:
            loads.append(walls.data)
            columns.append(walls.column)
        if not loads:
            return {}, echo
        data = {i: Data.joined([load[i] for load in loads]) for i in volume}
        solved, _ = self._inverse.solve(Load(data, np.ones(len(columns), bool)))
        residuals = 0 if self._solves_again else count
        if len(columns) > residuals:
            norms = Norms(slabs, _columns(volume, columns[-1:]), 1)
            echo = max(echo, defects.echo(*norms.of_correction(_columns(solved, [residuals]))))
        return _columns(solved, slice(residuals)), echo

    def _with_elsewhere(
        self, found: Estimate, problem: Problem, volume: Volume, spread: Volume | Measure
    ) -> Estimate:
        """`spread` is the correction of the solutions, or gives their errors in a part."""
        if not (found.grid > LARGE and (part := away_from_sources(problem))):
            return found
        norms = Norms(self._inverse.slabs, volume, problem.count, part)
        errors = spread(part) if callable(spread) else norms.of_correction(spread)
        errors = np.hypot([one.error for one in norms.local()], errors) * found.offsets
        return replace(found, elsewhere=float(errors.max()))

    def _with_second_solve(
        self, found: Estimate, problem: Problem, block: Block, alone: bool
    ) -> Estimate:
        """It is set up now, in the memory that the first solve's Krylov vectors had. If it is to be
        `alone`, it takes that of the factors too, and is not kept."""
        if not self._solves_again:
            return found
        found = replace(found, spread=Finding(np.nan, found.local.place))
        with self._quietly():
            if not (self._second or self._failure):
                memory = self._make_room() if alone else self._spare_memory
                self._second = SecondSolver(self._run, self._other, memory)
            if self._second:
                found = self._compared(found, problem, block, self._second.solve(problem))
        self._second = None if alone else self._second
        failure = self._failure if np.isnan(found.spread.error) else ""
        return replace(found, failure=failure, heterogeneous=self._rough)

    def _compared(
        self, found: Estimate, problem: Problem, block: Block, other: Solution
    ) -> Estimate:
        solution, of_flux = solution_of(self._inverse.slabs, problem, [block]), 0.0
        changes = partial(difference, solution, other, not scheme_of(problem).has_weak_form)
        if self._rough:  # u can look right although its flux is far off
            least = self._least_flux(solution) / found.offsets
            of_flux = flux_difference(solution, other, least) / 2

        def errors_in(part: Domain) -> Array:
            errors = [one.error for one in changes(part)]
            return np.maximum(errors, np.divide(of_flux, found.offsets)) / self._change

        error, place = max(scaled(changes(), found.offsets))
        found = replace(found, spread=Finding(max(error, of_flux) / self._change, place))
        return self._with_elsewhere(found, problem, block.volume, errors_in)

    def _least_flux(self, solution: Solution) -> Array:
        """For each right-hand side, a flux that is negligible beside what u's size would drive."""
        lengths, team = np.ptp(solution.problem.domain.bounds, axis=1), self._run.team
        sizes = team.max(np.abs(solution.values).reshape(len(solution.values), -1).max(axis=1))
        softest = 1 / self._inverse.slabs.survey.softest_inverse
        conductance = softest * lengths.prod() / lengths.max() ** 2
        return np.asarray(1e-3 * conductance * sizes)


def _audible(walls: defects.Walls | None, error: float) -> defects.Walls | None:
    """Give them, unless their echo is faint beside an error that has been found."""
    return None if not walls or walls.loudness <= FAINT_ECHO * error else walls


def _columns(volume: Volume, chosen: list[int] | slice) -> Volume:
    return {i: values[..., chosen] for i, values in volume.items()}


def _corners(slabs: Slabs) -> Array:
    """The number of this rank's corners at which the diffusion jumps in a way that no layers
    explain, and the sum over them of an error's ratio to its change on halving the cells.

    That is large where two good conductors touch in a point: u goes as a low power of the distance.
    Collective.
    """
    logs = {
        i: np.where(single.grid.live, np.log(single.scheme.cell_conductivity), np.nan)
        for i, single in slabs.singles.items()
    }
    neighbours, found = slabs.across(logs), np.zeros(2)
    for index in slabs.kept:
        own, before = logs[index], neighbours[index][0]
        for i, j in combinations(range(own.ndim), 2):
            values = own if i or before is None else np.concatenate([before[None], own])
            values = np.moveaxis(values, (i, j), (0, 1))
            a, b, c, d = values[:-1, :-1], values[1:, 1:], values[1:, :-1], values[:-1, 1:]
            corner = np.abs(a + b - c - d) > np.log(CORNER_CONTRAST)  # never beside a hole
            a, b, c, d = a[corner], b[corner], c[corner], d[corner]
            gap = np.max([np.fmin(a, b) - np.fmax(c, d), np.fmin(c, d) - np.fmax(a, b)], axis=0)
            power = 4 / np.pi * np.arctan(np.exp(-np.clip(gap, 0, 60) / 2))
            found += len(power), np.sum(1 / (4**power - 1))
    return found
