"""The slabs of one rank, and their factors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import IntEnum
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.partition import Partition
from slabmpi.discretization.scheme import Keep, Neighbours
from slabmpi.discretization.single_slab import Data, SingleSlab
from slabmpi.discretization.strip import Strip
from slabmpi.discretization.survey import Survey
from slabmpi.interface.transfer import Timer
from slabmpi.linalg.boxes import Side
from slabmpi.parallel.chain import Chain
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem

# Growth costs its logarithm in digits. Beyond these limits a piece counts as resonant. A problem
# with many cells or modes has some that close by chance alone, so there the limits rise.
CELL_GROWTH, SLAB_GAIN = 1e6, 5e5
RISE_PER_PIECE, HIGHEST_LIMIT = 300, 1e8
# From here on a good conductor may float in a poor one, which makes S ill conditioned. So
# may the lines of nodes along an axis that couples far more tightly.
HIGH_CONTRAST = 1e3
# The error that a patch may leave, for each unit of its growth. Nothing corrects it.
PATCH_ROUNDING = 1e-13
# A patch hides what is nearly singular inside it from all other checks, so its limit is low.
PATCH_GROWTH = 100


class Piece(IntEnum):
    """The smaller ones come last: what resonates in them spoils the larger."""

    DOUBLE_SLAB = 1
    PATCH = 2
    CELL = 3


class Resonance(Exception):
    """k² is, or nearly is, a Dirichlet eigenvalue of a piece of the domain."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece


