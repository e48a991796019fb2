"""The reference cell of HPS: its nodes, and its differential operators as sparse patterns."""

from functools import lru_cache
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev
from slabmpi.discretization.cell import Cell
from slabmpi.integration import legendre

Term = tuple[int, ...]  # a derivative, as the axes along which it is taken


class Pattern:
    """Assembles one block of Σ diag(coefficient of a term) · (the term's matrix), cell by cell."""

    def __init__(self, terms: list[sparse.csr_array], rows: slice, columns: slice) -> None:
        parts = [term[rows, columns].tocoo() for term in terms]
        row, column, weight = map(np.concatenate, zip(*((p.row, p.col, p.data) for p in parts)))
        first = np.repeat(np.arange(len(terms)) * terms[0].shape[0], [part.nnz for part in parts])
        self._shape = parts[0].shape
        places = np.ravel_multi_index((row, column), self._shape)
        self._places, entry = np.unique(places, return_inverse=True)
        shape = (len(self._places), len(terms) * terms[0].shape[0])
        self._weights = sparse.csr_array((weight, (entry, first + rows.start + row)), shape)

    def entries(self, coefficients: Array) -> Array:
        """The nonzero ones (cells, entries), for coefficients (cells, terms, active nodes)."""
        return (self._weights @ coefficients.reshape(len(coefficients), -1).T).T

    def blocks(self, entries: Array) -> Array:
        """(cells, rows, columns)."""
        blocks = np.zeros((len(entries), *self._shape), entries.dtype)
        for block, values in zip(blocks.reshape(len(entries), -1), entries):
            block[self._places] = values
        return blocks


class CollocationCell(Cell):
    """`terms` are the derivatives that the equation and the fluxes are made of."""

    def __init__(self, dimension: int, order: int, mixed: bool) -> None:
        axes = range(dimension)
        points = chebyshev.nodes(order)
        super().__init__(dimension, points, np.linalg.inv(legendre.values(points, order)))
        extrapolate = self.extrapolation
        self.derivative = chebyshev.differentiation(order)

        def operator(term: Term) -> sparse.csr_array:
            """The derivative at all nodes, from the values at the active ones."""
            lines = [np.linalg.matrix_power(self.derivative, term.count(axis)) for axis in axes]
            extended = [line @ extrapolate for line in lines]
            parts = [_kronecker(extended, 1 - dimension)]
            parts += [_kronecker([*extended[:i], lines[i], *extended[i + 1 :]], 1) for i in axes]
            rows, columns, values = map(np.concatenate, zip(*parts))
            total = sparse.csr_array((values, (rows, columns)), (order**dimension,) * 2)
            total = total[:, self.active]
            total.data[np.abs(total.data) < 1e-14 * np.abs(total.data).max()] = 0
            return total

        seconds = [(i, j) for i, j in combinations_with_replacement(axes, 2) if mixed or i == j]
        self.terms: list[Term] = [(), *((axis,) for axis in axes), *seconds]
        matrices = []
        for term in self.terms:
            used = np.zeros(len(self.active))
            used[self.inner] = 1
            if len(term) == 1:
                used[self.faces if mixed else self.face_pair(term[0])] = 1
            matrix = sparse.csr_array(sparse.diags(used) @ operator(term)[self.active])
            matrix.eliminate_zeros()
            matrices.append(matrix)
        parts = product((self.inner, self.faces), repeat=2)  # in the order of CellMatrices
        self.patterns = [Pattern(matrices, rows, columns) for rows, columns in parts]


cell_of = lru_cache(maxsize=4)(CollocationCell)


def _kronecker(factors: list[Array], scale: float) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the product's nonzero entries."""
    rows, columns, values = np.zeros(1, int), np.zeros(1, int), np.full(1, float(scale))
    for factor in factors:
        i, j = np.nonzero(factor)
        rows = np.add.outer(rows * len(factor), i).ravel()
        columns = np.add.outer(columns * len(factor), j).ravel()
        values = np.outer(values, factor[i, j]).ravel()
    return rows, columns, values
