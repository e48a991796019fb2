"""Eliminating all that lies inside some patches of cells: inner nodes first, then faces."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell import Cell
from slabmpi.discretization.scheme import Growth
from slabmpi.linalg.dense import LU, largest, transpose
from slabmpi.linalg.patches import Patches

BATCH_ENTRIES = 2**17  # a batch of cells' inner blocks stays in the cache
INVERT_UP_TO = 27  # inner nodes; smaller cells are inverted all at once, for a call costs more
# Cells up to this size are inverted too once they have had so many loads, as in time stepping.
INVERT_LATER_UP_TO, INVERT_AFTER = 150, 6


class CellMatrices(NamedTuple):
    """The four blocks (cells, rows, columns) of some cells' equations."""

    inner_from_inner: Array
    inner_from_faces: Array
    flux_from_inner: Array
    flux_from_faces: Array


Assembler = Callable[[Array], CellMatrices]  # from the flat indices of some cells


class _Batch:
    """The factors of some cells' inner blocks, and the nonzero entries of their fluxes."""

    def __init__(self, matrices: Array) -> None:
        self._inverses: Array | None = None
        if matrices.shape[-1] <= INVERT_UP_TO:
            with suppress(np.linalg.LinAlgError):
                self._inverses = np.linalg.inv(matrices)
        self._factors = [LU(matrix) for matrix in matrices] if self._inverses is None else []
        self.count, self.nbytes = len(matrices), matrices.nbytes
        self._solves = 0

    def solve(self, loads: Array, out: Array, transposed: bool = False) -> Array:
        """For loads (cells, inner nodes, columns), which it may overwrite."""
        self._solves += 1
        if self._factors and self._solves > INVERT_AFTER and loads.shape[1] <= INVERT_LATER_UP_TO:
            identity = np.eye(loads.shape[1], dtype=loads.dtype)
            self._inverses = np.array([lu.solve(identity.copy()) for lu in self._factors])
            self._factors = []
        if self._inverses is not None:
            inverses = transpose(self._inverses) if transposed else self._inverses
            return np.matmul(inverses, loads, out=out)
        if self.count < len(loads):  # one cell stands for all
            joined = loads.transpose(1, 0, 2).reshape(loads.shape[1], -1)
            solved = self._factors[0].solve(joined, None, transposed)
            out[:] = solved.reshape(-1, *loads.shape[::2]).transpose(1, 0, 2)
        else:
            for lu, right, result in zip(self._factors, loads, out):
                lu.solve(right, result, transposed)
        return out

    def keep_fluxes(self, fluxes: Array) -> None:
        self._shape = fluxes.shape
        self._places = np.flatnonzero(fluxes.any(axis=0)).astype(np.int32)
        self._entries = fluxes.reshape(self.count, -1)[:, self._places]
        self.nbytes += self._entries.nbytes + self._places.nbytes

    def fluxes(self) -> Array:
        matrices = np.zeros(self._shape, self._entries.dtype)
        matrices.reshape(self.count, -1)[:, self._places] = self._entries
        return matrices


