"""The single slabs of one rank, and the arrays that live on them."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.plane import Plane
from slabmpi.discretization.scheme import Keep, Neighbours, scheme_of
from slabmpi.discretization.single_slab import Data, SingleSlab
from slabmpi.discretization.survey import Survey
from slabmpi.interface.pieces import FloatingPieces
from slabmpi.linalg.boxes import Box
from slabmpi.parallel.chain import Chain
from slabmpi.parallel.run import Run
from slabmpi.policy.strategy import Strategy
from slabmpi.problem import Problem

Value = TypeVar("Value")
Volume = dict[int, Array]  # for each of a rank's single slabs, values (*nodes, columns)


class Load(NamedTuple):
    """Some right-hand sides."""

    data: dict[int, Data]  # for each of a rank's single slabs
    rough: Array  # (columns,); true for one whose solution is only an estimate of an error
    derived: bool = False  # they are not the user's, and may be incompatible with a null space
    transposed: bool = False  # they are for Aᵀ, whose boundary values are zero


def wanted_of_cells(problem: Problem, survey: Survey, shift: float) -> Keep:
    """Say what condensed cells must keep. Steps, springs and shifts all make sources."""
    equation = problem.equation
    makes_sources = problem.time is not None or survey.singular or shift != 0
    has_sources = any(field.constant != 0 for field in equation.source)
    return Keep.LOAD if makes_sources or has_sources or equation.convection else Keep.ON_NODES


class Slabs:
    """Samples the coefficients on this rank's slabs. Raises InputError. Collective.

    `singles` has one more slab than the rank answers for, which are those `kept`: the next
    rank's first. The same slabs serve every strategy that `shares_slabs` with this one.
    """

    def __init__(self, problem: Problem, strategy: Strategy, run: Run) -> None:
        self.problem, self.settings, self.run = problem, problem.solver, run
        self.partition, self.shift = strategy.partition, strategy.shift
        self._lengths = strategy.lengths
        partition, team = strategy.partition, run.team
        self.chain = Chain(team, partition.doubles, partition.periodic, partition.open)
        self.kept = partition.kept(self.chain.owned)
        with team.together(), run.timer("discretize"):
            self.medium = medium = medium_of(problem, self.shift)
            needed = dict.fromkeys(i for j in self.chain.owned for i in partition.singles(j))
            outgoing = partition.open * partition.outgoing
            grids = {i: partition.grid(problem, i) for i in needed}
            self.singles = {
                i: SingleSlab(problem, medium, grid, outgoing) for i, grid in grids.items()
            }
        own = Survey.combined(single.survey for single in self.singles.values())
        survey = Survey(*team.max(own).tolist())
        self.floating = FloatingPieces(Grid.of(problem), self.singles, bool(survey.anchored), team)
        self.survey = survey._replace(anchored=float(not self.floating.count))
        self.dtype = np.dtype(complex if self.survey.complex else float)
        self.work_type = np.dtype(complex) if partition.open else self.dtype  # of the matrices
        self.symmetric = not team.any(not all(one.symmetric for one in self.singles.values()))
        self.coupled = bool(partition.sides(0))  # or else S = I
        self.size = self.box(0).count(0) if partition.interfaces else 0  # of an interface
        for index, nodes in self.floating.pins.items() if strategy.spring else ():
            self.singles[index].pin(nodes)

    def box(self, double: int) -> Box:
        return self.partition.box(double, self.problem, self.medium.mixed)

    @cached_property
    def plane(self) -> Plane:
        for single in self.singles.values():
            return Plane.of(single.grid, single.scheme.unknown_at[0], self.box(0), self._lengths)
        return Plane(np.empty((0, 0)), np.ones(self.size), self._lengths, ())  # on an idle rank

    def each(self, function: Callable[[SingleSlab], Value]) -> dict[int, Value]:
        """Apply a function that may find bad input to this rank's single slabs. Collective."""
        with self.run.team.together():
            return {index: function(single) for index, single in self.singles.items()}

    def type_of(self, arrays: Iterable[Array]) -> np.dtype:
        """Give one that holds the operator's numbers and those of any rank's arrays. Collective."""
        found = self.run.team.any(any(map(np.iscomplexobj, arrays)))
        return np.dtype(complex) if found else self.dtype

    def zero_traces(self, columns: int) -> Array:
        size = self.size * (1 + self.partition.open)
        return np.zeros((len(self.chain.owned), size, columns), self.work_type)

    def zero_data(self, columns: int) -> dict[int, Data]:
        return {i: single.zero_data(columns, self.dtype) for i, single in self.singles.items()}

    def load(self, problem: Problem, columns: range) -> Load:
        """Sample some of the sources and boundary values of a steady problem. Collective."""
        chosen = slice(columns.start, columns.stop)
        with self.run.timer("discretize"):
            data = self.each(lambda single: single.data(problem, 0.0, chosen))
        return Load(data, np.zeros(len(columns), bool))

    def with_source(self, data: dict[int, Data], factor: float, volume: Volume) -> dict[int, Data]:
        """Add a multiple of some solutions to the sources."""
        return {
            i: own._replace(source=own.source + factor * self.singles[i].volume * volume[i])
            for i, own in data.items()
        }

    def largest(self, volume: Volume, columns: int) -> Array:
        """Give the largest modulus in each column. Collective."""
        sizes = [np.abs(values).reshape(-1, columns).max(axis=0) for values in volume.values()]
        return self.run.team.max(np.max([np.zeros(columns), *sizes], axis=0))

    def across(self, arrays: dict[int, Array]) -> dict[int, Neighbours]:
        """Give each single slab the last plane of the array before its own, and the first of the
        one after. Collective."""
        chain, partition = self.chain, self.partition
        if not (partition.interfaces and chain.owned):
            return dict.fromkeys(arrays, (None, None))
        pairs = {
            j: np.stack([arrays[j][-1], arrays[partition.singles(j)[1]][0]]) for j in chain.owned
        }
        for side, pair in chain.halo(list(pairs.values())).items():
            pairs.setdefault(chain.neighbours(chain.owned[-side])[side], pair)
        none = (None, None)
        return {
            i: (pairs.get((i - 1) % partition.slabs, none)[0], pairs.get(i, none)[1])
            for i in arrays
        }

    def blended(self, volume: Volume, overwrite: bool = False) -> Volume:
        """Give the solutions one value where two slabs meet, whatever the cuts. Collective."""
        planes, blended = {}, {}
        for index, values in volume.items():
            own = self.singles[index].scheme.seam_weights()[..., None]
            own = np.broadcast_to(own, (2, *values.shape[1:-1], 1))
            planes[index] = np.concatenate([own * values[[0, -1]], own], axis=-1)
        for index, neighbours in self.across(planes).items():
            blended[index] = values = volume[index] if overwrite else volume[index].copy()
            for end, other in zip((0, -1), neighbours):
                if other is not None:
                    total = planes[index][end] + other
                    values[end] = total[..., :-1] / total[..., -1:].real
        return blended

    def join(self, volumes: list[Volume], count: int) -> tuple[range, Array]:
        """From blocks of columns, give this rank's cells and the values (count, *nodes) of the
        Grid on them, which are NaN in the holes. Collective."""
        cuts = self.partition.cuts
        cells = range(cuts[self.kept.start], cuts[self.kept.stop])
        grid = Grid.of(self.problem).part(cells)
        dtype = self.type_of(part for volume in volumes for part in volume.values())
        values, column = np.zeros((count, *grid.shape), dtype), 0
        for volume in map(self.blended, volumes):
            for index in self.kept:
                first = (cuts[index] - cells.start) * (grid.order - 1)
                part = self.singles[index].scheme.on_grid(volume[index])
                columns = slice(column, column + part.shape[-1])
                values[columns, first : first + len(part)] = np.moveaxis(part, -1, 0)
            column += max((part.shape[-1] for part in volume.values()), default=0)
        # The same to the last digit, on both ranks that hold it.
        following = self.chain.halo([values[:, 0]] * len(self.chain.owned)).get(1)
        if following is not None:
            values[:, -1] = following
        if grid.holes and cells:
            values[:, ~grid.holes.touch(grid.mesh, False)] = np.nan
        return cells, values

    def fluxes(self, volume: Volume, data: dict[int, Data]) -> Array | None:
        """Add up the slabs' `outflow`, if the scheme conserves. Collective."""
        if not scheme_of(self.problem).conserves:
            return None
        team = self.run.team
        data = self.with_source(data, self.shift, volume) if self.shift else data
        own_total = np.sum([self.singles[i].outflow(volume[i], data[i]) for i in self.kept], axis=0)
        total = team.sum(np.zeros(team.broadcast(own_total.shape), complex) + own_total)
        for axis in np.flatnonzero(self.problem.domain.periodic):
            total[axis] = (total[axis] - total[axis, ::-1]) / 2
        return np.asarray(total if self.type_of(volume.values()).kind == "c" else total.real)
