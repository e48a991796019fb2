"""How an array lies in the domain, and the signs that it is meant to lie otherwise."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.points import PHYSICAL, REFERENCE, Bounds
from slabmpi.problem.readers.common import Samples, check_numbers

GEOGRAPHIC = {"lon": 0, "longitude": 0, "lat": 1, "latitude": 1}


class Layout(NamedTuple):
    """What is known of an array of samples before it is opened."""

    bounds: Bounds
    blocks: bool  # whether the samples are blocks that fill the bounds, or nodes from end to end
    cells: Sequence[int] | None  # of the discretization, if they span the same bounds
    shape: tuple[int, ...] | None  # in the array's own order, if the user gave it
    axes: tuple[int, ...] | None  # the domain's axis for each of the array's, if they are certain
    flip: tuple[int, ...]  # axes of the domain

    @property
    def order(self) -> tuple[int, ...]:
        return self.axes or tuple(range(len(self.bounds)))


def axis_named(name: str, dimension: int) -> int | None:
    """The number of a coordinate. A vertical section is often labelled x, z."""
    for names in (PHYSICAL, REFERENCE):
        if name.lower() in names:
            return min(names.index(name.lower()), dimension - 1)
    return None


def spelling(axes: Sequence[int]) -> str:
    return "".join(PHYSICAL[axis] for axis in axes)


def squeezed(samples: Samples, dimension: int) -> Samples:
    """Without surplus axes of length one, such as a single time."""
    kept = _kept_axes(samples.shape, dimension)
    return samples if len(kept) == len(samples.shape) else samples.transposed(kept)


def _kept_axes(shape: Sequence[int], dimension: int) -> list[int]:
    long = [axis for axis, count in enumerate(shape) if count != 1]
    return long if len(long) == dimension else list(range(len(shape)))


def arranged(samples: Samples, layout: Layout) -> Samples:
    """With the axes x, y, z, all ascending."""
    return samples.transposed(np.argsort(layout.order).tolist()).flipped(layout.flip)


def check_layout(samples: Samples, layout: Layout) -> None:
    """Refuse an array that shows any sign of not being a uniform grid with the stated axes."""
    bounds, blocks, cells, shape, axes, _ = layout
    names, found = ", ".join(PHYSICAL[: len(bounds)]), list(samples.shape)
    check_numbers(samples.dtype)
    if len(found) != len(bounds):
        raise InputError(f"its shape is {found}; it needs exactly the axes {names}")
    if shape and found != [shape[axis] for axis in _kept_axes(shape, len(bounds))]:
        remedy = "correct one of them"
        if sorted(shape) == sorted(found):
            remedy = "transpose it, or give shape in the array's own order and name that with axes"
        raise InputError(f"its shape is {found}, not {list(shape)}; {remedy}")
    if not (shape and axes):
        _check_labels(samples, layout)
    for axis, count, dimension in zip(layout.order, found, samples.dimensions):
        for name, coordinates in dimension.scales:
            if len(coordinates) == count or blocks:
                _check_scale(name, coordinates, len(coordinates) > count, axis, found, layout)
    guides = [[high - low for low, high in bounds], *([cells] if cells else [])]
    if shape is None and axes is None and 0 not in found and not _fits(found, guides, blocks):
        for order in itertools.permutations(range(len(found))):
            if _fits([found[order.index(axis)] for axis in range(len(found))], guides, blocks):
                raise InputError(
                    f"its shape {found} fits the bounds or the cells only when transposed; name "
                    f'its order, as with axes = "{spelling(order)}", or confirm the order {names} '
                    f"with shape = {found}"
                )


def _fits(shape: Sequence[int], guides: Sequence[Sequence[float]], blocks: bool) -> bool:
    """Whether the samples, or the gaps between nodes, are in proportion to one of the guides."""
    counts = [np.array(shape)] if blocks else [np.array(shape), np.array(shape) - 1]
    densities = [count / np.array(guide) for guide in guides for count in counts]
    return any(density.max() <= 1.02 * density.min() for density in densities)


def _check_labels(samples: Samples, layout: Layout) -> None:
    labelled = {}
    for position, dimension in enumerate(samples.dimensions):
        for name in dimension.labels:
            axis = axis_named(name, len(samples.shape))
            if axis is None and not (layout.shape or layout.axes):
                axis = GEOGRAPHIC.get(name.lower())
            if axis is not None:
                labelled[position] = name, axis
    for position, (name, axis) in labelled.items():
        if axis != layout.order[position]:
            spare = iter(set(layout.order) - {axis for _, axis in labelled.values()})
            order = [
                labelled[n][1] if n in labelled else next(spare) for n in range(len(layout.order))
            ]
            remedy = f"to overrule the labels, give both axes and shape = {list(samples.shape)}"
            if len(set(order)) == len(order):
                remedy = f'write axes = "{spelling(order)}" or, {remedy}'
            own = PHYSICAL[layout.order[position]]
            raise InputError(f"its {own} axis is labelled {name}; {remedy}")


def _check_scale(
    name: str, nodes: Array, are_edges: bool, axis: int, shape: list[int], layout: Layout
) -> None:
    """A scale gives the places of the samples or, for blocks, perhaps their edges."""
    if len(nodes) < 2 or not nodes.any():  # netCDF leaves zeros where it has no values
        return
    low, high = layout.bounds[axis]
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    slack = 0.01 * abs(spacing)
    if not (spacing and np.abs(nodes - nodes[0] - spacing * np.arange(len(nodes))).max() <= slack):
        raise InputError(f"its scale {name} does not rise evenly; resample the data")
    if spacing < 0 and axis not in layout.flip:
        raise InputError(
            f'its scale {name} does not rise evenly, but falls; add flip = ["{PHYSICAL[axis]}"]'
        )
    margin = abs(spacing) / 2 if layout.blocks and not are_edges else 0
    start, end = nodes.min() - margin, nodes.max() + margin
    misfit = max(abs(start - low), abs(end - high))
    if spacing > 0 and axis in layout.flip:  # a depth becomes a height, from whatever level
        misfit = abs(end - start - (high - low))
    if layout.shape is None and misfit > slack:
        raise InputError(
            f"its scale {name}{', as the centres of blocks,' if margin else ''} spans "
            f"[{start:g}, {end:g}] but the bounds are [{low:g}, {high:g}]; give the field its own "
            f"bounds or another centering or, to stretch it, add shape = {shape}"
        )
