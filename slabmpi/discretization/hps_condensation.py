"""Eliminating all that lies inside some patches of HPS cells: inner nodes first, then faces."""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.hps_cell import Cell
from slabmpi.linalg.dense import LU, largest
from slabmpi.linalg.patches import Patches

BATCH_ENTRIES = 2**16  # a batch of cells' inner blocks stays in the cache


class Condensation:
    """Cells are listed patch by patch. Arrays on patches are (patches, face nodes, columns)."""

    def __init__(self, cell: Cell, patch: int) -> None:
        self._cell = cell
        self._patches = Patches(cell.dimension, cell.block, patch)
        self._response = np.empty(0)  # (cells, inner nodes, face nodes), of the wrong sign
        self._factors: list[LU] = []
        self._flux_terms = np.empty(0)
        self.growth = 1.0  # how much it amplifies in a cell

    @property
    def patch_growth(self) -> float:
        return self._patches.growth

    @property
    def nbytes(self) -> int:
        factors = sum(lu.nbytes for lu in self._factors)
        return self._response.nbytes + self._flux_terms.nbytes + self._patches.nbytes + factors

    def maps(self, coefficients: Array, loads: bool) -> Array:
        """From values to fluxes on the patches, for coefficients (cells, terms, active nodes).

        One cell may stand for all. With `loads`, `pass_up` can follow.
        """
        cell, count, dtype = self._cell, len(coefficients), coefficients.dtype
        size = cell.faces.stop - cell.faces.start
        self._response = np.empty((count, cell.inner.stop, size), dtype)
        patterns = (cell.inner_from_inner, cell.inner_from_faces, cell.flux_from_inner)
        entries = [pattern.entries(coefficients) for pattern in patterns]
        maps = cell.flux_from_faces.blocks(cell.flux_from_faces.entries(coefficients))
        step = max(1, BATCH_ENTRIES // cell.inner.stop**2)
        with np.errstate(all="ignore"):
            for batch in (slice(start, start + step) for start in range(0, count, step)):
                inner, given, fluxes = (one.blocks(e[batch]) for one, e in zip(patterns, entries))
                factors, response = [LU(block) for block in inner], self._response[batch]
                for lu, right, solved in zip(factors, given, response):
                    lu.solve(right, out=solved)
                self._factors += factors if loads else []
                self.growth = max(self.growth, largest(response))
                maps[batch] -= fluxes @ response
            if loads:
                self._flux_terms = coefficients[:, 1 : 1 + cell.dimension, cell.faces].copy()
            return self._patches.condense(maps, loads)

    def pass_up(self, source: Array) -> tuple[Array, list[Array]]:
        """The fluxes of the solution that is zero on the patches' surfaces, and its other values.

        The source is (cells, inner nodes, columns).
        """
        if len(self._factors) < len(source):
            stacked = self._factors[0].solve(np.concatenate(source, axis=1))
            inner = np.stack(np.split(stacked, len(source), axis=1))
        else:
            inner = np.stack([lu.solve(part) for lu, part in zip(self._factors, source)])
        fluxes, on_faces = self._patches.pass_up(self._cell.flux_of_inner(self._flux_terms, inner))
        return fluxes, [inner, *on_faces]

    def hand_down(self, values: Array, particular: list[Array]) -> Array:
        """The solution (cells, active nodes, columns), from that on the patches' surfaces.

        `particular` is from `pass_up`; empty if there is no source.
        """
        faces = self._patches.hand_down(values, particular[1:])
        inner = (particular[0] if particular else 0) - self._response @ faces
        return np.concatenate([inner, faces], axis=1)
