"""The derivative of a problem's data on all ranks, a block of right-hand sides at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from slabmpi.arrays import Array, in_parts
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.single_slab import Data, SingleSlab
from slabmpi.gradients.equations import Equations
from slabmpi.gradients.parameter import Parameter, Slopes
from slabmpi.gradients.reading import Probes, Reading
from slabmpi.interface.receivers import Receivers
from slabmpi.interface.slabs import Load, Volume
from slabmpi.limits import LIMITS
from slabmpi.solving.blocks import Block, steady_blocks
from slabmpi.solving.inverse import Inverse


class Linearization:
    """On the inverse's present slabs. Making one and all methods are collective, and must be part
    of work that is `restarting`. Data are arrays (right-hand sides, probes)."""

    def __init__(self, inverse: Inverse, parameter: Parameter) -> None:
        self._inverse, self.parameter, problem = inverse, parameter, inverse.problem
        self.slabs = slabs = inverse.slabs
        self._team, self._only_block = slabs.run.team, list[Block]()
        beside = slabs.across({i: one.scheme.seam_weights() for i, one in slabs.singles.items()})
        with self._team.together(), slabs.run.timer("discretize"):
            self._check_null_space()
            reference = problem.domain.locate(problem.probes)
            self._receivers = Receivers(slabs, reference)
            self._readings, self._equations = dict[int, Reading](), dict[int, Equations]()
            probes = None
            for index, single in slabs.singles.items():
                probes = probes or Probes(Grid.of(problem), single.scheme.to_grid, reference)
                self._readings[index] = Reading(single, beside[index], probes, parameter)

    def _equations_of(self, index: int) -> Equations:
        if index not in self._equations:
            self._equations[index] = Equations(self.slabs.singles[index], self.parameter)
        return self._equations[index]

    def _check_null_space(self) -> None:
        slabs, parameter = self.slabs, self.parameter
        if not slabs.survey.singular:
            return
        if slabs.medium.convects:
            raise parameter.refusal("with convection, no face holds u; give it a value on one")
        faces = (face for single in slabs.singles.values() for face in single.faces.values())
        loose = [
            parameter.twin.conditions[face.key].alpha for face in faces if not face.alpha.all()
        ]
        if parameter.enters_any(loose) or Slopes(parameter, slabs.medium).in_reaction:
            raise parameter.refusal(
                "u is fixed only up to a constant, and a change of the parameter could fix it"
            )

    def _blocks(self) -> Iterator[Block]:
        """The solutions. Those of a single block are kept for the next product."""
        problem = self._inverse.problem
        for block in self._only_block or steady_blocks(self._inverse, problem):
            if problem.count <= LIMITS.columns:
                self._only_block = [block]
            yield block

    def is_complex(self) -> bool:
        """Say whether the data or their changes are. Real ones have complex changes if a slope is
        complex, which the loads of a change show without a solve for them."""
        change = self.parameter.change(np.random.default_rng(0).random(self.parameter.shape))
        for columns, volume, _ in self._blocks():
            found = self._team.any(any(map(np.iscomplexobj, volume.values())))
            arrays = {} if found else self._loads(change, volume, columns)
            if found := found or self._team.any(any(map(np.iscomplexobj, arrays.values()))):
                break
        self._finish()
        return found

    def _loads(self, change: Array, volume: Volume, columns: range) -> Volume:
        with self._team.together(), self.slabs.run.timer("discretize"):
            return {
                i: self._equations_of(i).load(change, _flat(u), columns) for i, u in volume.items()
            }

    def forward(self, change: Array) -> Array:
        """Give the change of the data for one of the parameter, as the user has it."""
        change, found = self.parameter.change(change), []
        for columns, volume, _ in self._blocks():
            loads = self._loads(change, volume, columns)
            changed, joined = self._solve(loads, len(columns), False), self.slabs.blended(volume)
            total = np.zeros((len(self._inverse.problem.probes), len(columns)))
            for index in self.slabs.kept:
                reading = self._readings[index]
                total = total + reading.values(_flat(changed[index]))
                total = total + reading.changed(change, _flat(joined[index]))
            found.append(self._team.sum_any(total).T)
        self._finish()
        return np.concatenate(found)

    def backward(self, weigh: Callable[[range, Array], Array]) -> Array:
        """Give the gradient of the real part of the sum of some weights times the data.

        `weigh` gives those of a block, from its right-hand sides and its data.
        """
        self._finish()  # what an earlier failure may have left
        gradient = self.parameter.zero_gradient()
        for columns, volume, _ in self._blocks():
            weights = weigh(columns, self._receivers.read(volume, len(columns))).T
            loads = {i: reading.transposed(weights) for i, reading in self._readings.items()}
            adjoints, joined = self._solve(loads, len(columns), True), self.slabs.blended(volume)
            with self._team.together(), self.slabs.run.timer("discretize"):
                for index in self.slabs.kept:
                    own = _flat(volume[index]), _flat(adjoints[index])
                    self._equations_of(index).add_weights(*own, columns, gradient)
                    self._readings[index].add_weights(_flat(joined[index]), weights)
        self._finish(gradient)
        return self.parameter.as_given(self._team.sum(gradient))

    def _finish(self, gradient: Array | None = None) -> None:
        with self._team.together(), self.slabs.run.timer("discretize"):
            for equations in self._equations.values():
                equations.finish(gradient)
            for reading in self._readings.values():
                reading.finish(gradient)

    def _solve(self, loads: Volume, columns: int, transposed: bool) -> Volume:
        data = {i: _as_data(self.slabs.singles[i], load) for i, load in loads.items()}
        return self._inverse.solve(Load(data, np.zeros(columns, bool), True, transposed))[0]


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _as_data(single: SingleSlab, loads: Array) -> Data:
    """From loads (nodes, columns) on the unknowns' own equations."""
    loads, volumes = loads.reshape(*single.grid.shape, -1), single.scheme.volumes()[..., None]
    inside, parts = volumes > 0, in_parts(loads)
    on_faces = (parts * (1.0 - inside)).view(loads.dtype)
    single.scheme.sum_across_periods(on_faces)
    source = (parts * (inside / np.where(inside, volumes, 1))).view(loads.dtype)
    return single.zero_data(loads.shape[-1], loads.dtype)._replace(source=source, residual=on_faces)
