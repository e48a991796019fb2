"""What a cell's polynomial cannot hold, from its last Legendre coefficients and their fall."""

from math import prod

import numpy as np

from slabmpi.arrays import Array, cached_runs, in_parts
from slabmpi.linalg.products import times


def tail_squares(basis: Array, values: Array) -> Array:
    """Give its mean square along each axis, (d, *cells, columns), for values (*nodes, columns).

    `basis` is a Cell's.
    """
    order, dimension, columns = len(basis), values.ndim - 1, values.shape[-1]
    cells = [size // (order - 1) for size in values.shape[:-1]]
    modes = [-1, -3, -2, -4] if order > 4 else [-1, max(order - 3, 1)]
    parts, nodes = in_parts(values), list(range(dimension, 2 * dimension))
    sums = np.empty((dimension, *cells, len(modes), parts.shape[-1]))
    for run in cached_runs(cells[0], parts[: order - 1].size):
        own = parts[run.start * (order - 1) : run.stop * (order - 1) + 1]
        for axis in range(dimension):
            found, counts = _by_cells_along(basis[modes], own, axis), [order] * dimension
            for other in (other for other in range(dimension) if other != axis):
                found = _by_cells_along(basis, found, other)
            counts[axis] = len(modes)
            shape = [n for size, count in zip(found.shape, counts) for n in (size // count, count)]
            found = found.reshape(*shape, -1)
            labels = [*(k for pair in enumerate(nodes) for k in pair), 2 * dimension]
            kept = [*range(dimension), nodes[axis], 2 * dimension]
            sums[axis, run] = np.einsum(found, labels, found, labels, kept)
    if sums.shape[-1] > columns:
        sums = sums[..., ::2] + sums[..., 1::2]
    last, before = (sums[..., first::2, :].sum(axis=-2) for first in (0, 1))
    fall = np.minimum(last / np.maximum(before, 1e-300), 1)
    # Those beyond fall likewise; if they hardly do, many of them count.
    return np.asarray(last * fall ** (1 if order < 5 else 0.75) * (1 + 3 * fall))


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
