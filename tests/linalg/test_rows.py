"""Products between rows of arrays, against NumPy's indexing."""

import numpy as np
import pytest

from slabmpi.linalg.rows import RowProduct, RowProducts
from tests.kernels.test_kernels import TYPES, draw
from tests.linalg.test_products import assert_close

pytestmark = pytest.mark.usefixtures("twins")


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("kinds", "adding"), [(1, False), (6, True)])
def test_rows_of_an_array_from_others_of_its_rows(dtype, kinds, adding):
    random = np.random.default_rng(0)
    for columns, height in zip(range(1, 36), [1, 2, 3, 4, 5, 6, 11] * 5):
        values, stack = draw(random, dtype, 120, columns), draw(random, dtype, kinds, height, 7)
        order = random.permutation(120)
        rows, places = order[random.integers(66, 120, (6, 7))], order[: 6 * height].reshape(6, -1)
        addends, expected = draw(random, dtype, 6, height, columns), values.copy()
        expected[places] = adding * addends - stack @ values[rows]
        RowProducts([RowProduct(stack, rows, places, -1)]).apply(values, None, [addends] * adding)
        assert_close(values, expected)


@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_second_product_reads_what_the_first_wrote(in_turn, order, dtype):
    """Real matrices take complex values, and real addends too."""
    random = np.random.default_rng(0)
    nodes = np.asarray(random.permutation(60).reshape(5, 12), order=order)
    first, second, addends = (draw(random, float, *s) for s in [(5, 8, 4), (1, 3, 12), (1, 8, 9)])
    values, aside = draw(random, dtype, 60, 9), np.zeros((15, 9), dtype)
    expected = values.copy()
    expected[nodes[:, :8]] = first @ values[nodes[:, 8:]] + addends
    products = [
        RowProduct(first, nodes[:, 8:], nodes[:, :8]),
        RowProduct(second, nodes, np.arange(15).reshape(5, 3), aside=True),
    ]
    RowProducts(products, in_turn).apply(values, aside, [addends])
    assert_close(values, expected)
    assert_close(aside, (second @ expected[nodes]).reshape(15, 9))
