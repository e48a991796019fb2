"""Polynomials on the Chebyshev nodes of [0, 1], both ends counted."""

import numpy as np
from numpy.polynomial import chebyshev

from slabmpi.arrays import Array


def nodes(order: int) -> Array:
    """The nodes (order,), ascending."""
    # The sine makes them exactly symmetric.
    return 0.5 + 0.5 * np.sin(np.pi * np.arange(1 - order, order, 2) / (2 * order - 2))


def to_coefficients(order: int) -> Array:
    """The matrix (order, order) from values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(order) - 1, order - 1))


def interpolation(source: Array, target: Array) -> Array:
    """The matrix (targets, sources) that evaluates the polynomial through `source`."""
    degree = len(source) - 1
    at_source = chebyshev.chebvander(2 * source - 1, degree)
    return np.linalg.solve(at_source.T, chebyshev.chebvander(2 * target - 1, degree).T).T


def differentiation(order: int) -> Array:
    """The matrix (order, order) from values at the nodes to derivatives at the nodes."""
    points = nodes(order)
    barycentric = (-1.0) ** np.arange(order)
    barycentric[[0, -1]] /= 2
    distances = points[:, None] - points + np.eye(order)
    matrix = barycentric / barycentric[:, None] / distances
    # Rows that sum to zero differentiate a constant exactly.
    return matrix - np.diag(matrix.sum(axis=1))


def quadrature(order: int) -> Array:
    """The Clenshaw-Curtis weights (order,), of sum one."""
    moments = np.zeros(order)
    moments[::2] = 1 / (1 - np.arange(0, order, 2) ** 2)
    return moments @ to_coefficients(order)
