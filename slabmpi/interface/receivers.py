"""Reading solutions at some points straight from the slabs, without joining them."""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.nodal import stencil_on
from slabmpi.interface.slabs import Slabs, Volume
from slabmpi.linalg.rows import RowProduct, RowProducts


class Receivers:
    """At the points with these reference coordinates (points, d), the same on all ranks."""

    def __init__(self, slabs: Slabs, reference: Array) -> None:
        self._slabs, self._count = slabs, len(reference)
        self._rows: dict[int, RowProducts] = {}
        for index in slabs.kept:
            scheme = slabs.singles[index].scheme
            first = scheme.grid.axes[0]
            cells = np.searchsorted(first.all_edges[1:-1], reference[:, 0], side="right")
            if len(own := np.flatnonzero((first.span.start <= cells) & (cells < first.span.stop))):
                nodes, weights = interpolation(scheme.grid, scheme.to_grid, reference[own])
                product = RowProduct(weights[:, None], nodes, own[:, None], aside=True)
                self._rows[index] = RowProducts([product])

    def read(self, volume: Volume, columns: int) -> Array:
        """Give the values (columns, points) that a Solution would. It blends the volume where
        slabs meet. Collective."""
        slabs, volume = self._slabs, self._slabs.blended(volume, overwrite=True)
        found = np.zeros((self._count, columns), slabs.type_of(volume.values()))
        for index, rows in self._rows.items():
            values = slabs.singles[index].scheme.without_lost_layers(volume[index])
            rows.apply(np.ascontiguousarray(values, found.dtype).reshape(-1, columns), found)
        return np.asarray(slabs.run.team.sum(found).T)


def interpolation(grid: Grid, to_grid: Array, reference: Array) -> tuple[Array, Array]:
    """Give the flat indices and the weights, both (points, terms), of the nodes that make up the
    values at some points of a grid. `to_grid` is a Scheme's."""
    count = len(reference)
    nodes, weights = np.zeros((count, 1), int), np.ones((count, 1))
    for axis, line in zip(grid.axes, reference.T):
        indices, along = stencil_on(axis, line, False)
        nodes = (axis.size * nodes[:, :, None] + indices[:, None]).reshape(count, -1)
        weights = (weights[:, :, None] * (along @ to_grid)[:, None]).reshape(count, -1)
    return nodes, weights
