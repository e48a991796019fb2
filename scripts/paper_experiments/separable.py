"""The systems A, T and S of a stencil that is a sum of operators along the axes.

In the eigenvectors of the operators across the slabs (sines, for constant coefficients), T and S
fall apart into one small matrix for each mode. Nothing here uses the solver.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array


def line(cells: int, diffusion: Array | float = 1.0, drift: float = 0.0) -> Array:
    """-a u'' - b u' on [0, 1], by a forward difference for u': (inner nodes, all nodes)."""
    identity = np.eye(cells + 1)
    second = np.reshape(diffusion, (-1, 1)) * np.diff(identity, 2, axis=0)
    return -(cells**2) * second - drift * cells * np.diff(identity, axis=0)[1:]


def along(matrix: Array, values: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


class Separable:
    """Σ `lines` - k² on the unit box, with Dirichlet data. Traces are (interfaces, *across)."""

    def __init__(self, lines: Sequence[Array], slabs: int, wavenumber: float = 0.0) -> None:
        self._lines = lines
        self._first = first = lines[0][:, 1:-1] - wavenumber**2 * np.eye(len(lines[0]))
        values, self._modes = zip(*(_eigen(line[:, 1:-1]) for line in lines[1:]), strict=True)
        self._inverses = [np.linalg.inv(modes) for modes in self._modes]
        self._shifts = reduce(np.add.outer, values)

        self.cuts = cuts = np.arange(1, slabs) * (len(first) + 1) // slabs - 1
        self._inside = inside = np.setdiff1d(np.arange(len(first)), cuts)
        inner_values, inner_modes = _eigen(first[np.ix_(inside, inside)])
        self._to_inner = np.linalg.inv(inner_modes)
        self._from_inner = first[np.ix_(cuts, inside)] @ inner_modes
        self._resolvent = 1 / np.add.outer(self._shifts, inner_values)
        coupling = self._to_inner @ first[np.ix_(inside, cuts)]
        # Both are (*modes, interfaces, interfaces).
        self.t = (
            first[np.ix_(cuts, cuts)]
            + np.multiply.outer(self._shifts, np.eye(len(cuts)))
            - (self._from_inner * self._resolvent[..., None, :]) @ coupling
        )
        self._diagonal = np.diagonal(self.t, axis1=-2, axis2=-1)
        self.s = self.t / self._diagonal[..., None]

    def a(self) -> Callable[[Array], Array]:
        """The product with the unreduced matrix."""
        parts = [self._first, *(line[:, 1:-1] for line in self._lines[1:])]
        matrix = reduce(sparse.kronsum, map(sparse.csr_array, reversed(parts))).tocsr()
        return lambda values: (matrix @ values.ravel()).reshape(values.shape)

    def a_eigenvalues(self) -> Array:
        return np.add.outer(_eigen(self._first)[0], self._shifts)

    def load(self, boundary: Array, source: Array | float = 0.0) -> Array:
        """Of A, from values on all nodes, of which those on the boundary count."""
        inner = (slice(1, -1),) * boundary.ndim
        boundary = boundary.copy()
        boundary[inner] = 0
        load = np.zeros_like(boundary[inner]) + source
        for axis, line in enumerate(self._lines):
            load -= along(line, boundary[(*inner[:axis], slice(None), *inner[axis + 1 :])], axis)
        return load

    def reduced_loads(self, load: Array) -> tuple[Array, Array]:
        """Those of T and of S."""
        modal = self._to_modes(load)
        inner = modal[..., self._inside] @ self._to_inner.T * self._resolvent
        reduced = modal[..., self.cuts] - inner @ self._from_inner.T
        return self._from_modes(reduced), self._from_modes(reduced / self._diagonal)

    def product(self, matrices: Array) -> Callable[[Array], Array]:
        """With the system that has these matrices for its modes, such as `t`."""
        return lambda traces: self._from_modes(
            np.einsum("...ij,...j->...i", matrices, self._to_modes(traces))
        )

    def _to_modes(self, values: Array) -> Array:
        for axis, inverse in enumerate(self._inverses, 1):
            values = along(inverse, values, axis)
        return np.moveaxis(values, 0, -1)

    def _from_modes(self, values: Array) -> Array:
        values = np.moveaxis(values, -1, 0)
        for axis, modes in enumerate(self._modes, 1):
            values = along(modes, values, axis)
        return values


def condition_number(matrices: Array) -> float:
    """Of a system from the matrices of its modes, if those are orthogonal."""
    values = np.linalg.svd(matrices, compute_uv=False)
    return float(values.max() / values.min())


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """Of a tridiagonal matrix that a diagonal scaling makes symmetric."""
    below, above = np.diag(matrix, -1), np.diag(matrix, 1)
    ratios = np.divide(below, above, out=np.ones_like(below), where=above != 0)
    scales = np.sqrt(np.cumprod([1, *ratios]))[:, None]
    values, vectors = np.linalg.eigh(matrix * scales.T / scales)
    return values, scales * vectors
