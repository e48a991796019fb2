"""Cells that couple only the nodes on a line, and eliminating half of their inner nodes at once.

Sort the inner nodes by the parities of their indices. The classes with an even number of odd ones
are *red*, and the rest *black*. No line meets two red classes, so each is eliminated by itself, and
no wave fits between the black nodes, so that needs no pivoting. What is left takes an eighth of the
flops. Matrices are symmetric here.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell import Cell, CellMatrices
from slabmpi.discretization.cell_inverses import Inverses, invert_unpivoted
from slabmpi.kernels import Argument, Structures
from slabmpi.linalg.dense import symmetric_product, transpose
from slabmpi.linalg.sparse_stack import SparseStack


class Block:
    """The entries between two lists of active nodes, of cells with these `lines`."""

    def __init__(self, lines: Array, rows: Array, columns: Array) -> None:
        self.shape, places = (len(rows), len(columns)), np.full((2, lines.max() + 1), -1)
        places[0, rows], places[1, columns] = np.arange(len(rows)), np.arange(len(columns))
        down, across = lines[..., :, None], lines[..., None, :]
        # The diagonal of the inner nodes is a sum over the axes, and is kept apart.
        wanted = (places[0, down] >= 0) & (places[1, across] >= 0)
        inner = np.arange(1, lines.shape[-1] - 1)
        wanted[..., inner, inner] = False
        flat = (places[0, down] * len(columns) + places[1, across])[wanted]
        order = np.argsort(flat)
        self._places, self._sources = flat[order], np.flatnonzero(wanted)[order]
        self._last: tuple[Array, SparseStack] | None = None

    def dense(self, entries: Array) -> Array:
        found = np.zeros((len(entries), *self.shape), entries.dtype)
        for matrix, own in zip(found.reshape(len(entries), -1), self._take(entries)):
            matrix[self._places] = own
        return found

    def sparse(self, entries: Array) -> SparseStack:
        """Batches with the very same entries share one."""
        if not ((last := self._last) and last[0] is entries):
            last = entries, SparseStack(self.shape, self._places, self._take(entries))
            self._last = last if len(entries) == 1 else None
        return last[1]

    def pattern(self) -> tuple[Argument, ...]:
        """Give the fields of the kernels' Pattern."""
        return self.shape[0], *self._by_rows(), self._sources

    def by_lines(self) -> Array:
        """Order the rows so that those with the same columns come together."""
        starts, columns = self._by_rows()
        own = [columns[start:stop].tobytes() for start, stop in pairwise(starts)]
        return np.array(sorted(range(len(own)), key=own.__getitem__), np.intp)

    def _by_rows(self) -> tuple[Array, Array]:
        """Give where each row's entries start (rows + 1,), and the entries' columns."""
        rows, columns = np.divmod(self._places, self.shape[1])
        return rows.searchsorted(np.arange(self.shape[0] + 1)), columns

    def _take(self, entries: Array) -> Array:
        return entries.reshape(len(entries), -1).take(self._sources, 1)


class RedClass(NamedTuple):
    rows: slice  # among the red nodes
    columns: slice  # of the face nodes on its lines, if those are listed class by class
    places: Array  # the flat indices of the entries between those, in the cell's own order
    within: Block
    to_faces: Block


class Chequerboard:
    """`lines` (d, lines, order) are the active nodes along each axis."""

    def __init__(self, cell: Cell, lines: Array) -> None:
        self.lines, shape = lines, (lines.shape[-1] - 2,) * cell.dimension
        parities = np.indices(shape).reshape(cell.dimension, -1) % 2
        is_red, kinds = parities.sum(axis=0) % 2 == 0, 2 ** np.arange(cell.dimension) @ parities
        classes = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[is_red])]
        self.red, self.black = np.concatenate(classes), cell.inwards[~is_red[cell.inwards]]
        self.back = np.argsort(np.r_[self.red, self.black])

        inner, faces = np.split(np.arange(cell.faces.stop), [cell.faces.start])
        self._faces, self._structure = faces, Structures()
        ends = [lines[np.isin(lines, nodes).any(axis=-1)][:, [0, -1]].ravel() for nodes in classes]
        self.face_order, self.classes = np.argsort(np.concatenate(ends)), []
        for nodes, own, rows, columns in zip(classes, ends, _runs(classes), _runs(ends)):
            places = (own[:, None] - len(inner)) * len(faces) + own - len(inner)
            blocks = Block(lines, nodes, nodes), Block(lines, nodes, own)
            self.classes.append(RedClass(rows, columns, places, *blocks))
        self.red_to_black = Block(lines, self.red, self.black)
        self.red_to_faces = Block(lines, self.red, faces)
        self.black_to_black = Block(lines, self.black, self.black)
        self.black_to_faces = Block(lines, self.black, faces)
        self.faces_to_inner = Block(lines, faces, inner)
        self.faces_to_faces = Block(lines, faces, faces)
        self._along = np.argsort(lines[..., 1:-1].reshape(cell.dimension, -1))

    @cached_property
    def compiled(self) -> Array:
        """The kernels' Board."""
        rest, classes = np.r_[self.black, self._faces], []
        for one in self.classes:
            nodes = self.red[one.rows]
            blocks = one.within, Block(self.lines, rest, nodes), Block(self.lines, nodes, rest)
            patterns = (field for one in blocks for field in one.pattern())
            classes.append(self._structure(nodes, *patterns, blocks[1].by_lines()))
        sizes = len(self.back), len(self.black), len(self._faces), len(classes)
        pattern = Block(self.lines, rest, rest).pattern()
        return self._structure(*sizes, self.black, *pattern, np.array(classes))

    def diagonal(self, entries: Array) -> Array:
        """Add up that of the inner nodes over the axes, (cells, inner nodes)."""
        each = np.einsum("calii->cali", entries)[..., 1:-1].reshape(
            len(entries), *self._along.shape
        )
        return np.asarray(np.take_along_axis(each, self._along[None], -1).sum(axis=1))


