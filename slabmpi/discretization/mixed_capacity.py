"""The mixed scheme's mass matrix in the cells where the capacity is rough.

Lumped, it would hold the capacity's projection, which overshoots at a jump and can turn negative.
"""

from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.mixed_cell import MixedCell
from slabmpi.integration import Moments, legendre

GROUP_ENTRIES = 10**6  # of the matrices that are formed at a time


class RoughCapacity:
    """`moments` are those of |J| times the capacity. Arrays are (*grid.shape, columns), and the
    methods fill in the inner nodes of these cells."""

    def __init__(self, moments: Moments, cell: MixedCell, grid: Grid) -> None:
        self._moments, self._cell, self._dimension = moments.coefficients[0], cell, grid.dimension
        places = np.unravel_index(moments.cells, grid.cells)
        self._nodes = tuple(
            np.expand_dims(
                axis.cell_indices[place, 1:-1], [1 + k for k in range(len(places)) if k != index]
            )
            for index, (axis, place) in enumerate(zip(grid.axes, places))
        )

    def multiply(self, values: Array, result: Array) -> None:
        """Project the capacity times the values, by a quadrature that is exact for it."""
        n, modes, dimension = self._cell.n, self._moments.shape[-1], self._dimension
        up = legendre.to_nodes(modes, n) @ legendre.to_modes(n)
        down = legendre.to_nodes(n, modes) @ legendre.to_modes(modes)
        capacity = legendre.transform([legendre.to_nodes(modes, modes)] * dimension, self._moments)
        fine = legendre.transform([up] * dimension, np.moveaxis(values[self._nodes], -1, 0))
        found = legendre.transform([down] * dimension, capacity * fine)
        result[self._nodes] = np.moveaxis(found, 0, -1)

    def divide(self, values: Array, result: Array) -> None:
        """Undo `multiply`."""
        cell, given = self._cell, values[self._nodes]
        size = prod(given.shape[1:-1])
        loads = given.reshape(len(given), size, -1)
        loads = loads * outer([cell.weights] * self._dimension).reshape(-1, 1)
        step = max(1, GROUP_ENTRIES // size**2)
        for start in range(0, len(loads), step):
            group = slice(start, start + step)
            matrices = legendre.gram([cell.mass_table] * self._dimension, self._moments[group])
            loads[group] = np.linalg.solve(matrices, loads[group])
        result[self._nodes] = loads.reshape(given.shape)
