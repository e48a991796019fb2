"""Eliminating all that lies inside some patches of cells: inner nodes first, then faces."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, in_parts
from slabmpi.discretization.cell import Cell, CellMatrices
from slabmpi.discretization.cell_factors import (
    CHEQUERED_FROM,
    CellFactors,
    Factorized,
    eliminate,
    eliminate_on_lines,
)
from slabmpi.discretization.chequerboard import LineMatrices
from slabmpi.discretization.scheme import Growth
from slabmpi.linalg.patches import Descent, Patches
from slabmpi.linalg.rows import RowProduct, RowProducts

# Of a batch of cells' inner blocks. It stays in the cache, with a few large cells at least.
BATCH_ENTRIES, FEW, MOST_ENTRIES = 2**18, 6, 2**19


class Assembler(NamedTuple):
    """Gives the equations of the cells with some flat indices; on lines only if all allow it."""

    dense: Callable[[Array], CellMatrices]
    on_lines: Callable[[Array], LineMatrices | None] = lambda cells: None


def batch_size(inner: int, faces: int) -> int:
    entries = inner * max(inner, faces)
    return max(1, BATCH_ENTRIES // entries, min(FEW, MOST_ENTRIES // entries))


class Condensation:
    """Cells are listed patch by patch. Arrays on patches are (patches, face nodes, columns).

    `nodes` (cells, active nodes) are their rows in the solution. With `in_parts`, the cells are
    real and the columns complex, as between impedance faces. Loads may then be real too.
    """

    def __init__(
        self, cell: Cell, nodes: Array, patch: int, symmetric: bool, in_parts: bool
    ) -> None:
        self._cell, self._nodes, self._symmetric, self.in_parts = cell, nodes, symmetric, in_parts
        self._patches = Patches(cell.dimension, cell.block, patch)
        self._batches: list[CellFactors] = []

    @property
    def growth(self) -> Growth:
        return Growth(max(1.0, *(batch.growth for batch in self._batches)), self._patches.growth)

    @property
    def nbytes(self) -> int:
        return self._patches.nbytes + sum(batch.nbytes for batch in self._batches)

    def _parts(self, values: Array) -> Array:
        return in_parts(values) if self.in_parts else values

    def _whole(self, parts: Array, like: Array) -> Array:
        return np.ascontiguousarray(parts).view(like.dtype) if self.in_parts else parts

    def maps(self, assemble: Assembler, numbers: Array, dtype: np.dtype, loads: bool) -> Array:
        """From values to fluxes on the patches, for the cells with these numbers.

        One cell may stand for all. With `loads`, `solve_inside` can follow.
        """
        size = self._cell.faces.stop - self._cell.faces.start
        maps = np.empty((len(numbers), size, size), dtype)
        with np.errstate(all="ignore"):
            self._batches = list(self._eliminate(assemble, numbers, loads, maps))
            return self._patches.condense(maps, self._symmetric, loads)

    def _eliminate(
        self, assemble: Assembler, cells: Array, loads: bool, maps: Array
    ) -> Iterator[CellFactors]:
        """Take all at once if they are on lines, and else batch by batch."""
        inner = self._cell.inner.stop
        if inner >= CHEQUERED_FROM and (lines := assemble.on_lines(cells)):
            with suppress(np.linalg.LinAlgError):
                yield eliminate_on_lines(lines, loads, maps)
                return
        if len(cells) <= (step := batch_size(inner, maps.shape[-1])):
            yield eliminate(assemble.dense(cells), self._cell.inwards, self._symmetric, loads, maps)
            return
        for run in (slice(start, start + step) for start in range(0, len(cells), step)):
            yield from self._eliminate(assemble, cells[run], loads, maps[run])

    def solve_inside(self, loads: Array, transposed: bool = False) -> tuple[Array, Array]:
        """The solution (cells, inner nodes, columns) for such loads with zero on the cells' faces,
        and its fluxes (cells, face nodes, columns). If `transposed`, `hand_down` solves instead."""
        if transposed:
            return loads, self.extension_transposed(loads)
        parts = self._parts(loads)
        inner, fluxes = zip(*(batch.solve(parts[cells]) for cells, batch in self._by_batch()))
        return self._whole(np.concatenate(inner), loads), self._whole(np.concatenate(fluxes), loads)

    def _by_batch(self) -> Iterator[tuple[slice, CellFactors]]:
        start = 0
        for batch in self._batches:
            yield slice(start, start + batch.count if len(self._batches) > 1 else None), batch
            start += batch.count

    def extension_transposed(self, loads: Array) -> Array:
        """The fluxes of those loads if the equation is self-adjoint. It takes no factors."""
        parts = self._parts(loads)
        fluxes = [batch.extend_transposed(parts[cells]) for cells, batch in self._by_batch()]
        return self._whole(np.concatenate(fluxes), loads)

    def pass_up(self, fluxes: Array, scale: Array, transposed: bool) -> tuple[Array, list[Array]]:
        """The patches' fluxes where their surfaces are zero, from the cells', and what `hand_down`
        needs of that solution."""
        passed, particular = self._patches.pass_up(self._parts(fluxes), scale, transposed)
        return self._whole(passed, fluxes), [self._whole(one, fluxes) for one in particular]

    def hand_down(
        self,
        surfaces: Array,
        particular: list[Array],
        transposed: bool,
        values: Array,
        corners: Array,
    ) -> None:
        """From the solution on the patches' `surfaces`, write that on the cells' active nodes to
        the `values` (all nodes, columns), and what each cell extrapolates to its inactive ones to
        the `corners` (cells, inactive nodes, columns).

        `particular` is the solution inside and then that of `pass_up`; empty if there is no load.
        """
        self._descent.hand_down(surfaces, particular[1:], transposed, values)
        inside = particular[0] if particular and particular[0].ndim else None
        for (cells, batch), (both, last) in zip(self._by_batch(), self._fillings):
            own = None if inside is None else inside[cells]
            aside = corners[cells].reshape(-1, values.shape[1])
            if both and not transposed:
                both.apply(values, aside, [own])
                continue
            inner, faces = np.split(self._nodes[cells], [self._cell.inner.stop], 1)
            own = None if own is None else self._parts(np.asarray(own, values.dtype))
            self._parts(values)[inner] = _inside(batch, self._parts(values)[faces], own, transposed)
            last.apply(values, aside)

    @cached_property
    def _descent(self) -> Descent:
        return self._patches.descent(self._nodes[:, self._cell.faces])

    @cached_property
    def _fillings(self) -> list[tuple[RowProducts | None, RowProducts]]:
        """For each batch, the products that give its inner and then its inactive nodes, if it has
        a response; and the second alone."""
        cell, found = self._cell, []
        for cells, batch in self._by_batch():
            nodes, both = self._nodes[cells], None
            places = np.arange(len(nodes) * len(cell.inactive)).reshape(len(nodes), -1)
            last = RowProduct(cell.to_inactive[None], nodes, places, aside=True)
            if isinstance(batch, Factorized):
                first = RowProduct(batch.response, nodes[:, cell.faces], nodes[:, cell.inner], -1)
                alike = last.matrices.astype(batch.response.dtype, copy=False)
                both = RowProducts([first, last._replace(matrices=alike)], in_turn=True)
            found.append((both, RowProducts([last])))
        return found


def _inside(batch: CellFactors, faces: Array, particular: Array | None, transposed: bool) -> Array:
    if transposed:
        return batch.solve_transposed(np.zeros(()) if particular is None else particular, faces)
    return (0 if particular is None else particular) - batch.extend(faces)
