"""Nested dissection of a slab: batches of dense fronts, all work in matrix products.

A front [[A, B], [C, D]] keeps A⁻¹, -A⁻¹B and -(CA⁻¹)ᵀ, and passes D - CA⁻¹B to its parent. The
last two are one if the matrix is symmetric, be it indefinite or complex, and half of A⁻¹ then
suffices. Pivoting stays inside A, so the caller must check a residual.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg import dense
from slabmpi.linalg.dense import SymmetricStack, transpose
from slabmpi.linalg.fronts import Link, Run
from slabmpi.linalg.matrix import LatticeMatrix
from slabmpi.linalg.products import times
from slabmpi.linalg.schedule import Batch, Child, Port, Schedule

# With fewer columns, one indexed copy beats a slice for each run.
SLICES_FROM_COLUMNS = 6


class Pivot(NamedTuple):
    inverse: Array | SymmetricStack  # (count, separator, separator)
    upper: Array  # (count, separator, border)
    lower: Array  # (count, separator, border)


class Original(NamedTuple):
    """A matrix times `scale`, to be read in this type."""

    matrix: LatticeMatrix
    dtype: np.dtype
    scale: float

    def entries(self, batch: Batch, rows: range, columns: range) -> Array:
        """Give those in these rows and columns (counted in sites) of each front."""
        front, lattice, count = batch.front, self.matrix.lattice, len(batch.corners)
        block, (row, slot, column) = lattice.stencil.block, front.entries
        chosen = (rows.start <= row) & (row < rows.stop)
        chosen &= (columns.start <= column) & (column < columns.stop)
        row, slot, column = row[chosen] - rows.start, slot[chosen], column[chosen] - columns.start
        result = np.zeros((count, len(rows), block, len(columns), block), self.dtype)
        sites = lattice.number(front.sites[rows.start : rows.stop], batch.corners)
        values = self.matrix.blocks(sites[row].ravel(), slot.repeat(count))
        values = values.reshape(len(row), count, block, block)
        if self.scale != 1:
            values *= self.scale
        if front.repeats:
            np.add.at(result.transpose(1, 3, 0, 2, 4), (row, column), values)
        else:
            result[:, row, :, column] = values
        return result.reshape(count, len(rows) * block, len(columns) * block)


@dataclass(frozen=True)
class Dissection:
    """The factors of a stencil matrix."""

    schedule: Schedule
    pivots: list[Pivot]
    dtype: np.dtype

    @classmethod
    def factorize(
        cls, matrix: LatticeMatrix, schedule: Schedule, dtype: np.dtype, scale: float = 1.0
    ) -> "Dissection":
        """Those of the matrix times `scale`, in that type."""
        pivots, given = [], Original(matrix.gatherable(), dtype, scale)
        updates: dict[int, Array] = {}
        for index, batch in enumerate(schedule.batches):
            below = [_for_parents(updates[child.batch], child) for child in batch.children]
            pivot, updates[index] = _eliminate(given, batch, below)
            pivots.append(pivot)
            for child, *_ in batch.children:
                if schedule.last_reader[child] == index:
                    updates.pop(child, None)
        return cls(schedule, pivots, dtype)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes + b.nbytes + (c is not b) * c.nbytes for a, b, c in self.pivots)

    def solve(self, load: Array, source: Port, target: Port, transposed: bool = False) -> Array:
        """The solution at the target's sites for a load (sites, block, columns) at the source's."""
        _, block, columns = load.shape
        load = load.astype(self.dtype, copy=False)
        source, target = self.schedule.adopt(source), self.schedule.adopt(target)
        result = np.zeros((len(target.sites), block, columns), self.dtype)
        reduced = self._sweep_up(load, source, set(target.batches), transposed)
        self._sweep_down(reduced, result, target, transposed)
        return result

    def _sweep_up(
        self, load: Array, source: Port, wanted: set[int], transposed: bool
    ) -> dict[int, Array]:
        """The loads (count, separator, columns) left on the separators of the wanted batches."""
        _, block, columns = load.shape
        reduced = {}
        passed: dict[int, Array] = {}
        for index in source.batches:
            batch, pivot = self.schedule.batches[index], self.pivots[index]
            lower = transpose(pivot.upper if transposed else pivot.lower)
            count, _, separator = lower.shape
            below = [
                (link, _for_parents(passed[child.batch], child))
                for link, child in zip(batch.front.links, batch.children)
                if child.batch in passed
            ]
            front = np.zeros((count, separator, columns), load.dtype)
            if index in source.places:
                rows, boxes, positions = source.places[index]
                front.reshape(count, -1, block, columns)[boxes, positions] = load[rows]
            passed[index] = _pass_up(front, lower, below)
            if index in wanted:
                reduced[index] = front
            for child, *_ in batch.children:
                if self.schedule.last_reader[child] == index:
                    passed.pop(child, None)
        return reduced

    def _sweep_down(
        self, reduced: dict[int, Array], result: Array, target: Port, transposed: bool
    ) -> None:
        _, block, columns = result.shape
        wanted = set(target.batches)
        borders: dict[int, Array] = {}
        for index in reversed(target.batches):
            batch, pivot = self.schedule.batches[index], self.pivots[index]
            upper = pivot.lower if transposed else pivot.upper
            count = len(upper)
            border = borders.pop(index, None)
            if border is None:  # at the root
                border = np.empty((count, 0, columns), result.dtype)
            separator = times(upper, border)
            if index in reduced:
                inverse = pivot.inverse
                if isinstance(inverse, SymmetricStack):
                    separator += inverse @ reduced.pop(index)
                else:
                    inverse = transpose(inverse) if transposed else inverse
                    separator += times(inverse, reduced.pop(index))
            if index in target.places:
                rows, boxes, positions = target.places[index]
                result[rows] = separator.reshape(count, -1, block, columns)[boxes, positions]
            whole = _joined(separator, border) if batch.children else None
            for link, (child, part, parents) in zip(batch.front.links, batch.children):
                if child in wanted:
                    if child not in borders:
                        shape = (len(self.pivots[child].upper), len(link.positions), columns)
                        borders[child] = np.zeros(shape, result.dtype)
                    having, values = slice(None) if parents is None else parents, borders[child]
                    if whole is None:
                        _hand_down(values[part], link, separator[having], border[having])
                    else:
                        whole[having].take(link.positions, 1, values[part], "wrap")


def _for_parents(values: Array, child: Child) -> Array:
    """Of the values of the child's batch, one for each parent; zero where it has no such child."""
    if child.parents is None:
        return values[child.boxes]
    spread = np.zeros((len(child.parents), *values.shape[1:]), values.dtype)
    spread[child.parents] = values[child.boxes]
    return spread