class Slabs:
    """Samples the coefficients on this rank's slabs. Making one is collective; using it is not.

    `singles` has one more slab than the rank answers for: the next rank's first.
    """

    def __init__(
        self, problem: Problem, partition: Partition, shift: float, team: Team, timer: Timer
    ) -> None:
        self.problem, self.partition, self.shift, self._timer = problem, partition, shift, timer
        self.chain = Chain(team, partition.doubles, partition.periodic)
        with team.together(local=True), timer("discretize"):
            self.medium = medium = medium_of(problem, shift)
            needed = dict.fromkeys(i for j in self.chain.owned for i in partition.singles(j))
            self.singles = {
                i: SingleSlab(problem, medium, partition.cells(i), partition.patch) for i in needed
            }
        own = Survey.combined(single.survey for single in self.singles.values())
        self.survey = Survey(*team.max(own).tolist())
        self.dtype = np.dtype(complex if self.survey.complex else float)
        self.singular = not self.survey.anchored
        if self.singular and 0 in self.singles:
            self.singles[0].pin()
        steady = problem.time is None and not self.singular
        self.floating = max(self.survey.contrast, self.survey.stretch) >= HIGH_CONTRAST or (
            steady and not (self.survey.held or self.survey.indefinite)
        )
        self.kept = partition.kept(self.chain.owned)
        feeds_back = problem.time is not None or self.singular or shift != 0
        sources = feeds_back or any(field.constant != 0 for field in problem.equation.source)
        self._keep = Keep.LOAD if sources or medium.convects else Keep.ON_NODES
        grid = Grid.of(problem)
        modes = grid.size * (self.survey.phase / np.pi) ** grid.dimension
        self.most_gain = float(np.clip(RISE_PER_PIECE * modes, SLAB_GAIN, HIGHEST_LIMIT))
        self._most_growth = np.clip(RISE_PER_PIECE * prod(grid.cells), CELL_GROWTH, HIGHEST_LIMIT)
        self._most_patch_error = min(
            PATCH_ROUNDING * max(PATCH_GROWTH, modes), problem.solver.tolerance
        )
        self.keep = True
        self.single_precision = False
        self.factorized: dict[int, DoubleSlab] = {}
        self.gains: dict[int, float] = {}  # by double slab, if there are waves
        self.error = 0.0  # of the local solves: the largest so far
        self.rounding = 0.0  # and what remains of it after corrections
        self.patch_error = 0.0  # of the matrices themselves
        self.most_bytes = 0  # of the factors that were alive at once
        self._strip: Strip | None = None  # of all double slabs if `keep`, or else of the last

    @contextmanager
    def factors(self, double: int) -> Iterator[DoubleSlab]:
        """The factorized double slab; unless `keep`, it is freed afterwards. Ask in order."""
        if double not in self.factorized:
            self.factorized[double] = self._factorize(double)
            alive = sum(slab.solver.nbytes for slab in self.factorized.values())
            alive += sum(single.scheme.nbytes for single in self.singles.values())
            alive += self._strip.nbytes if self._strip else 0
            self.most_bytes = max(self.most_bytes, alive)
        yield self.factorized[double]
        if not self.keep:
            self.factorized.pop(double).release()
            indices = self.partition.singles(double)
            if double == self.chain.owned[-1]:
                self._strip = None
            for index in indices[:1] if self._strip else indices:
                self.singles[index].scheme.release()

    def all_near_resonance(self) -> bool:
        """Then the whole domain may be too, with a mode that no interface sees. Collective."""
        sound = any(self.gains.get(j, 0) < self.most_gain / 20 for j in self.chain.owned)
        return not self.chain.team.any(sound)

    def worst_single(self) -> tuple[float, int]:
        """The gain and the width of this rank's single slab that is nearest to a resonance.

        A resonant one makes S singular: two double slabs can agree on its faces, yet not inside.
        """
        worst = (0.0, 0)
        if not self.keep:
            self.release()
        for index in filter(self.partition.inner, self.kept):
            single = self.singles[index]
            box = self.partition.box(
                self.chain.owned[0], self.problem, single.scheme.lattice.stencil
            )
            box = replace(
                box,
                cells=single.grid.patches,
                sides=((Side.KNOWN,) * 2, *box.sides[1:]),
                centre=None,
            )
            try:
                with self._timer("factor"):
                    strip = self._strip or Strip([single], self.dtype, Keep.NOTHING)
                    rows = strip.rows(strip.singles.index(single), 1)
                    gain = DoubleSlab([single], rows, box, (), False, False).gain()
            except np.linalg.LinAlgError:
                gain = np.inf
            worst = max(worst, (gain, len(single.cells)))
        return worst

    def release(self) -> None:
        """Free all factors now, whoever still holds this object."""
        while self.factorized:
            self.factorized.popitem()[1].release()
        for single in self.singles.values():
            single.scheme.release()
        self._strip = None

    def across(self, arrays: dict[int, Array]) -> dict[int, Neighbours]:
        """For each single slab, the last plane of the array before its own, and the first of the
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

    def blended(self, volume: dict[int, Array]) -> dict[int, Array]:
        """The solutions with one value where two slabs meet, whatever the cuts. Collective."""
        planes, blended = {}, {}
        for index, values in volume.items():
            own = self.singles[index].scheme.seam_weights()[..., None]
            own = np.broadcast_to(own, (2, *values.shape[1:-1], 1))
            planes[index] = np.concatenate([own * values[[0, -1]], own], axis=-1)
        for index, neighbours in self.across(planes).items():
            blended[index] = values = volume[index].copy()
            for end, other in zip((0, -1), neighbours):
                if other is not None:
                    total = planes[index][end] + other
                    values[end] = total[..., :-1] / total[..., -1:].real
        return blended

    def join(self, volumes: list[dict[int, Array]], count: int) -> tuple[range, Array]:
        """This rank's cells, and the values (count, *nodes) of the Grid on them. Collective.

        `volumes` are blocks of columns.
        """
        cuts, team = self.partition.cuts, self.chain.team
        cells = range(cuts[self.kept.start], cuts[self.kept.stop])
        grid = Grid.of(self.problem).part(cells)
        found = team.any(
            any(np.iscomplexobj(part) for volume in volumes for part in volume.values())
        )
        values, column = np.zeros((count, *grid.shape), complex if found else float), 0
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
        return cells, values

    def fluxes(self, volume: dict[int, Array], data: dict[int, Data]) -> Array | None:
        """Through the domain's faces, (d, 2, columns), if the scheme conserves them. Collective."""
        team, shares = self.chain.team, []
        for index in self.kept:
            single, values, own = self.singles[index], volume[index], data[index]
            if self.shift:
                own = own._replace(source=own.source + self.shift * single.volume * values)
            shares.append(single.outflow(values, own))
        if team.any(any(share is None for share in shares)):
            return None
        own_total = np.sum([share for share in shares if share is not None], axis=0)
        total = team.sum(np.zeros(team.broadcast(own_total.shape), complex) + own_total)
        for axis in np.flatnonzero(self.problem.domain.periodic):
            total[axis] = (total[axis] - total[axis, ::-1]) / 2
        is_complex = team.any(any(map(np.iscomplexobj, volume.values())))
        return np.asarray(total if is_complex else total.real)

    def _discretize(self, double: int) -> tuple[list[SingleSlab], Array]:
        """The single slabs of a double one, and its matrix rows."""
        partition, owned = self.partition, self.chain.owned
        doubles = owned if self.keep else range(double, double + 1)
        if not (self.keep and self._strip):
            indices = [*doubles, *partition.singles(doubles[-1])[1:]]
            singles = [self.singles[i] for i in indices]
            self._strip = Strip(singles, self.dtype, self._keep, self._strip)
        singles = [self.singles[i] for i in partition.singles(double)]
        try:
            rows = self._strip.rows(doubles.index(double), len(singles))
        except np.linalg.LinAlgError:  # a singular cell shows in its growth instead
            raise Resonance(Piece.PATCH) from None
        schemes = [single.scheme for single in singles]
        if self.survey.indefinite and any(one.growth > self._most_growth for one in schemes):
            raise Resonance(Piece.CELL)
        self.patch_error = max(
            self.patch_error, *(PATCH_ROUNDING * one.patch_growth for one in schemes)
        )
        if self.patch_error > self._most_patch_error:
            raise Resonance(Piece.PATCH)
        return singles, rows

    def _factorize(self, double: int) -> DoubleSlab:
        problem, partition = self.problem, self.partition
        with self._timer("discretize"):
            singles, rows = self._discretize(double)
        with self._timer("factor"):
            box = partition.box(double, problem, singles[0].scheme.lattice.stencil)
            try:
                slab = DoubleSlab(
                    singles,
                    rows,
                    box,
                    partition.sides(double),
                    self.single_precision,
                    self.floating,
                )
            except np.linalg.LinAlgError:
                raise Resonance(Piece.DOUBLE_SLAB) from None
            self.error = max(self.error, slab.solver.error)
            self.rounding = max(self.rounding, slab.solver.rounding)
            if slab.solver.dtype == self.dtype:
                self.single_precision = False  # it would fail the next slab too
            if self.survey.indefinite and double not in self.gains:
                gain = slab.gain()
                if gain > self.most_gain and slab.sides:
                    raise Resonance(Piece.DOUBLE_SLAB)
                self.gains[double] = gain
        return slab
