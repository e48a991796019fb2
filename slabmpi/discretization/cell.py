"""The reference cell of the spectral schemes: `order` values along each side, both ends counted.

Only the *active* ones are unknowns: the inner ones, then those inside each face. The rest (the
corners, and in 3D the edges) follow by a Boolean sum of extrapolations: with E the extrapolation
from the inner nodes along one axis, the product of (I - E) over any two axes vanishes. That keeps
every polynomial of total degree below `order`, so mixed derivatives and values at the corners
have full accuracy.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev


class CellMatrices(NamedTuple):
    """The four blocks (cells, rows, columns) of some cells' equations. Only the first is sure
    to be writable: the others may repeat one cell's."""

    inner_from_inner: Array
    inner_from_faces: Array
    flux_from_inner: Array
    flux_from_faces: Array

    def outflow(self, face: int, block: int) -> Array:
        """Give the sum (cells, active nodes) of a face's rows, which are so many."""
        rows = slice(face * block, (face + 1) * block)
        return np.hstack([part[:, rows].sum(axis=1) for part in self[2:]])


class Cell:
    """The unit cell. Faces come axis by axis, the low one first.

    `nodes` (order,) lie on [0, 1]. The columns of `basis` (order, order) are the Legendre
    coefficients of the polynomials that each node's value stands for.
    """

    def __init__(self, dimension: int, nodes: Array, basis: Array) -> None:
        self.dimension, self.nodes, self.basis = dimension, nodes, basis
        order, axes = len(nodes), range(dimension)
        self.numbers = numbers = np.arange(order**dimension).reshape((order,) * dimension)
        inner = (slice(1, -1),) * dimension
        faces = [numbers[(*inner[:i], end, *inner[i + 1 :])] for i in axes for end in (0, -1)]
        self.active = np.concatenate([numbers[inner].ravel(), *(face.ravel() for face in faces)])
        self.inactive = np.setdiff1d(numbers, self.active)
        self.inner = slice(0, (order - 2) ** dimension)
        self.faces = slice(self.inner.stop, len(self.active))
        self.block = (order - 2) ** (dimension - 1)
        # The inner nodes, the middle ones last. While those are held fixed, no wave fits the rest.
        squares = (np.indices((order - 2,) * dimension) - (order - 3) / 2) ** 2
        self.inwards = np.argsort(-squares.sum(axis=0).ravel(), kind="stable")

        self.extrapolation = np.zeros((order, order))
        self.extrapolation[:, 1:-1] = chebyshev.interpolation(nodes[1:-1], nodes)
        self.extrapolation[1:-1, 1:-1] = np.eye(order - 2)
        # The weights (order - 2,) of the quadrature on the inner nodes.
        to_chebyshev = chebyshev.interpolation(nodes[1:-1], chebyshev.nodes(order))
        self.quadrature = chebyshev.quadrature(order) @ to_chebyshev

        def product(kept: int | None) -> Array:
            places = enumerate(np.unravel_index(self.inactive, numbers.shape))
            lines = [(np.eye(order) if i == kept else self.extrapolation)[at] for i, at in places]
            return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), lines)

        total = sum(map(product, axes)) + (1 - dimension) * product(None)
        self.to_inactive = total.take(self.active, 1)  # (inactive nodes, active nodes)

    def face_pair(self, axis: int) -> slice:
        """The active nodes on the two faces across an axis."""
        start = self.faces.start + 2 * axis * self.block
        return slice(start, start + 2 * self.block)