def _eliminate(given: Original, batch: Batch, below: list[Array]) -> tuple[Pivot, Array]:
    """The factors and the Schur complements of a batch, given those of its children."""
    front, symmetric = batch.front, given.matrix.symmetric
    split = len(front.separator)
    own = given.entries(batch, range(split), range(split))
    right = given.entries(batch, range(split), range(split, len(front.sites)))
    for link, update in zip(front.links, below):
        _add_blocks(own, link.to_separator, link.to_separator, update)
        _add_blocks(right, link.to_separator, link.to_border, update)
    inverse = (dense.invert_indefinite if symmetric else dense.invert)(own)
    kept = SymmetricStack(inverse) if symmetric else inverse
    negated = np.negative(inverse, out=own)
    upper = lower = negated @ right
    if symmetric:
        result = dense.symmetric_product(transpose(right), upper)
    else:
        left = given.entries(batch, range(split, len(front.sites)), range(split))
        for link, update in zip(front.links, below):
            _add_blocks(left, link.to_border, link.to_separator, update)
        lower = transpose(left @ negated)
        result = left @ upper
    for link, update in zip(front.links, below):
        _add_blocks(result, link.to_border, link.to_border, update)
    return Pivot(kept, upper, lower), result


def _add_blocks(parent: Array, rows: list[Run], columns: list[Run], child: Array) -> None:
    for child_rows, parent_rows in rows:
        for child_columns, parent_columns in columns:
            target = parent[:, parent_rows, parent_columns]
            target += child[:, child_rows, child_columns]


def _add_rows(parent: Array, runs: list[Run], child: Array) -> None:
    for child_rows, parent_rows in runs:
        target = parent[:, parent_rows]
        target += child[:, child_rows]


def _pass_up(front: Array, lower: Array, below: list[tuple[Link, Array]]) -> Array:
    """Add the children's loads to `front`; give the load on the border, and then a zero row."""
    count, border, separator = lower.shape
    passed = np.empty((count, border + 1, front.shape[-1]), front.dtype)
    passed[:, border] = 0
    gathered = []
    for link, values in below:
        if front.shape[-1] < SLICES_FROM_COLUMNS and link.sources is not None:
            gathered.append(values.take(link.sources, axis=1))
            front += gathered[-1][:, :separator]
        else:
            _add_rows(front, link.to_separator, values)
    on_border = times(lower, front, passed[:, :border])
    for values in gathered:
        on_border += values[:, separator:]
    for link, values in () if gathered else below:
        _add_rows(on_border, link.to_border, values)
    return passed


def _joined(separator: Array, border: Array) -> Array | None:
    """For few columns, the values on the whole front and then a zero, which is for known sites."""
    count, _, columns = border.shape
    if columns >= SLICES_FROM_COLUMNS:
        return None
    return np.concatenate([separator, border, np.zeros((count, 1, columns), border.dtype)], axis=1)


def _hand_down(child: Array, link: Link, separator: Array, border: Array) -> None:
    for parent, runs in ((separator, link.to_separator), (border, link.to_border)):
        for child_rows, parent_rows in runs:
            child[:, child_rows] = parent[:, parent_rows]
