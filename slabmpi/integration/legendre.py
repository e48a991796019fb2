"""Legendre polynomials, orthonormal on [0, 1], and arrays of them along several axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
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
    return legendre.legvander(2 * points - 1, modes - 1) * _norms(modes)


def at(point: float, modes: int) -> Array:
    """The same at one point, (modes,), in a tenth of the time."""
    x = 2 * float(point) - 1
    found = [1.0, x]
    for n in range(2, modes):
        found.append(((2 * n - 1) * x * found[-1] - (n - 1) * found[-2]) / n)
    return np.asarray(_norms(modes) * found[:modes])


@cache
def _norms(modes: int) -> Array:
    return np.sqrt(2 * np.arange(modes) + 1)


@cache
def derivative(modes: int) -> Array:
    """The matrix (modes - 1, modes) from coefficients to those of the derivative."""
    norms = _norms(modes)
    return 2 * legendre.legder(np.diag(norms)) / norms[:-1, None]


@cache
def _at_gauss(count: int, modes: int) -> Array:
    return values(gauss(count)[0], modes)


@cache
def to_modes(count: int) -> Array:
    """The matrix (count, count) from values at the Gauss nodes to coefficients."""
    return np.asarray(_at_gauss(count, count).T * gauss(count)[1])


@cache
def to_nodes(count: int, modes: int) -> Array:
    """The matrix (count, modes) from coefficients to the projection's values at Gauss nodes."""
    return np.asarray(_at_gauss(count, modes) * (np.arange(modes) < count))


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
    if (found := transform_compiled(matrices, array)) is not None:
        return found
    for axis, matrix in reversed(list(enumerate(matrices, -len(matrices)))):
        array = along(matrix, array, axis)
    return array


def gram(tables: Sequence[Array], coefficients: Array, *orders: Sequence[int]) -> Array:
    """The matrices (cells, rows, columns) of ∫ g φ ψ for tensor products φ and ψ.

    `coefficients` (cells, *modes) are those of g; `tables` are from `triple_products`. Two
    `orders` list the axes of the rows and of the columns, slowest first, if not as they come.
    """
    pairs = tuple(_pairs(*table.shape[:2], _is_symmetric(table)) for table in tables)
    product = transform([one[own.distinct] for one, own in zip(tables, pairs)], coefficients)
    first, second = map(tuple, orders or [range(len(tables))] * 2)
    places = _places(pairs, first, second)
    return product.reshape(len(product), -1).take(places, 1, mode="wrap")  # the quickest mode


def _is_symmetric(table: Array) -> bool:
    return len(table) == table.shape[1] and bool((table == table.swapaxes(0, 1)).all())


@dataclass(frozen=True, eq=False)
class Pairs:
    """Of polynomials along one axis."""

    distinct: tuple[Array, ...]  # those whose products differ
    places: Array  # for every pair, its number among those


@cache
def _pairs(rows: int, columns: int, symmetric: bool) -> Pairs:
    down, across = np.indices((rows, columns))
    if symmetric:
        down, across = np.minimum(down, across), np.maximum(down, across)
    distinct, places = np.unique(down * columns + across, return_inverse=True)
    return Pairs(np.divmod(distinct, columns), places.reshape(rows, columns))


@lru_cache(maxsize=4)  # each is as large as a cell's matrix
def _places(pairs: tuple[Pairs, ...], first: tuple[int, ...], second: tuple[int, ...]) -> Array:
    """Give those of a matrix's entries (rows, columns) in the product of all axes' pairs."""
    places = np.zeros((), np.intp)
    for own in pairs:
        places = np.add.outer(places * len(own.distinct[0]), own.places)
    places = places.transpose(*(2 * i for i in first), *(1 + 2 * i for i in second))
    return places.reshape(prod(places.shape[: len(pairs)]), -1)


def triple_products(left: Array, right: Array, modes: int) -> Array:
    """∫ φ ψ P as (φ, ψ, modes), for polynomials whose coefficients are the columns given."""
    count = (len(left) + len(right) + modes) // 2
    first, second = (_at_gauss(count, len(basis)) @ basis for basis in (left, right))
    pairs = first[:, :, None] * second[:, None]
    table = np.tensordot(pairs, gauss(count)[1][:, None] * _at_gauss(count, modes), (0, 0))
    return (table + table.swapaxes(0, 1)) / 2 if left is right else table
