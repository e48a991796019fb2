"""The reference cell of HPS: its nodes, and its differential operators as sparse patterns.

Only the *active* nodes carry values: the inner ones, then those inside each face. The rest (the
corners, and in 3D the edges) follow by a Boolean sum of extrapolations: with E the extrapolation
from the inner nodes along one axis, the product of (I - E) over any two axes vanishes. That keeps
every polynomial of total degree below `order`, so mixed derivatives and values at the corners
have full accuracy.
"""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev

Term = tuple[int, ...]  # a derivative, as the axes along which it is taken


class Pattern:
    """Assembles one block of Σ diag(coefficient of a term) · (the term's matrix), cell by cell."""

    def __init__(self, terms: list[sparse.csr_array], rows: slice, columns: slice) -> None:
        parts = [term[rows, columns].tocoo() for term in terms]
        row, column, weight = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("row", "col", "data")
        )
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


class Cell:
    """The unit cell. Faces come axis by axis, the low one first."""

    def __init__(self, dimension: int, order: int, mixed: bool) -> None:
        self.dimension, axes = dimension, range(dimension)
        numbers = np.arange(order**dimension).reshape((order,) * dimension)
        inner = (slice(1, -1),) * dimension
        faces = [
            numbers[(*inner[:axis], end, *inner[axis + 1 :])] for axis in axes for end in (0, -1)
        ]
        self.active = np.concatenate([numbers[inner].ravel(), *(face.ravel() for face in faces)])
        self.inactive = np.setdiff1d(numbers, self.active)
        self.inner = slice(0, (order - 2) ** dimension)
        self.faces = slice(self.inner.stop, len(self.active))
        self.block = (order - 2) ** (dimension - 1)

        points = chebyshev.nodes(order)
        extrapolate = np.zeros((order, order))
        extrapolate[1:-1, 1:-1] = np.eye(order - 2)
        extrapolate[[0, -1], 1:-1] = chebyshev.interpolation(points[1:-1], points[[0, -1]])
        self.derivative = chebyshev.differentiation(order)

        def operator(term: Term) -> sparse.csr_array:
            """The derivative at all nodes, from the values at the active ones."""
            lines = [np.linalg.matrix_power(self.derivative, term.count(axis)) for axis in axes]
            extended = [line @ extrapolate for line in lines]
            parts = [_kronecker(extended, 1 - dimension)]
            parts += [_kronecker([*extended[:i], lines[i], *extended[i + 1 :]], 1) for i in axes]
            rows, columns, values = map(np.concatenate, zip(*parts))
            total = sparse.csr_array((values, (rows, columns)), (numbers.size,) * 2)[:, self.active]
            total.data[np.abs(total.data) < 1e-14 * np.abs(total.data).max()] = 0
            return total

        self.to_inactive = operator(())[self.inactive].toarray()
        seconds = [
            pair for pair in combinations_with_replacement(axes, 2) if mixed or len(set(pair)) == 1
        ]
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
        self.inner_from_inner = Pattern(matrices, self.inner, self.inner)
        self.inner_from_faces = Pattern(matrices, self.inner, self.faces)
        self.flux_from_inner = Pattern(matrices, self.faces, self.inner)
        self.flux_from_faces = Pattern(matrices, self.faces, self.faces)
        self._face_gradient = sparse.vstack(
            [matrices[1 + axis][self.faces, self.inner] for axis in axes], format="csr"
        )

    def flux_of_inner(self, coefficients: Array, inner: Array) -> Array:
        """The flux (cells, face nodes, columns) of values (cells, inner nodes, columns).

        `coefficients` are those of the first derivatives on the faces, (cells, d, face nodes).
        """
        cells, size, columns = inner.shape
        gradient = self._face_gradient @ inner.transpose(1, 0, 2).reshape(size, -1)
        gradient = gradient.reshape(*coefficients.shape[1:], cells, columns).transpose(2, 0, 1, 3)
        return (coefficients[..., None] * gradient).sum(axis=1)

    def face_pair(self, axis: int) -> slice:
        """The active nodes on the two faces across an axis."""
        start = self.faces.start + 2 * axis * self.block
        return slice(start, start + 2 * self.block)


cell_of = lru_cache(maxsize=4)(Cell)


def _kronecker(factors: list[Array], scale: float) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the product's nonzero entries."""
    rows, columns, values = np.zeros(1, int), np.zeros(1, int), np.full(1, float(scale))
    for factor in factors:
        i, j = np.nonzero(factor)
        rows, columns = (
            np.add.outer(old * len(factor), new).ravel() for old, new in ((rows, i), (columns, j))
        )
        values = np.outer(values, factor[i, j]).ravel()
    return rows, columns, values
