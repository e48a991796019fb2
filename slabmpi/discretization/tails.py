"""What a cell's polynomial cannot hold, from its last Legendre coefficients and their fall."""

from math import prod

import numpy as np

from slabmpi.arrays import Array, cached_runs, in_parts
from slabmpi.kernels import Kernels, Structures, kernels_for
from slabmpi.linalg.products import times
from slabmpi.linalg.threads import in_threads, shares


def tail_squares(basis: Array, values: Array) -> Array:
    """Give its mean square along each axis, (d, *cells, columns), for values (*nodes, columns).

    `basis` is a Cell's.
    """
    order, columns, parts = len(basis), values.shape[-1], in_parts(values)
    # The last two coefficients in its even rows, and the two before them in its odd ones.
    tail = basis[[-1, -3, -2, -4] if order > 4 else [-1, max(order - 3, 1)] * 2]
    tail[2:] *= order > 4
    if kernels := kernels_for(parts.dtype):
        sums = _by_kernels(kernels, basis, tail, parts)
    else:
        sums = _sums_of_squares(basis, tail, parts)
    if sums.shape[-1] > columns:
        sums = sums[..., ::2] + sums[..., 1::2]
    last, before = sums.swapaxes(0, 1)
    fall = np.minimum(last / np.maximum(before, 1e-300), 1)
    # Those beyond fall likewise; if they hardly do, many of them count.
    power = fall if order < 5 else np.sqrt(fall * np.sqrt(fall))
    return np.asarray(last * power * (1 + 3 * fall))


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


def _by_kernels(kernels: Kernels, basis: Array, tail: Array, values: Array) -> Array:
    (*shape, columns), order, structure = values.shape, len(basis), Structures()
    corners = np.ravel_multi_index(np.ix_(*(range(0, n - 1, order - 1) for n in shape)), shape)
    nodes = np.ravel_multi_index(np.ix_(*[range(order)] * len(shape)), shape)
    matrices = (
        np.ascontiguousarray(one, kernels.dtype) for one in (tail.T, np.linalg.qr(basis, "r"))
    )
    cells = structure(len(shape), order, nodes.size, nodes, *matrices, columns, values)
    sums = np.empty((len(shape), 2, *corners.shape, columns), kernels.dtype)

    def of(run: slice) -> None:
        own, room = corners.ravel()[run], kernels.room(kernels.call("room_for_tails", cells))
        found = sums[0, 0].size, sums.reshape(-1, columns)[run.start :]
        kernels.call("sum_tails", cells, len(own), own, *found, room)

    list(in_threads(of, shares(corners.size, nodes.size * columns)))
    return sums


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
