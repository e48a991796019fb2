"""Sizes are odd, and on both sides of those at which the kernels take over or change tiles."""

import numpy as np
import pytest

from slabmpi.linalg.products import times, transform_compiled
from tests.kernels.test_kernels import TYPES, draw

pytestmark = pytest.mark.usefixtures("twins")


def assert_close(found, expected):
    scale = 100 * np.finfo(found.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=scale)


@pytest.mark.parametrize("columns", [1, 2, 4, 5])
@pytest.mark.parametrize("count", [(), (1,), (3,)])
def test_a_product_with_a_few_columns(columns, count):
    random = np.random.default_rng(columns)
    stack = random.standard_normal((*count, 70, 40)).swapaxes(-1, -2)
    vectors = draw(random, complex, 3, 70, columns)
    expected, padded = stack @ vectors, np.zeros((3, 41, columns), complex)
    assert_close(times(stack, vectors), expected)
    times(stack, vectors, padded[:, :-1])
    assert_close(padded[:, :-1], expected)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("columns", [1, 2, 3, 4])
def test_narrow_products_of_any_width(dtype, transposed, columns):
    """The widest are taken in pieces. NaN lies all around, so that a read beside them shows."""
    random = np.random.default_rng(columns)
    for rows, width in zip([4, 5, 6, 7, 9] * 9, [*range(1, 20), 63, 129, 257, 513, 1025, 4099]):
        count = 1 + 10**5 // (rows * width)
        around = np.full((count, rows + 2, width + 2), np.nan, dtype)
        stack = around[:, 1:-1, 1:-1]
        stack[:] = draw(random, dtype, *stack.shape)
        stack = stack.swapaxes(-1, -2) if transposed else stack
        vectors = draw(random, dtype, count, stack.shape[-1], columns)
        assert_close(times(stack, vectors), stack.astype(complex) @ vectors)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("transposed", [False, True])
def test_long_stacks_within_larger_arrays(dtype, transposed):
    random = np.random.default_rng(0)
    for rows, columns in zip([*range(5, 13), 67] * 3, [*range(3, 18), 23, 25, 33, 41, 49, 65, 81]):
        stack = draw(random, dtype, 200, 1, *(19, rows + 2)[:: 1 if transposed else -1])
        stack = (stack.swapaxes(-1, -2) if transposed else stack)[..., 1:-1, 1:-1]
        vectors = draw(random, dtype, 2, 17, columns + 1)[..., 1:]
        around = np.zeros((200, 2, rows + 2, columns + 2), dtype)
        expected = np.pad(stack @ vectors, [(0, 0), (0, 0), (1, 1), (1, 1)])
        times(stack, vectors, around[..., 1:-1, 1:-1])
        assert_close(around, expected)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_few_rows_times_more_than_the_cache_holds(dtype, transposed):
    random = np.random.default_rng(0)
    left = draw(random, dtype, 2, 13, 211)
    left = left.swapaxes(1, 2).copy().swapaxes(1, 2) if transposed else left
    right, found = draw(random, dtype, 2, 211, 333), np.full((2, 13, 333), np.nan, dtype)
    assert_close(times(left, right, found), left.astype(complex) @ right)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_matrix_along_each_axis(dtype):
    random = np.random.default_rng(0)
    matrices = [draw(random, dtype, *shape) for shape in [(3, 7), (11, 5), (9, 6)]]
    array = draw(random, dtype, 4, 7, 5, 6)
    if (found := transform_compiled(matrices, array)) is None:
        pytest.skip("left to BLAS without the kernels")
    assert_close(found, np.einsum("ai,bj,ck,nijk->nabc", *matrices, array))
