"""One term of vᵀ(df - dA u): a sum over points of a coefficient times values of u and of v."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.gradients.changes import Coefficient
from slabmpi.integration import legendre
from slabmpi.linalg.products import times

Columns = slice | list[int]


@dataclass(frozen=True)
class Evaluation:
    """A linear map from a slab's values (nodes, columns) to (rows, *points, columns).

    It takes the `nodes` (rows, *own), and applies one of the `matrices` along each own axis. Any
    `dense` matrices (rows or one, *own, nodes) come first, and then `nodes` is (rows, nodes).
    """

    nodes: Array
    matrices: Sequence[Array] = ()
    dense: Array | None = None

    def __call__(self, values: Array, summed: Columns | None = None) -> Array:
        """With some columns to be `summed`, the result has only one."""
        found = values[self.nodes]
        if summed is not None:
            found = found[..., summed].sum(axis=-1, keepdims=True)
        if self.dense is not None:
            shape = (len(found), *self.dense.shape[1:-1], found.shape[-1])
            found = times(self._flat, found).reshape(shape)
        for axis, matrix in enumerate(self.matrices, 1):
            found = legendre.along(matrix, found, axis)
        return found

    def transposed(self, weights: Array) -> tuple[Array, Array]:
        """Give some of the slab's nodes, each once, and the loads (nodes, columns) on them."""
        for axis, matrix in enumerate(self.matrices, 1):
            weights = legendre.along(matrix.T, weights, axis)
        columns, size = weights.shape[-1], self.nodes.size
        if self.dense is not None:
            weights = weights.reshape(len(weights), self._flat.shape[1], columns)
            weights = times(self._flat.swapaxes(1, 2), weights)
        nodes, places = np.unique(self.nodes.ravel(), return_inverse=True)
        adding = sparse.csc_array((np.ones(size), places, np.arange(size + 1)), (len(nodes), size))
        return nodes, adding @ weights.reshape(size, columns)

    @property
    def _flat(self) -> Array:
        assert self.dense is not None
        return self.dense.reshape(len(self.dense), -1, self.dense.shape[-1])


class Term(NamedTuple):
    """One without a `trial` is part of df, in some `columns` of a block; others are part of dA."""

    coefficient: Coefficient
    test: Evaluation
    trial: Evaluation | None = None
    columns: Columns = slice(None)

    def load(self, change: Array, solutions: Array) -> tuple[Array, Array]:
        """Give its share of df - dA u, as `Evaluation.transposed` does."""
        values = self.coefficient.of(change)[..., None]
        if self.trial:
            return self.test.transposed(-values * self.trial(solutions))
        chosen = np.zeros(solutions.shape[1])
        chosen[self.columns] = 1
        nodes, loads = self.test.transposed(values)
        return nodes, loads * chosen

    def add_weights(self, solutions: Array, adjoints: Array) -> None:
        """Add the coefficient's weights in the sum over the columns of vᵀ(df - dA u)."""
        if self.trial:
            pair = self.test(adjoints)[..., None, :], self.trial(solutions)[..., None]
            self.coefficient.add_weights(-np.matmul(*pair)[..., 0, 0])
        else:
            self.coefficient.add_weights(self.test(adjoints, self.columns)[..., 0])
