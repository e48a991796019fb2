"""Legendre polynomials, orthonormal on [0, 1], and arrays of them along several axes."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from numpy.polynomial import legendre

from slabmpi.arrays import Array
from slabmpi.linalg.products import times, transform_compiled


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """The nodes and the weights, both (count,)."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def sample_nodes(count: int) -> Array:
    """The Gauss nodes, with a middle one just off the middle, where x/abs(x) is apt to be 0/0."""
    nodes = gauss(count)[0]
    return nodes + 2.0**-46 * (np.abs(nodes - 0.5) < 1e-9)


def values(points: Array, modes: int) -> Array:
    """The first polynomials at the points, (*points, modes)."""
    return legendre.legvander(2 * points - 1, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)


def at(point: float, modes: int) -> Array:
    """The same at one point, (modes,), in a tenth of the time."""
    x = 2 * float(point) - 1
    found = [1.0, x]
    for n in range(2, modes):
        found.append(((2 * n - 1) * x * found[-1] - (n - 1) * found[-2]) / n)
    return np.array([one * (2 * n + 1) ** 0.5 for n, one in enumerate(found[:modes])])


@cache
def derivative(modes: int) -> Array:
    """The matrix (modes - 1, modes) from coefficients to those of the derivative."""
    norms = np.sqrt(2 * np.arange(modes) + 1)
    return 2 * legendre.legder(np.diag(norms)) / norms[:-1, None]


@cache
def to_modes(count: int) -> Array:
    """The matrix (count, count) from values at the Gauss nodes to coefficients."""
    nodes, weights = gauss(count)
    return values(nodes, count).T * weights


@cache
def to_nodes(count: int, modes: int) -> Array:
    """The matrix (count, modes) from coefficients to the projection's values at Gauss nodes."""
    return values(gauss(count)[0], modes) * (np.arange(modes) < count)


def along(matrix: Array, array: Array, axis: int) -> Array:
    """The product with a matrix along one axis. An axis of length one stands for a constant."""
    axis %= array.ndim
    if array.shape[axis] < matrix.shape[1]:
        matrix = matrix.sum(axis=1, keepdims=True)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if not after:
        found = times(array.reshape(-1, array.shape[-1]), np.ascontiguousarray(matrix.T))
    else:
        found = times(matrix, array.reshape(prod(before), array.shape[axis], prod(after)))
    return found.reshape(*before, len(matrix), *after)


def transform(matrices: Sequence[Array], array: Array) -> Array:
    """The product with one matrix along each of the last axes."""
    if matrices and (found := transform_compiled(matrices, array)) is not None:
        return found
    for axis, matrix in reversed(list(enumerate(matrices, -len(matrices)))):
        array = along(matrix, array, axis)
    return array


def gram(tables: Sequence[Array], coefficients: Array, *orders: Sequence[int]) -> Array:
    """The matrices (cells, rows, columns) of ∫ g φ ψ for tensor products φ and ψ.

    `coefficients` (cells, *modes) are those of g; `tables` are from `triple_products`. Two
    `orders` list the axes of the rows and of the columns, slowest first, if not as they come.
    """
    rows, columns = np.prod([table.shape[:2] for table in tables], axis=0)
    return gram_by_axes(tables, coefficients, *orders).reshape(len(coefficients), rows, columns)


def gram_by_axes(tables: Sequence[Array], coefficients: Array, *orders: Sequence[int]) -> Array:
    """The same as (cells, *rows, *columns), which spares a copy."""
    product = transform([table.reshape(-1, table.shape[-1]) for table in tables], coefficients)
    product = product.reshape(len(product), *(size for one in tables for size in one.shape[:2]))
    first, second = orders or [range(len(tables))] * 2
    return product.transpose(0, *(1 + 2 * i for i in first), *(2 + 2 * i for i in second))


def triple_products(left: Array, right: Array, modes: int) -> Array:
    """∫ φ ψ P as (φ, ψ, modes), for polynomials whose coefficients are the columns given."""
    nodes, weights = gauss((len(left) + len(right) + modes) // 2)
    first, second = (values(nodes, len(basis)) @ basis for basis in (left, right))
    pairs = first[:, :, None] * second[:, None]
    return np.tensordot(pairs, weights[:, None] * values(nodes, modes), (0, 0))
