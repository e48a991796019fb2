"""What a cell's polynomial cannot hold, from its last Legendre coefficients and their fall."""

from functools import partial
from math import prod

import numpy as np

from slabmpi.arrays import Array, cached_runs, in_parts, outer, roots_of
from slabmpi.kernels import Kernels, Structures, kernels_for
from slabmpi.linalg import lanes
from slabmpi.linalg.products import times
from slabmpi.linalg.threads import in_threads, shares

COMPILED_FROM = 4  # real columns; the kernel for weighted squares takes them as its vectors


def weighted_norms(weights: Array, values: Array) -> Array:
    """Give those (columns,) of values (*nodes, columns), with weights (*nodes) for the squares."""
    return roots_of(partial(_weighted_squares, weights), values)


def _weighted_squares(weights: Array, values: Array) -> Array:
    parts, weights = in_parts(values).reshape(weights.size, -1), weights.ravel()
    kernels = kernels_for(parts.dtype) if parts.dtype == weights.dtype == float else None

    def of(share: slice) -> Array:
        own, factors, sums = parts[share], weights[share], np.zeros(parts.shape[1])
        if kernels and own.shape[1] >= COMPILED_FROM:
            kernels.call("sum_squares", *own.shape, own, factors, sums)
            return sums
        return sum((factors[run] @ (own[run] * own[run]) for run in cached_runs(*own.shape)), sums)

    total = sum(in_threads(of, shares(*parts.shape)))
    return np.reshape(total, (values.shape[-1], -1)).sum(axis=1)


def tail_squares(basis: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Give its mean square along each axis, (d, *cells, columns), for values (*nodes, columns);
    and the squares of their `weighted_norms`, found on the way. `basis` is a Cell's."""
    order, columns, parts = len(basis), values.shape[-1], in_parts(values)
    # The last two coefficients in its even rows, and the two before them in its odd ones.
    tail = basis[[-1, -3, -2, -4] if order > 4 else [-1, max(order - 3, 1)] * 2]
    tail[2:] *= order > 4
    if kernels := kernels_for(np.dtype(float)):
        sums, whole = _by_kernels(kernels, basis, tail, parts.astype(float, copy=False), weights)
    else:
        sums, whole = _sums_of_squares(basis, tail, parts), _weighted_squares(weights, parts)
    if sums.shape[-1] > columns:
        sums, whole = (one[..., ::2] + one[..., 1::2] for one in (sums, whole))
    last, before = sums.swapaxes(0, 1)
    fall = np.minimum(last / np.maximum(before, 1e-300), 1)
    # Those beyond fall likewise; if they hardly do, many of them count.
    power = fall if order < 5 else np.sqrt(fall * np.sqrt(fall))
    return last * power * (1 + 3 * fall), whole


def _sums_of_squares(basis: Array, tail: Array, values: Array) -> Array:
    """Of the coefficients that `tail` gives along each axis, (d, even and odd, *cells, columns)."""
    order, dimension = len(basis), values.ndim - 1
    cells, nodes = [n // (order - 1) for n in values.shape[:-1]], range(dimension, 2 * dimension)
    sums = np.empty((dimension, *cells, len(tail), values.shape[-1]))
    for run in cached_runs(cells[0], values[: order - 1].size):
        own = values[run.start * (order - 1) : run.stop * (order - 1) + 1]
        for axis in range(dimension):
            found, counts = _by_cells_along(tail, own, axis), [order] * dimension
            for other in (other for other in range(dimension) if other != axis):
                found = _by_cells_along(basis, found, other)
            counts[axis] = len(tail)
            shape = [n for size, count in zip(found.shape, counts) for n in (size // count, count)]
            found = found.reshape(*shape, -1)
            labels = [*(k for pair in enumerate(nodes) for k in pair), 2 * dimension]
            kept = [*range(dimension), nodes[axis], 2 * dimension]
            sums[axis, run] = np.einsum(found, labels, found, labels, kept)
    return np.moveaxis(sums[..., :2, :] + sums[..., 2:, :], -2, 1)


def _by_kernels(
    kernels: Kernels, basis: Array, tail: Array, values: Array, weights: Array
) -> tuple[Array, Array]:
    (*shape, columns), structure = values.shape, Structures()
    corners = lanes.first_nodes(shape, nodes := [len(basis)] * len(shape))
    matrices = lanes.banded(structure, [tail, np.r_[basis[::2], basis[1::2]]], True, False)
    halves = [np.ones(size) for size in shape]
    for line in halves:  # two cells count each of these
        line[len(basis) - 1 : -1 : len(basis) - 1] = 0.5
    sums = np.empty((2 * len(shape) + 1, *corners.shape, columns))
    cells = lanes.cell_fields(values, nodes, corners)
    weights = np.multiply(weights, outer(halves), dtype=float, order="C")
    compiled = structure(*cells, matrices, weights, sums[0].size, sums)

    def of(share: slice) -> None:
        room = kernels.room_by("room_for_tails", compiled)
        kernels.call("sum_tails", compiled, share.start, share.stop, room)

    list(in_threads(of, shares(corners.size, prod(nodes) * columns)))
    whole = np.ones(corners.size) @ sums[-1].reshape(-1, columns)
    return sums[:-1].reshape(len(shape), 2, *sums.shape[1:]), whole


def _by_cells_along(matrix: Array, values: Array, axis: int) -> Array:
    """Multiply each cell's nodes along an axis by a matrix, and list the results in turn."""
    order, before, after = matrix.shape[1], values.shape[:axis], values.shape[axis + 1 :]
    lines = values.reshape(prod(before), values.shape[axis], -1)
    (count, size, width), (line, node, column) = lines.shape, lines.strides
    shape, strides = (
        (count, size // (order - 1), order, width),
        (line, (order - 1) * node, node, column),
    )
    cells: Array = np.ndarray(shape, lines.dtype, lines, 0, strides)  # they overlap at their ends
    return np.reshape(times(matrix, cells), (*before, -1, *after))
