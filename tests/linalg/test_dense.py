import numpy as np
import pytest

from slabmpi.linalg import dense

pytestmark = pytest.mark.usefixtures("twins")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    "size", [5, 29, 71, 301]
)  # odd, so that the stack's matrices are unaligned
def test_kernels_against_their_definitions(dtype, size):
    random = np.random.default_rng(size)
    stack = random.standard_normal((3, size, size, 2)).view(complex)[..., 0]
    stack = (stack if np.dtype(dtype).kind == "c" else stack.real) / size**0.5 + 4 * np.eye(size)
    stack = stack[:, random.permutation(size)].astype(dtype)
    symmetric = stack @ dense.transpose(stack)
    close = {"atol": 3e3 * np.finfo(dtype).eps}
    identity = np.broadcast_to(np.eye(size), stack.shape)

    np.testing.assert_allclose(dense.invert(stack) @ stack, identity, **close)
    np.testing.assert_allclose(
        dense.invert_symmetric(symmetric.copy()) @ symmetric, identity, **close
    )
    np.testing.assert_allclose(
        dense.symmetric_product(stack, dense.transpose(stack)), symmetric, **close
    )
    np.testing.assert_allclose(
        dense.LU(stack.copy()[1]).solve(stack[1].copy()), identity[1], **close
    )
    np.testing.assert_allclose(dense.solve(stack, stack.copy()), identity, **close)
    tall = stack[:, :, :-2]
    basis = dense.orthonormalize(tall)
    np.testing.assert_allclose(dense.adjoint(basis) @ basis, identity[:, 2:, 2:], **close)
    np.testing.assert_allclose(basis @ (dense.adjoint(basis) @ tall), tall, **close)
