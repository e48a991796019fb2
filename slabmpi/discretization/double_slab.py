"""Two single slabs joined at their interface, and factorized."""

from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.linalg.boxes import Box
from slabmpi.linalg.matrix import JoinedMatrix, Part, StoredMatrix
from slabmpi.linalg.slab_solver import SINGLE_ERROR, SlabSolver, layout_of


class DoubleSlab:
    """`matrices` are the singles' own. `sides` says which faces are interfaces. `differences` is
    as in a Strategy. Raises LinAlgError as a SlabSolver does.
    """

    most_error = SINGLE_ERROR  # of a solve in single precision, before any correction

    def __init__(
        self,
        singles: list[SingleSlab],
        matrices: list[StoredMatrix],
        box: Box,
        sides: tuple[int, ...],
        single_precision: bool,
        differences: bool,
    ) -> None:
        self.singles, self.sides, self._matrices = singles, sides, matrices
        self._layout = layout = layout_of(box)
        first, last, size = (one.lattice.size for one in (matrices[0], matrices[-1], layout))
        self._parts = [slice(0, first), slice(size - last, size)][: len(singles)]
        closure, sums = self._closure(), None
        if differences:
            sums = self._join([single.row_sums(matrices[0].dtype) for single in singles])
            for start, added in closure:
                own = sums[start : start + added.lattice.size]
                own += added @ np.ones_like(own)
        parts = [(part.start, matrix) for part, matrix in zip(self._parts, matrices)]
        matrix = JoinedMatrix(layout.lattice, parts + closure, sums)
        live = self._join([single.live_sites() for single in singles])
        self.solver = SlabSolver(matrix, box, single_precision, self.most_error, live)

    def _closure(self) -> list[Part]:
        """What its cuts add to the matrix."""
        return []

    @property
    def row(self) -> Any:
        """Its matrix-free block row."""
        return self.solver

    def start(self, known: list[Array]) -> Array:
        """Values on the sites (sites, block, columns): the singles' boundary data, else zero."""
        values = np.zeros((self._layout.lattice.size, *known[0].shape[1:]), known[0].dtype)
        for part, given in zip(self._parts, known):
            values[part] = given
        for side in self.sides:
            values[self._layout.faces[side]] = 0
        return values

    def solve(
        self,
        values: Array,
        loads: list[Array],
        traces: list[Array],
        accuracy: float,
        transposed: bool,
    ) -> Array:
        """Solve in place for the singles' loads and a trace on each side; gives the central one."""
        for side, trace in zip(self.sides, traces):
            values[self._layout.faces[side]] = trace.reshape(-1, *values.shape[1:])
        self.solver.complete(values, self._join(loads), accuracy, transposed)
        return self.centre_of(values)

    def centre_of(self, values: Array) -> Array:
        return values[self._layout.centre.sites].reshape(-1, values.shape[-1])

    def solve_for_fluxes(
        self, loads: list[Array], central: Array, accuracy: float
    ) -> tuple[Array, list[Array]]:
        """Solve the transposed problem with zero on the faces and a further load at the centre.

        Gives the central trace, and the load that is left over on each side.
        """
        load, centre = self._join(loads), self._layout.centre.sites
        load[centre] += central.reshape(len(centre), *load.shape[1:])
        values = np.zeros_like(load)
        self.solver.complete(values, load, accuracy, transposed=True)
        load -= self.solver.matrix.product(values, transposed=True)
        left = [load[self._layout.faces[side]].reshape(central.shape) for side in self.sides]
        return values[centre].reshape(central.shape), left

    def release(self) -> None:
        """Free the factors now, whoever still holds this object."""
        self.solver.release()
        del self._matrices

    def split(self, values: Array) -> list[Array]:
        return [values[part] for part in self._parts]

    def gain(self) -> float:
        """About the reciprocal of the relative distance from k² to the nearest eigenvalue.

        It is the size of the response to a random load k² v, with v of unit variance.
        """
        masses = self._join([single.masses() for single in self.singles])
        load = masses * np.random.default_rng(0).standard_normal((*masses.shape[:2], 4))
        values = np.zeros(load.shape, self.solver.matrix.dtype)
        with np.errstate(all="ignore"):
            self.solver.complete(values, load, 0.1)
            return float(np.nan_to_num(np.linalg.norm(values) / 2, nan=np.inf))

    def _join(self, rows: list[Array]) -> Array:
        left, right = rows[0], rows[-1]
        shared = len(left) - self._parts[-1].start  # the interface; or all, for one single slab
        joined = np.concatenate([left, right[shared:]])
        if len(rows) > 1:
            joined[len(left) - shared : len(left)] += right[:shared]
        return joined
