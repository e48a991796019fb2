import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from slabmpi.linalg import compression, hbs
from slabmpi.linalg.cluster_tree import ClusterTree


def compressed(matrix, points, rank, random):
    omega, psi = random.standard_normal((2, len(matrix), compression.samples_for(rank)))
    samples = omega, matrix @ omega, psi, matrix.conj().T @ psi
    return compression.compress(compression.Samples(*samples), ClusterTree(points), rank)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(30, 300), st.integers(3, 9), st.booleans(), st.sampled_from([1e-20, 1, 1e20]))
def test_products_and_adjoints_are_exact_for_a_matrix_of_that_rank(size, rank, is_complex, scale):
    random = np.random.default_rng(size)
    # The inverse of a tridiagonal matrix has HBS rank 2 in the order of its rows.
    bands = random.uniform(-1, 1, (size, size)) + is_complex * 1j * random.uniform(
        -1, 1, (size, size)
    )
    bands = bands if is_complex else bands.real
    matrix = np.linalg.inv(np.triu(np.tril(bands, 1), -1) + 4 * np.eye(size))
    matrix = scale * (matrix + np.outer(bands[0], bands[1]))
    order = random.permutation(size)
    matrix = matrix[np.ix_(order, order)]

    block = compressed(matrix, order[:, None].astype(float), rank, random)
    vectors = bands[:, :3]
    tolerance = 1e-11 * scale * size
    np.testing.assert_allclose(block.apply(vectors), matrix @ vectors, atol=tolerance)
    np.testing.assert_allclose(
        block.apply_adjoint(vectors), matrix.conj().T @ vectors, atol=tolerance
    )
    assert block.nbytes <= hbs.entries_for(size, rank) * matrix.itemsize


def test_a_smooth_kernel_on_a_square_converges_with_the_rank():
    points = np.indices((31, 29)).reshape(2, -1).T / 30
    squared = ((points[:, None] - points) ** 2).sum(axis=-1)
    matrix = (squared + 0.3**2) ** -1.5
    errors = [
        np.linalg.norm(
            compressed(matrix, points, rank, np.random.default_rng(0)).apply(np.eye(899)) - matrix
        )
        / np.linalg.norm(matrix)
        for rank in (15, 30, 60)
    ]
    assert errors[0] > 5 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-4


def test_small_clusters_get_a_lower_rank_at_no_cost_in_accuracy(monkeypatch):
    points = np.indices((47, 45)).reshape(2, -1).T / 46
    matrix = (cdist(points, points, "sqeuclidean") + 0.2**2) ** -1.5
    vectors = np.random.default_rng(1).standard_normal((len(points), 20))
    graded = compressed(matrix, points, 24, np.random.default_rng(0))
    monkeypatch.setattr(compression, "PILOT_FROM", 99)
    even = compressed(matrix, points, 24, np.random.default_rng(0))
    for product, exact in (("apply", matrix @ vectors), ("apply_adjoint", matrix.T @ vectors)):
        errors = [np.linalg.norm(getattr(one, product)(vectors) - exact) for one in (graded, even)]
        assert errors[0] < 1.3 * errors[1] < 0.05 * np.linalg.norm(exact)
    assert graded.nbytes < 0.6 * even.nbytes


def test_a_zero_matrix_compresses_to_zero():
    block = compressed(np.zeros((50, 50)), np.arange(50.0)[:, None], 4, np.random.default_rng(0))
    assert not block.apply(np.ones((50, 1))).any()


def test_clusters_are_compact_boxes():
    points = np.indices((32, 16)).reshape(2, -1).T
    leaves = ClusterTree(points).leaves(3)
    assert sorted(leaves.ravel()) == list(range(512))
    assert (np.ptp(points[leaves], axis=1) == 7).all()