class Condensation:
    """Cells are listed patch by patch. Arrays on patches are (patches, face nodes, columns).

    With `in_parts`, the cells are real and the columns complex, as between impedance faces.
    """

    def __init__(self, cell: Cell, patch: int, symmetric: bool, in_parts: bool = False) -> None:
        self._cell, self._symmetric, self._in_parts = cell, symmetric, in_parts
        self._patches = Patches(cell.dimension, cell.block, patch)
        self._response = np.empty(0)  # (cells, inner nodes, face nodes), of the wrong sign
        self._batches: list[_Batch] = []
        self._largest_response = 1.0

    @property
    def growth(self) -> Growth:
        return Growth(self._largest_response, self._patches.growth)

    @property
    def nbytes(self) -> int:
        factors = sum(batch.nbytes for batch in self._batches)
        return self._response.nbytes + self._patches.nbytes + factors

    def _parts(self, values: Array) -> Array:
        split = self._in_parts and values.ndim
        return np.ascontiguousarray(values, complex).view(float) if split else values

    def _whole(self, parts: Array) -> Array:
        return np.ascontiguousarray(parts).view(complex) if self._in_parts else parts

    def maps(self, assemble: Assembler, numbers: Array, dtype: np.dtype, loads: bool) -> Array:
        """From values to fluxes on the patches, for the cells with these numbers.

        One cell may stand for all. With `loads`, `solve_inside` can follow.
        """
        inner, size = self._cell.inner.stop, self._cell.faces.stop - self._cell.faces.start
        count = len(numbers)
        self._response = np.empty((count, inner, size), dtype)
        maps = np.empty((count, size, size), dtype)
        step = max(1, BATCH_ENTRIES // (inner * max(inner, size)))
        with np.errstate(all="ignore"):
            for cells in (slice(start, start + step) for start in range(0, count, step)):
                square, given, fluxes, own = assemble(numbers[cells])
                batch = _Batch(square)
                response = batch.solve(given, self._response[cells])
                if loads:
                    self._batches.append(batch)
                    if not self._symmetric:
                        batch.keep_fluxes(fluxes)
                self._largest_response = max(self._largest_response, largest(response))
                np.subtract(own, fluxes @ response, out=maps[cells])
            # Without loads, only the error estimate passes fluxes up, and symmetry is near enough.
            return self._patches.condense(maps, self._symmetric or not loads)

    def solve_inside(self, loads: Array, transposed: bool = False) -> tuple[Array, Array]:
        """The solution (cells, inner nodes, columns) for such loads with zero on the cells' faces,
        and its fluxes (cells, face nodes, columns). If `transposed`, `hand_down` solves instead."""
        if transposed:
            return loads, self.extension_transposed(loads)
        loads = self._parts(loads)
        inner = np.empty(loads.shape, loads.dtype)
        fluxes = [transpose(self._response) @ loads] if self._symmetric else []
        for cells, batch in self._by_batch():
            batch.solve(loads[cells].copy(), inner[cells])
            fluxes += [] if self._symmetric else [batch.fluxes() @ inner[cells]]
        return self._whole(inner), self._whole(np.concatenate(fluxes))

    def _by_batch(self) -> Iterator[tuple[slice, _Batch]]:
        start = 0
        for batch in self._batches:
            yield slice(start, start + batch.count if len(self._response) > 1 else None), batch
            start += batch.count

    def extension_transposed(self, loads: Array) -> Array:
        """The fluxes of those loads if the equation is self-adjoint. It takes no factors."""
        return self._whole(transpose(self._response) @ self._parts(loads))

    def pass_up(self, fluxes: Array, scale: Array, transposed: bool) -> tuple[Array, list[Array]]:
        """The patches' fluxes where their surfaces are zero, from the cells', and what `hand_down`
        needs of that solution."""
        passed, particular = self._patches.pass_up(self._parts(fluxes), scale, transposed)
        return self._whole(passed), list(map(self._whole, particular))

    def hand_down(self, values: Array, particular: list[Array], transposed: bool) -> Array:
        """The solution (cells, active nodes, columns), from that on the patches' surfaces.

        `particular` is the solution inside and then that of `pass_up`; empty if there is no load.
        """
        particular = list(map(self._parts, particular))
        faces = self._patches.hand_down(self._parts(values), particular[1:], transposed)
        if transposed:
            inner = np.empty_like(particular[0])
            for cells, batch in self._by_batch():
                loads = particular[0][cells] - transpose(batch.fluxes()) @ faces[cells]
                batch.solve(loads, inner[cells], transposed)
        else:
            inner = (particular[0] if particular else 0) - self._response @ faces
        return self._whole(np.concatenate([inner, faces], axis=1))
