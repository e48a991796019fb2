"""Quadratures: linear maps from values at some points to the Legendre coefficients of cells.

Adaptive integration makes a list of them. Gradients apply them again, and their transposes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.integration import legendre
from slabmpi.integration.features import bisect
from slabmpi.problem.intervals import Span

CHUNK = 2**19  # values at a time


@dataclass(frozen=True)
class Pieces:
    """Boxes (count, d) inside cells."""

    cell: Array
    low: Array
    high: Array

    def __getitem__(self, chosen: Array | slice) -> "Pieces":
        return Pieces(self.cell[chosen], self.low[chosen], self.high[chosen])

    @property
    def count(self) -> int:
        return len(self.cell)

    @property
    def spans(self) -> list[Span]:
        return [Span(low, high) for low, high in zip(self.low.T, self.high.T)]

    def points(self, rules: Sequence["Rule"]) -> list[Array]:
        """Give an open grid (pieces, *nodes)."""
        lines = [
            span.low[:, None] + (span.high - span.low)[:, None] * rule.nodes
            for span, rule in zip(self.spans, rules)
        ]
        axes = range(1, 1 + len(lines))
        return [np.expand_dims(line, [k for k in axes if k != i]) for i, line in zip(axes, lines)]

    def halved(self, axes: Array) -> "Pieces":
        """Each along its own set of axes."""
        cell, low, high = self.cell, self.low, self.high
        for axis in range(low.shape[1]):
            low, high, parents = bisect(low, high, axis, (axes >> axis & 1) > 0)
            cell, axes = cell[parents], axes[parents]
        return Pieces(cell, low, high)


def joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*((one.cell, one.low, one.high) for one in parts))))


class Rule(NamedTuple):
    """On [0, 1]."""

    nodes: Array
    to_modes: Array

    def weights(self, start: Array, length: Array, modes: int, exact: bool) -> Array:
        """From values on parts of a cell to its coefficients, (*parts, modes, nodes).

        If `exact`, the polynomial through the values is integrated, which needs no more nodes
        for more modes; otherwise the rule's own positive weights are used.
        """
        points, weights = self.nodes, np.diag(self.to_modes[0])
        if exact:
            points, fine = legendre.gauss((modes + len(self.nodes)) // 2)
            weights = fine[:, None] * legendre.values(points, len(self.nodes)) @ self.to_modes
        basis = legendre.values(start[..., None] + length[..., None] * points, modes)
        return length[..., None, None] * (basis.swapaxes(-1, -2) @ weights)


@cache
def rule_of(count: int, closed: bool = False) -> Rule:
    """Gauss nodes; or, if `closed`, Chebyshev nodes, which see a jump however near an end."""
    if not closed or count == 1:
        return Rule(legendre.sample_nodes(count), legendre.to_modes(count))
    nodes = 0.5 - (0.5 - 1e-9) * np.cos(np.pi * np.arange(count) / (count - 1))
    return Rule(nodes, np.linalg.inv(legendre.values(nodes, count)))


class Quadrature(ABC):
    """Values are arrays (components, *points), and moments (components, cells, *modes)."""

    @property
    @abstractmethod
    def points(self) -> list[Array]:
        """Their reference coordinates, as an open grid."""

    @abstractmethod
    def add(self, moments: Array, values: Sequence[Array] | Array) -> None: ...

    @abstractmethod
    def transposed(self, moments: Array) -> Array: ...


@dataclass(frozen=True)
class OnParts(Quadrature):
    """On a block of cells, with their `numbers`, that planes break into parts.

    For each axis, `weights` are (cells, parts, modes, nodes). The `failed` parts are left out.
    """

    numbers: Array
    grid: list[Array]  # (*parts of all cells, *nodes)
    weights: list[Array]
    failed: Array

    @property
    def points(self) -> list[Array]:
        return self.grid

    def add(self, moments: Array, values: Sequence[Array] | Array) -> None:
        for total, one in zip(moments, values):
            total[self.numbers] += self._along_axes(self._without_failed(one), False)

    def transposed(self, moments: Array) -> Array:
        each = (self._along_axes(one[self.numbers], True) for one in moments)
        return np.array([self._without_failed(one) for one in each])

    def _without_failed(self, values: Array) -> Array:
        shape = np.broadcast_shapes(*(line.shape for line in self.grid))
        if self.failed.any():
            kept = ~np.broadcast_to(self.failed, shape[: len(self.grid)])
            values = values * kept[..., *[None] * len(self.grid)]
        return np.broadcast_to(values, shape)

    def _along_axes(self, array: Array, transposed: bool) -> Array:
        dimension, shape = len(self.weights), []
        array = array.transpose([k for axis in range(dimension) for k in (axis, dimension + axis)])
        for weights in self.weights:  # each turn takes the first axis to the back
            cells, parts, modes, nodes = weights.shape
            matrix = weights.transpose(0, 2, 1, 3).reshape(cells, modes, -1)
            matrix = matrix.swapaxes(1, 2) if transposed else matrix
            array = (matrix @ array.reshape(cells, matrix.shape[2], -1)).transpose(2, 0, 1)
            shape += [cells * parts, nodes] if transposed else [cells, modes]
        array = array.reshape(shape)
        return array.transpose(*range(0, array.ndim, 2), *range(1, array.ndim, 2))


@dataclass(frozen=True)
class OnPieces(Quadrature):
    """By one of the `rules` along each axis. `cells` are the cells' own boxes, and `exact` is as
    for a Rule. Along the axis `done`, the values are coefficients already."""

    cells: Pieces
    pieces: Pieces
    rules: list[Rule]
    exact: bool
    done: int = -1

    @property
    def points(self) -> list[Array]:
        return self.pieces.points(self.rules)

    def add(self, moments: Array, values: Sequence[Array] | Array) -> None:
        """Pieces that differ only along the axes so far are summed before the next is taken."""
        tables, values = self._tables(moments.shape[2:]), np.asarray(values)
        keys = np.array([*(which for _, which in tables), self.pieces.cell])
        order = np.lexsort(keys)
        for part in self._chunks(moments):
            chosen = order[part]
            block = np.moveaxis(values[:, chosen], 0, -1)
            for axis, (table, which) in enumerate(tables):
                lines = block.reshape(len(chosen), block.shape[1], -1)
                lines = lines if table is None else table[which[chosen]] @ lines
                first = np.flatnonzero(np.diff(keys[axis + 1 :, chosen], prepend=-1).any(axis=0))
                lines, chosen = _sums_of_runs(lines, first), chosen[first]
                block = lines.swapaxes(1, 2).reshape(len(chosen), *block.shape[2:], -1)
            moments[:, self.pieces.cell[chosen]] += block.swapaxes(0, 1)

    def transposed(self, moments: Array) -> Array:
        modes, tables = moments.shape[2:], self._tables(moments.shape[2:])
        shape = [n if k == self.done else len(self.rules[k].nodes) for k, n in enumerate(modes)]
        found = np.empty((self.pieces.count, len(moments), *shape), moments.dtype)
        for part in self._chunks(moments):
            block = np.moveaxis(moments[:, self.pieces.cell[part]], 0, -1)
            for table, which in tables:  # each turn takes the first axis to the back
                lines = block.reshape(*block.shape[:2], -1)
                lines = lines if table is None else table[which[part]].swapaxes(1, 2) @ lines
                block = lines.swapaxes(1, 2).reshape(len(lines), *block.shape[2:], -1)
            found[part] = block
        return found.swapaxes(0, 1)

    def weights(self, axis: int, modes: int) -> tuple[Array, Array]:
        """Give the distinct ones along an axis, (count, modes, nodes), and each piece's number
        among them. Halving makes few."""
        (low, high), (start, end) = self.pieces.spans[axis], self.cells.spans[axis]
        start, end = start[self.pieces.cell], end[self.pieces.cell]
        spans = (low - start + 1j * (high - low)) / (end - start)
        spans, which = np.unique(spans, return_inverse=True)
        return self.rules[axis].weights(spans.real, spans.imag, modes, self.exact), which

    def _tables(self, modes: Sequence[int]) -> list[tuple[Array | None, Array]]:
        """The `weights` of each axis; None where there is nothing to integrate."""
        return [
            self.weights(axis, count)
            if axis != self.done and self.cells.high[0, axis] > self.cells.low[0, axis]
            else (None, np.zeros(self.pieces.count, int))
            for axis, count in enumerate(modes)
        ]

    def _chunks(self, moments: Array) -> Iterator[slice]:
        step = max(1, CHUNK // moments[:, 0].size)
        return (slice(start, start + step) for start in range(0, self.pieces.count, step))


def _sums_of_runs(array: Array, first: Array) -> Array:
    """As np.add.reduceat, which is several times slower along a first axis."""
    count = len(array)
    if len(first) == count:
        return array
    runs = sparse.csr_array((np.ones(count), np.arange(count), np.append(first, count)))
    return np.reshape(runs @ array.reshape(count, -1), (len(first), *array.shape[1:]))


@dataclass(frozen=True)
class OnLines(Quadrature):
    """`along` lines that jumps break into parts, and then `across` the lines.

    `line` is that of each part. All pieces have equally many, and `across` has those `kept`.
    """

    along: OnPieces
    line: Array
    across: OnPieces
    kept: Array

    @property
    def points(self) -> list[Array]:
        return self.along.points

    def add(self, moments: Array, values: Sequence[Array] | Array) -> None:
        axis, parts = self.across.done, self.along.pieces
        table, which = self.along.weights(axis, moments.shape[2 + axis])
        lines = np.moveaxis(np.reshape(values, (len(moments), parts.count, -1)), 0, -1)
        lines = _sums_of_runs(table[which] @ lines, np.flatnonzero(np.diff(self.line, prepend=-1)))
        counts = [len(rule.nodes) for k, rule in enumerate(self.across.rules) if k != axis]
        lines = np.moveaxis(lines.reshape(len(self.kept), *counts, *lines.shape[1:]), -1, 0)
        self.across.add(moments, np.moveaxis(lines, -1, 2 + axis)[:, self.kept])

    def transposed(self, moments: Array) -> Array:
        axis = self.across.done
        kept = np.moveaxis(self.across.transposed(moments), 2 + axis, -1)
        lines = np.zeros((len(moments), len(self.kept), *kept.shape[2:]), kept.dtype)
        lines[:, self.kept] = kept
        lines = lines.reshape(len(moments), -1, 1, lines.shape[-1])[:, self.line]
        table, which = self.along.weights(axis, lines.shape[-1])
        found = lines @ table[which]
        return np.reshape(found, (*found.shape[:2], *(len(r.nodes) for r in self.along.rules)))


def summed(
    quadratures: Iterable[Quadrature], values: Callable[[Sequence[Array]], Array], moments: Array
) -> Array:
    """Give the moments (components, cells, *modes) with those of a function added, which gives
    its `values` (components, *points). They may be overwritten."""
    for quadrature in quadratures:
        own = values(quadrature.points)
        moments = moments.astype(np.result_type(moments, own), copy=False)
        quadrature.add(moments, own)
    return moments
