"""The inverses of symmetric stacks, against LAPACK's."""

import numpy as np
import pytest

from slabmpi.linalg.dense import invert_indefinite, invert_symmetric, transpose

pytestmark = pytest.mark.usefixtures("twins")


@pytest.mark.parametrize("size", [15, 16, 64, 80, 150])
@pytest.mark.parametrize("last_sign", [1, -1, 1j])
def test_definite_or_not(size, last_sign):
    stack = np.random.default_rng(size).standard_normal((3, size, size))
    stack = stack + transpose(stack) + np.multiply.outer([1, 1, last_sign], 60 * np.eye(size))
    np.testing.assert_allclose(invert_symmetric(stack.copy()), np.linalg.inv(stack), atol=1e-14)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_nearly_singular_half_costs_no_digits(dtype):
    stack = np.random.default_rng(0).standard_normal((2, 120, 120)).astype(dtype)
    stack = stack + transpose(stack)
    stack[1, :60, :60] -= (np.linalg.eigvalsh(stack[1, :60, :60].real)[30] + 1e-9) * np.eye(60)
    expected = np.linalg.inv(stack)
    assert np.abs(invert_symmetric(stack.copy()) - expected).max() > 1e-8
    np.testing.assert_allclose(invert_indefinite(stack), expected, atol=1e-10)
