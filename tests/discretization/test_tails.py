"""The size of what a cell cannot hold, for polynomials whose coefficients are known."""

import numpy as np
import pytest

from slabmpi.discretization.mixed_cell import mixed_cell_of
from slabmpi.discretization.tails import tail_squares
from slabmpi.integration import legendre

pytestmark = pytest.mark.usefixtures("twins")


@pytest.mark.parametrize("cells", [(3, 5), (2, 1, 3)])
@pytest.mark.parametrize("order", [3, 4, 5, 9])
@pytest.mark.parametrize(("columns", "dtype"), [(1, float), (2, complex), (5, float), (7, complex)])
def test_against_the_coefficients(cells, order, columns, dtype):
    dimension, random = len(cells), np.random.default_rng(order)
    basis, shape = mixed_cell_of(dimension, order).basis, [n * (order - 1) + 1 for n in cells]
    values = random.standard_normal((*shape, 2 * columns)).view(complex)
    values = values if dtype is complex else values.real
    weights = random.random(shape)
    found, whole = tail_squares(basis, values, weights)
    np.testing.assert_allclose(whole, np.tensordot(weights, abs(values) ** 2, dimension), 1e-13)
    assert found.shape == (dimension, *cells, columns)
    for cell in np.ndindex(cells):
        own = values[*(slice(i * (order - 1), i * (order - 1) + order) for i in cell)]
        for axis in range(dimension):
            own = legendre.along(basis, own, axis)
        for axis in range(dimension):
            squares = (np.abs(np.moveaxis(own, axis, 0)) ** 2).reshape(order, -1, columns).sum(1)
            last, before = squares[-2:].sum(0), squares[-4:-2].sum(0)
            if order < 5:
                last, before = squares[-1], squares[1]
            fall = np.minimum(last / before, 1)
            expected = last * fall ** (0.75 if order > 4 else 1) * (1 + 3 * fall)
            np.testing.assert_allclose(found[axis, *cell], expected, rtol=1e-10)
