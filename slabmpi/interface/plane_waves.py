"""Functions on a 3D interface that are products of those along its two axes.

No matrix of them is stored, and a transform costs far less than a product with one would.
"""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, in_parts
from slabmpi.discretization.plane import Line, Plane
from slabmpi.linalg.boxes import Side
from slabmpi.linalg.dense import DenseMatrix, adjoint

# Of the norm of what Z*K takes from outside Z, by whose square the coarse matrix errs already.
MOST_LOSS = 0.15
LEAST_LOSS = 1e-5  # of a block's norm: about the rounding of single precision
WIDEST_BAND = 0.5  # of all waves; a wider one would not repay its transforms


class PlaneWaves:
    """All products of the real `functions`, which are (positions, count) along each axis."""

    def __init__(self, plane: Plane, functions: Sequence[Array]) -> None:
        self._functions, self._places = functions, plane.places

    def apply(self, amounts: Array) -> Array:
        """Add up the waves in these amounts (waves, columns), to give (unknowns, columns)."""
        return _products(amounts, *self._functions)[self._places]

    def apply_adjoint(self, values: Array) -> Array:
        ordered = np.empty_like(values)
        ordered[self._places] = values
        return _products(ordered, *(one.T for one in self._functions))


def _products(array: Array, first: Array, second: Array) -> Array:
    half = (first @ array.reshape(first.shape[1], -1)).reshape(len(first), second.shape[1], -1)
    return (second @ half).reshape(-1, array.shape[1])


def all_waves(plane: Plane) -> tuple[PlaneWaves, Array]:
    """Give the eigenvectors of second differences, orthonormal in the plane's L² product, and their
    numbers with the longest first."""
    squares, functions = zip(*map(_eigenvectors, plane.lines))
    return PlaneWaves(plane, functions), np.argsort(np.add.outer(*squares), None, kind="stable")


def _eigenvectors(line: Line) -> tuple[Array, Array]:
    """Give the squared wavenumbers and the waves."""
    positions, _, weights, sides, length = line
    points = np.eye(len(positions))
    steps, gaps = [*np.diff(points, axis=0)], [*np.diff(positions)]
    if sides[0] is Side.PERIODIC:
        steps.append(points[0] - points[-1])
        gaps.append(length - np.ptp(positions))
    for side, point, gap in zip(sides, points[[0, -1]], (positions[0], length - positions[-1])):
        if side is Side.KNOWN:
            steps.append(point)
            gaps.append(gap)
    slopes = np.reshape(steps, (-1, len(positions))) / np.sqrt(np.outer(gaps, weights))
    squares, vectors = np.linalg.eigh(slopes.T @ slopes)
    return squares * len(positions) / length, vectors / np.sqrt(weights)[:, None]


class Bands:
    """Keeps the blocks of Z*K, where Z has plain waves, on the traces' longer waves alone.

    A gentle medium turns hardly any wave into a far longer one.
    """

    def __init__(self, plane: Plane, dtype: np.dtype) -> None:
        self._plane, self._weighted, sines, real = plane, [], [], np.finfo(dtype).dtype
        for line in plane.lines:
            roots = np.sqrt(line.weights)[:, None]
            orthonormal = np.linalg.qr(roots * line.sines(len(roots))[1])[0]
            sines.append((orthonormal / roots).astype(real))
            self._weighted.append((orthonormal * roots).astype(real))
        self._sines, self._shape = PlaneWaves(plane, sines), tuple(map(len, sines))

    def block(self, image: Array) -> "BandBlock | DenseMatrix":
        """Give the one with this adjoint (unknowns, waves of Z), on the least band that will do."""
        amounts = self._sines.apply_adjoint(image).reshape(*self._shape, -1)
        parts, own = in_parts(amounts), self._plane.longest(image.shape[1])
        squares = np.einsum("ijk,ijk->ij", parts, parts)
        unseen = LEAST_LOSS**2 * squares.sum()
        squares[own] = 0
        allowed = max(MOST_LOSS**2 * squares.sum(), unseen)
        for reach in count(1):
            first, second = (reach * (numbers.max() + 1) for numbers in own)
            if (kept := amounts[:first, :second]).size > WIDEST_BAND * amounts.size:
                break
            if squares[first:].sum() + squares[:first, second:].sum() <= allowed:
                functions = [one[:, :n].copy() for one, n in zip(self._weighted, kept.shape)]
                matrix = DenseMatrix(adjoint(kept.reshape(-1, image.shape[1]).copy()))
                return BandBlock(matrix, PlaneWaves(self._plane, functions))
        return DenseMatrix(adjoint(image.copy()))


class BandBlock(NamedTuple):
    """A matrix that acts on the amounts of some waves in a trace."""

    matrix: DenseMatrix
    waves: PlaneWaves  # times the plane's weights

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes

    def apply(self, vectors: Array) -> Array:
        return self.matrix.apply(self.waves.apply_adjoint(vectors.astype(self.dtype, copy=False)))

    def apply_adjoint(self, vectors: Array) -> Array:
        return self.waves.apply(self.matrix.apply_adjoint(vectors))
