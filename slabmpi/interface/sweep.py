"""Local solves on all of a rank's double slabs, for given data and given traces."""

from collections.abc import Callable

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.scheme import Load
from slabmpi.discretization.single_slab import Data
from slabmpi.interface.slabs import Slabs

Volume = dict[int, Array]  # for each of a rank's single slabs, values (*nodes, columns)


class Sweep:
    """With zero traces a sweep gives the reduced load f̂. With traces u it gives f̂ + K u, hence
    the true residual, and the solution in the volume on the way.

    `data` is by single slab, in the type of the operator. `like` is a vector of traces. The
    tolerance is `slack` times the problem's.
    """

    def __init__(
        self,
        slabs: Slabs,
        data: dict[int, Data],
        like: Array,
        pause: Callable[[], None],
        slack: float = 1.0,
    ) -> None:
        self._slabs, self._data, self._like, self._pause = slabs, data, like, pause
        self._loads: dict[int, tuple[Load, Array]] = {}
        self._values: dict[int, Array] = {}  # on the sites of each double slab; the next guess
        self._reduced: dict[int, Array] = {}
        self._volume: Volume = {}
        self._accuracy = 1e-3 * slabs.problem.solver.tolerance * slack

    def reduce(self, double: int, slab: DoubleSlab) -> None:
        """Find one interface's part of f̂ now, while its factors are at hand."""
        zeros = [np.zeros(self._like.shape[1:], self._like.dtype)] * len(slab.sides)
        self._reduced[double] = self._solve(double, slab, zeros, self._accuracy)

    def reduced_load(self) -> Array:
        load = np.empty_like(self._like)
        for row, double in zip(load, self._slabs.chain.owned):
            if double not in self._reduced:
                with self._slabs.factors(double) as slab:
                    self.reduce(double, slab)
            row[:] = self._reduced.pop(double)
        return load

    def scales(self) -> Array:
        """After `reduced_load`: the norm of traces as large as the local solutions. Collective."""
        means = np.zeros(self._like.shape[-1])
        for values in self._values.values():
            means = np.maximum(means, np.abs(values).mean(axis=(0, 1)))
        return self._slabs.chain.team.max(means) * self._like.shape[1] ** 0.5

    def residual(self, traces: Array, accuracy: float) -> Array:
        """Collective."""
        self._pause()
        chain = self._slabs.chain
        halo = chain.start_halo(traces)()
        residual = -traces
        for local, double in enumerate(chain.owned):
            with self._slabs.factors(double) as slab:
                around = chain.around(local, traces, halo)
                residual[local] += self._solve(
                    double, slab, around, min(accuracy, self._accuracy * 20)
                )
                if not self._slabs.keep:
                    self._reconstruct(double, slab)
        return residual

    def volume(self) -> Volume:
        """The solution that goes with the traces of the last `residual`."""
        for double, slab in self._slabs.factorized.items():
            self._reconstruct(double, slab)
        return self._volume

    def _solve(self, double: int, slab: DoubleSlab, traces: list[Array], accuracy: float) -> Array:
        indices = self._slabs.partition.singles(double)
        for index, single in zip(indices, slab.singles):
            if index not in self._loads:
                self._loads[index] = single.load(self._data[index])
        loads, known = zip(*(self._loads[index] for index in indices))
        if double not in self._values:
            self._values[double] = slab.start(list(known))
        return slab.solve(self._values[double], [load.rows for load in loads], traces, accuracy)

    def _reconstruct(self, double: int, slab: DoubleSlab) -> None:
        slabs = self._slabs
        parts = zip(
            slabs.partition.singles(double), slab.singles, slab.split(self._values.pop(double))
        )
        for index, single, unknowns in parts:
            # A single slab is taken from the double slab of its own number, if that is here.
            if index == double or index not in slabs.chain.owned:
                self._volume[index] = single.on_nodes(
                    unknowns, self._loads[index][0], self._data[index]
                )
