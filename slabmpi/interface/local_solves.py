"""Local solves on all of a rank's double slabs, for given data and given traces."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, column_sizes
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.scheme import CondensedLoad
from slabmpi.discretization.single_slab import Data
from slabmpi.interface.factors import LocalFactors
from slabmpi.interface.slabs import Load, Slabs, Volume
from slabmpi.limits import LIMITS
from slabmpi.linalg.dense import is_single
from slabmpi.linalg.threads import in_threads

TOGETHER_FROM = 4  # columns; fewer cost no more to solve for than one


class ReducedLoad(NamedTuple):
    traces: Array  # f̂
    scales: Array  # the norms that its columns would have if they were as large as in the volume
    slack: Array  # each column's tolerance, over the problem's


def solves_for(slabs: Slabs, load: Load) -> "LocalSolves":
    """For a symmetric A, a transposed solve is an ordinary one. Collective."""
    if load.transposed:
        data = {i: one._replace(faces=[0 * f for f in one.faces]) for i, one in load.data.items()}
        load = load._replace(data=data)
    by_fluxes = load.transposed and not (slabs.symmetric or slabs.partition.open)
    return (TransposedSolves if by_fluxes else LocalSolves)(slabs, load)


class LocalSolves:
    """With zero traces they give the reduced load f̂. With traces u they give f̂ + K u, hence
    the true residual, and the solution in the volume on the way. Methods are collective.

    Complex data for a real operator become twice as many real columns.
    """

    def __init__(self, slabs: Slabs, load: Load) -> None:
        self._slabs, tolerance = slabs, slabs.settings.tolerance
        self._dtype = slabs.type_of(array for one in load.data.values() for array in one.arrays)
        self._columns_type = np.result_type(self._dtype, slabs.work_type)
        self.transposed = load.transposed and not slabs.symmetric
        self._data = {i: self._converted(one) for i, one in load.data.items()}
        slack = np.where(load.rough, max(LIMITS.rough_tolerance / tolerance, 1), 1)
        self._slack = np.repeat(slack, 1 + (self._columns_type != slabs.work_type))
        self._accuracy = LIMITS.local_share * tolerance * slack.min()
        self._loads: dict[int, tuple[CondensedLoad, Array]] = {}
        self._values: dict[int, Array] = {}  # on the sites of each double slab; the next guess
        self._reduced: dict[int, Array] = {}
        self._means: dict[int, Array] = {}
        self._volume: Volume = {}

    def _converted(self, data: Data) -> Data:
        def convert(array: Array) -> Array:
            return np.ascontiguousarray(array, self._columns_type).view(self._slabs.work_type)

        if self._columns_type == self._slabs.work_type:  # a real source needs no complex copy
            rest = Data(np.zeros(0), data.faces, data.residual).map(convert)
            return data._replace(faces=rest.faces, residual=rest.residual)
        return data.map(convert)

    def reduce(self, double: int, slab: DoubleSlab, kept: bool = False) -> None:
        """Find one interface's part of f̂ now, while its factors are at hand. If they are `kept`,
        a further pass can make up for its error. Not collective."""
        zeros = [np.zeros((self._slabs.size, len(self._slack)), self._slabs.work_type)] * len(
            slab.sides
        )
        accuracy = self._accuracy
        if not (kept and self._slabs.settings.refine):
            accuracy *= LIMITS.first_local_share / LIMITS.local_share
        accuracy = 1.0 if is_single(slab.solver.dtype) else accuracy  # the first pass is no better
        self._reduced[double] = self._solve(double, slab, zeros, accuracy)
        self._means[double] = np.abs(self._values[double]).mean(axis=(0, 1))
        if slab.sides:  # with zero on those it is no guess, and would only cost a product
            del self._values[double]

    def reduce_all(self, factors: LocalFactors) -> ReducedLoad:
        traces, owned = self._slabs.zero_traces(len(self._slack)), self._slabs.chain.owned
        missing = [double for double in owned if double not in self._reduced]
        self._on_each(factors, missing, partial(self.reduce, kept=factors.keep))
        for row, double in zip(traces, owned):
            row[:] = self._reduced[double]
        return self._with_scales(traces)

    def _on_each(
        self,
        factors: LocalFactors,
        doubles: Sequence[int],
        work: Callable[[int, DoubleSlab], None],
    ) -> None:
        def task(double: int) -> None:
            with factors.of(double) as slab:
                work(double, slab)

        for double in doubles if factors.at_once > 1 else ():  # neighbours share a load
            self._condensed(double)
        list(in_threads(task, doubles, factors.at_once))

    def _with_scales(self, traces: Array) -> ReducedLoad:
        means = np.max([np.zeros(len(self._slack)), *self._means.values()], axis=0)
        scales = self._slabs.run.team.max(means) * self._slabs.size**0.5
        return ReducedLoad(traces, scales, self._slack)

    def residual(self, factors: LocalFactors, traces: Array, accuracy: float) -> Array:
        """Give f̂ - S u, from local solves of this relative accuracy or better."""
        self._slabs.run.pause()
        chain, accuracy = self._slabs.chain, min(accuracy, self._accuracy)
        halo, residual = chain.start_halo(traces)(), -traces

        def add(double: int, slab: DoubleSlab) -> None:
            around = chain.incoming(local := double - chain.owned.start, traces, halo)
            if slab.sides or (centre := self._check_together(double, slab, accuracy)) is None:
                centre = self._solve(double, slab, around, accuracy)
            residual[local] += centre
            if not factors.keep:
                self._reconstruct(double, slab)

        self._on_each(factors, chain.owned, add)
        return residual

    def _check_together(self, double: int, slab: DoubleSlab, accuracy: float) -> Array | None:
        """Without sides, solving again only checks the first solve. Do that for one random sum of
        the columns. If it passes, give their centres, each with all of the sum's change."""
        if len(self._slack) < TOGETHER_FROM or double not in self._values:
            return None
        centre = slab.centre_of(self._values[double])
        if not ((sizes := column_sizes(centre)) > LIMITS.underflow).all():
            return None
        # Of unequal sizes, or equal columns could cancel.
        shares = np.random.default_rng(0).uniform(1, 2, (len(sizes), 1)) / sizes[:, None]
        shares[::2] *= -1
        values = self._values[double] @ shares
        loads = [one @ shares for one in self._condensed(double)[0]]
        change = slab.solve(values, loads, [], accuracy, self.transposed) - centre @ shares
        return centre + change * sizes if np.linalg.norm(change) <= accuracy else None

    def volume(self, factors: LocalFactors) -> Volume:
        """Give the solution that goes with the traces of the last `residual`."""
        self._on_each(factors, sorted(factors.alive), self._reconstruct)
        volume = {i: values.view(self._columns_type) for i, values in sorted(self._volume.items())}
        if self._dtype != self._columns_type:  # open slabs are complex, but this problem is not
            return {i: values.real.copy() for i, values in volume.items()}
        return volume

    def _condensed(self, double: int) -> tuple[list[Array], list[Array]]:
        """Give the loads and the known values on the sites of its single slabs."""
        indices, dtype = self._slabs.partition.singles(double), self._slabs.work_type
        for index in indices:
            if index not in self._loads:
                single = self._slabs.singles[index]
                self._loads[index] = single.load(self._data[index], dtype, self.transposed)
        return [self._loads[i][0].rows for i in indices], [self._loads[i][1] for i in indices]

    def _solve(self, double: int, slab: DoubleSlab, traces: list[Array], accuracy: float) -> Array:
        loads, known = self._condensed(double)
        if double not in self._values:
            self._values[double] = slab.start(known)
        return slab.solve(self._values[double], loads, traces, accuracy, self.transposed)

    def _reconstruct(self, double: int, slab: DoubleSlab) -> None:
        slabs, parts = self._slabs, slab.split(self._values.pop(double))
        for index, single, unknowns in zip(slabs.partition.singles(double), slab.singles, parts):
            # A single slab is taken from the double slab of its own number, if that is here.
            if index == double or index not in slabs.chain.owned:
                load, data = self._loads[index][0], self._data[index]
                self._volume[index] = single.on_nodes(unknowns, load, data)


