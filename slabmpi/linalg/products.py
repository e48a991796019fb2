"""Products of stacks of matrices, in the way that suits their sizes and types."""

from collections.abc import Sequence
from math import prod

import numpy as np

from slabmpi.arrays import Array, in_parts
from slabmpi.kernels import Structures, kernels_for

# A matrix product first packs its matrix, which takes as long as four products with a vector.
BY_COLUMNS_UP_TO, BY_COLUMNS_FROM_ENTRIES = 4, 1000
COMPILED_FROM = 1e5  # multiplications in all; with fewer, calling a kernel takes longer


def times(stack: Array, vectors: Array, out: Array | None = None) -> Array:
    """Multiply (..., m, n) by (..., n, columns); a few columns go one by one, through the cache.

    `out` must not overlap the factors.
    """
    if vectors.dtype.kind == "c" and stack.dtype.kind != "c":
        parts = times(stack, in_parts(vectors))  # in real numbers, for half the flops
        found = parts.view(np.result_type(stack, vectors))
        return found if out is None else np.asarray(np.positive(found, out))
    rows, inner, columns = *stack.shape[-2:], vectors.shape[-1]
    by_columns = 1 < columns <= BY_COLUMNS_UP_TO and rows * inner >= BY_COLUMNS_FROM_ENTRIES
    is_long = max(stack.size * columns, rows * vectors.size) >= COMPILED_FROM
    if not (by_columns or is_long):
        return np.matmul(stack, vectors, out=out)
    if out is None:
        count = np.broadcast_shapes(stack.shape[:-2], vectors.shape[:-2])
        out = np.empty((*count, rows, columns), np.result_type(stack, vectors))
    if is_long and _multiply_compiled(stack, vectors, out):
        return out
    if by_columns:
        each = (one.swapaxes(-1, -2)[..., None] for one in (vectors, out))
        np.matmul(stack[..., None, :, :], *each)
        return out
    return np.matmul(stack, vectors, out=out)


def transform_compiled(matrices: Sequence[Array], array: Array) -> Array | None:
    """Multiply by one matrix along each of the last axes, if the kernels are the faster at that."""
    if len(matrices) < 2 or len(matrices[-1]) < BY_COLUMNS_UP_TO or not array.size:
        return None
    heights, widths = zip(*(one.shape for one in matrices))
    suits = array.shape[-len(widths) :] == widths and array.dtype.kind == "f"
    kernels = kernels_for(array.dtype) if suits else None
    if not (kernels and all(one.dtype == array.dtype for one in matrices)):
        return None
    counts, size = array.shape[: -len(widths)], prod(map(max, heights, widths))
    structure = Structures()
    own = map(np.ascontiguousarray, [*matrices[:-1], matrices[-1].T])
    table = np.array([structure(one, *one.shape, one.shape[1]) for one in own])
    result = np.empty((*counts, *heights), array.dtype)
    arrays = table, np.ascontiguousarray(array), result, size, np.empty(2 * size, array.dtype)
    kernels.call("transform_stack", *map(prod, (counts, widths, heights)), len(widths), *arrays)
    return result


def _multiply_compiled(left: Array, right: Array, result: Array) -> bool:
    """Do nothing, and give false, unless the kernels know these arrays and are the faster.

    With few results, NumPy would also hold Python's lock.
    """
    kernels, size = kernels_for(result.dtype), result.itemsize
    *counts, rows, columns = result.shape
    if not (kernels and left.dtype == right.dtype == result.dtype):
        return False
    if not (kernels.has_small_products or columns <= BY_COLUMNS_UP_TO):
        return False
    if (left.shape[-2:], right.shape[-1]) != ((rows, right.shape[-2]), columns):
        return False
    if transposed := left.strides[-1] != size:
        left = left.swapaxes(-1, -2)
    matrices, steps = [], []
    for array in left, right, result:
        *outer, stride, step = array.strides
        if array.shape[-1] == 1:  # NumPy leaves the stride of such an axis arbitrary
            step = size
        if array.shape[-2] == 1:
            stride = size * array.shape[-1]
        own = array.shape[:-2]
        fits = len(own) <= len(counts) and all(n in (1, m) for n, m in zip(own[::-1], counts[::-1]))
        if step != size or stride < size * array.shape[-1] or not (fits and array.flags.aligned):
            return False
        matrices += [array.ctypes.data, *array.shape[-2:], stride // size]
        steps += [0] * (len(counts) - len(own)) + [one * (n > 1) for one, n in zip(outer, own)]
    words = np.array([*matrices, *steps, *counts, -1], np.intp)
    return bool(kernels.call("multiply_stacks", len(counts), transposed, words))
