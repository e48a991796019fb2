"""Data whose solutions, on the factors at hand, are estimates of a solution's errors."""

from collections.abc import Callable
from math import log
from typing import NamedTuple

import numpy as np

from slabmpi.accuracy.norms import Norms
from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev
from slabmpi.discretization.residual import WeakForm
from slabmpi.discretization.single_slab import Data, SingleSlab
from slabmpi.interface.slabs import Slabs, Volume
from slabmpi.problem import FACES


def residuals(slabs: Slabs, of: Callable[[int, WeakForm], Array]) -> Volume:
    """The residual (*nodes, columns) that `of` gives for each single slab, made fit to be a load:
    summed across the interfaces, shared out again, and zero where u is given. Collective."""
    with slabs.run.team.together():
        found = {index: of(index, WeakForm(single)) for index, single in slabs.singles.items()}
    live = {i: one.grid.at_nodes(one.grid.live)[..., None] for i, one in slabs.singles.items()}
    beside = slabs.across({i: 1.0 * own[[0, -1]] for i, own in live.items()})
    for index, neighbours in slabs.across(found).items():
        values = found[index]
        for end, other, shared in zip((0, -1), neighbours, beside[index]):
            if other is not None and shared is not None:
                values = values.astype(np.result_type(values, other), copy=False)
                values[end] = (values[end] + other) * live[index][end] / (1 + shared)
        for face in slabs.singles[index].faces.values():
            face.fix_nodes(values, np.zeros(()))
        found[index] = values
    return found


class Walls(NamedTuple):
    """Those behind the absorbing layers, for one of some solutions."""

    column: int
    loudness: float  # the data's mean size on the loudest wall, over the solution's
    data: dict[int, Data]  # their solution measures the echo


def loudest_walls(slabs: Slabs, volume: Volume, count: int) -> Walls | None:
    """Give those of the solution that is loudest there, if there are layers. Collective."""
    if not any(condition.thickness for condition in slabs.problem.boundary.values()):
        return None
    values = {i: _wall_values(single, volume[i]) for i, single in slabs.singles.items()}
    sizes = Norms(slabs, volume, count).mean_sizes()
    loudness = _mean_on_walls(slabs, values, count) / np.where(sizes > 0, sizes, 1)
    column = int(loudness.argmax())
    faces = {i: [face[..., [column]] for face in values[i]] for i in values}
    data = {i: zeros._replace(faces=faces[i]) for i, zeros in slabs.zero_data(1).items()}
    return Walls(column, float(loudness[column]), data)


def _wall_values(single: SingleSlab, values: Array) -> list[Array]:
    """For each face, the change of its data (*face, columns) if the absorbing layers were twice
    as strong, to first order. That measures the wave which reaches their walls and comes back."""
    faces = single.zero_data(values.shape[-1], values.dtype).faces
    values, order = single.scheme.on_grid(values), single.grid.order
    for layer in single.medium.geometry.layers:
        axis, side = layer.axis, int(layer.end > layer.start)
        if (axis, side) in single.faces:
            lines = np.moveaxis(values, axis, 0)
            cell = lines[-order:] if side else lines[:order]
            slope = np.tensordot(chebyshev.differentiation(order)[-side], cell, 1)
            stretch = 1 + layer.slope([np.array(layer.end)] * (axis + 1))
            change = -layer.shift * slope / (stretch * single.grid.axes[axis].widths[-side])
            faces[list(single.faces).index((axis, side))] = np.expand_dims(change, axis)
    return faces


def _mean_on_walls(slabs: Slabs, walls: dict[int, list[Array]], columns: int) -> Array:
    """Their mean modulus on the wall where it is largest, (columns,). Collective."""
    sums = np.zeros((len(FACES), 2, 1 + columns))
    for index in slabs.kept:
        for key, values in zip(slabs.singles[index].faces, walls[index]):
            sizes = np.abs(values).reshape(-1, columns)
            sums[key] += np.r_[len(sizes), sizes.sum(axis=0)]
    sums = slabs.run.team.sum(sums)
    return (sums[..., 1:] / np.maximum(sums[..., :1], 1)).max(axis=(0, 1))


def echo(change: float) -> float:
    """The relative size R of a layer's echo, from that change, which is about R log(1/R)."""
    return change / max(1.0, 2 - log(change)) if change > 0 else 0.0