class TransposedSolves(LocalSolves):
    """The solves for Aᵀ on the blocks of S, whose adjoint acts on loads rather than on traces.

    Double slab j solves for the load of single slab j and a further load μ(j) at its centre, with
    zero on its faces. The sum of these solutions leaves a residual on the interfaces alone, and
    that is f̂ - Sᴴ μ once it is conjugated. On interface j only the j-th of them is not zero.
    """

    def reduce_all(self, factors: LocalFactors) -> ReducedLoad:
        zeros = self._slabs.zero_traces(len(self._slack))
        return self._with_scales(self.residual(factors, zeros, self._accuracy))

    def residual(self, factors: LocalFactors, traces: Array, accuracy: float) -> Array:
        self._slabs.run.pause()
        chain, accuracy = self._slabs.chain, min(accuracy, self._accuracy)
        self._centres, left_over = np.empty_like(traces), []
        for local, double in enumerate(chain.owned):
            with factors.of(double) as slab:
                loads = self._condensed(double)[0]
                loads[-1] = loads[-1] * (1 not in slab.sides)  # the next double slab takes it
                self._means[double] = np.abs(loads[0]).mean(axis=(0, 1))
                central = traces[local].conj()
                self._centres[local], left = slab.solve_for_fluxes(loads, central, accuracy)
                left_over.append(left)
        return chain.collect(left_over, traces).conj() - traces

    def volume(self, factors: LocalFactors) -> Volume:
        super().residual(factors, self._centres, self._accuracy)
        return super().volume(factors)