def _runs(parts: list[Array]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, parts)]))]


class LineMatrices(NamedTuple):
    """Some cells' equations."""

    board: Chequerboard
    entries: Array  # (cells or one for all, d, lines, order, order)
    reaction: Array  # (cells, inner nodes); it adds to the diagonal

    def outflow(self, face: int, block: int) -> Array:
        """Give the sum (cells, active nodes) of a face's rows."""
        (axis, side), lines = divmod(face, 2), self.board.lines
        found = np.zeros((len(self.reaction), lines.max() + 1), self.entries.dtype)
        found[:, lines[axis]] = self.entries[:, axis, :, -side]
        return found


class Reduction:
    """The cells without their red nodes: `rest`. Raises LinAlgError if those need pivoting."""

    def __init__(self, matrices: LineMatrices) -> None:
        self.board, self.entries = board, entries = matrices[:2]
        count, diagonal = len(matrices.reaction), board.diagonal(entries) + matrices.reaction
        self._to_black = board.red_to_black.dense(entries)
        from_black = transpose(self._to_black).copy()
        passed = np.empty((count, *from_black.shape[1:]), entries.dtype)
        own = np.repeat(board.faces_to_faces.dense(entries), count // len(entries), 0)
        given = np.empty((count, len(board.black), len(board.face_order)), entries.dtype)
        self.inverses = []
        for rows, columns, places, within, to_faces in board.classes:
            squares = np.repeat(within.dense(entries), count // len(entries), 0)
            np.einsum("cii->ci", squares)[:] = diagonal[:, board.red[rows]]
            inverses, direct = invert_unpivoted(squares), to_faces.dense(entries)
            np.matmul(from_black[..., rows], inverses, out=passed[..., rows])
            np.matmul(passed[..., rows], direct, out=given[..., columns])
            for matrix, part in zip(own, transpose(direct) @ (inverses @ direct)):
                matrix.ravel()[places] -= part
            self.inverses.append(inverses)
        square = symmetric_product(passed, self._to_black)
        np.subtract(board.black_to_black.dense(entries), square, out=square)
        np.einsum("cii->ci", square)[:] += diagonal[:, board.black]
        given = given.take(board.face_order, -1)
        np.subtract(board.black_to_faces.dense(entries), given, out=given)
        self.rest = CellMatrices(square, given, transpose(given), own)

    def response(self, black: Array) -> Array:
        """Give A⁻¹B (cells, inner nodes, face nodes), from its black rows."""
        board = self.board
        loads: Array = board.red_to_faces.dense(self.entries) - self._to_black @ black
        whole = np.empty((len(black), len(board.back), black.shape[-1]), black.dtype)
        whole[:, board.black] = black
        for inverses, (rows, *_) in zip(self.inverses, board.classes):
            whole[:, board.red[rows]] = inverses @ loads[:, rows]
        return whole


class Chequered:
    """The inverses of the whole inner matrices, from those of the `red` classes and of the rest."""

    def __init__(self, matrices: LineMatrices, red: Sequence[Inverses], black: Inverses) -> None:
        self._board, self._red, self._black = matrices.board, red, black
        self._coupling = self._board.red_to_black.sparse(matrices.entries)

    @property
    def nbytes(self) -> int:
        return self._black.nbytes + self._coupling.nbytes + sum(one.nbytes for one in self._red)

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        board, coupling = self._board, self._coupling
        red, black = loads.take(board.red, 1), loads.take(board.black, 1)
        black -= coupling.times(self._on_red(red), transposed=True)
        black = self._black.solve(black)
        red -= coupling.times(black)
        return np.concatenate([self._on_red(red), black], axis=1).take(board.back, 1)

    def _on_red(self, loads: Array) -> Array:
        each = zip(self._red, self._board.classes)
        return np.concatenate([one.solve(loads[:, own.rows]) for one, own in each], axis=1)
