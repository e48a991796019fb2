"""Cells and their matrices along each axis, for the kernels that take several cells at once.

A cell's nodes lie symmetrically. So the kernels *fold* its values, into the sums and then the
differences of opposite nodes, which leaves half of each matrix zero.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import Argument, Structures, kernels_for

ROUNDING = 1e-13  # of a matrix's largest entry; what folding should cancel is below that


def first_nodes(shape: Sequence[int], nodes: Sequence[int]) -> Array:
    """Give the flat indices (*cells) of those of the cells that have so many `nodes` along each
    axis of a grid. Neighbours share their last and first."""
    lines = (range(0, max(size - 1, 1), max(count - 1, 1)) for size, count in zip(shape, nodes))
    return np.asarray(np.ravel_multi_index(np.ix_(*lines), shape))


def offsets(shape: Sequence[int], nodes: Sequence[int]) -> Array:
    """Give the flat indices (nodes,) of all nodes of the first cell."""
    return np.ravel(np.ravel_multi_index(np.ix_(*map(range, nodes)), shape))


def all_nodes(shape: Sequence[int], nodes: Sequence[int]) -> Array:
    """Give the flat indices (cells, nodes) of those of all cells."""
    return np.add.outer(first_nodes(shape, nodes).ravel(), offsets(shape, nodes))


def cell_fields(values: Array, nodes: Sequence[int], corners: Array) -> list[Argument]:
    """List those of the kernels' Cells, for real values (*nodes of the grid, columns)."""
    lists = np.array(nodes, np.intp), offsets(values.shape[:-1], nodes), corners
    return [len(nodes), prod(nodes), *lists, values.shape[-1], values]


def banded(
    structure: Structures, matrices: Sequence[Array], from_nodes: bool, to_nodes: bool
) -> Array:
    """Give a matrix for each axis in the kernels' form. On a side that is not on nodes, the even
    functions should come before the odd ones."""
    sides = from_nodes, to_nodes
    found = (_banded(np.asarray(one, float).tobytes(), len(one), *sides) for one in matrices)
    return np.array([structure(*one.shape[::-1], one, len(bands), bands) for one, bands in found])


@lru_cache(maxsize=64)
def _banded(entries: bytes, rows: int, from_nodes: bool, to_nodes: bool) -> tuple[Array, Array]:
    """Give the folded matrix's transpose, and for each band its rows and the columns in use."""
    matrix = np.frombuffer(entries).reshape(rows, -1)
    matrix = matrix @ _unfolding(matrix.shape[1]) if from_nodes else matrix
    matrix = _unfolding(rows) @ matrix if to_nodes else matrix
    used = ~(np.abs(matrix) <= ROUNDING * np.abs(matrix).max())
    begins = np.flatnonzero(~(used[1:] & used[:-1]).any(axis=1)) + 1
    bands, kernels = [], kernels_for(np.dtype(float))
    assert kernels
    tallest = kernels.ask("tallest_band")
    for block in np.split(np.arange(rows), begins):
        for band in np.array_split(block, -(-len(block) // tallest)):
            columns = np.flatnonzero(used[band].any(axis=0))
            ends = (columns[0], columns[-1] + 1) if len(columns) else (0, 0)
            bands.append((band[0], len(band), *ends))
    return np.ascontiguousarray(matrix.T), np.array(bands, np.intp)


@cache
def _unfolding(count: int) -> Array:
    """Give the inverse of the kernels' `fold` along one axis."""
    signs = np.sign(count - 1 - 2 * np.arange(count))
    return (np.diag(signs) + np.eye(count)[::-1]) / (1 + signs[:, None] ** 2)
