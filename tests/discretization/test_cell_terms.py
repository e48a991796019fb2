"""Terms of a weak form, against their matrices."""

from functools import reduce

import numpy as np
import pytest

from slabmpi.discretization.cell_terms import CellTerm, Scattering, add_terms
from slabmpi.integration import legendre
from slabmpi.linalg import threads
from tests.kernels.test_kernels import draw

pytestmark = pytest.mark.usefixtures("twins")


def mirrored(matrix, sign):
    return matrix + sign * matrix[::-1, ::-1]


@pytest.mark.parametrize("nodes", [(5, 5), (1, 6), (9, 1), (2, 14), (4, 3, 5)])
@pytest.mark.parametrize("of_weights", [float, complex])
@pytest.mark.parametrize(("columns", "dtype"), [(1, float), (11, float), (5, complex)])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_against_kronecker_products(nodes, of_weights, columns, dtype, sign):
    """Values on symmetric nodes give matrices with the sign 1, and slopes those with -1."""
    random, cells = np.random.default_rng(0), [min(n, 3) for n in nodes]
    points, shape = [2 * n - 1 for n in nodes], np.multiply(cells, np.subtract(nodes, 1)) + 1
    u, given = draw(random, dtype, *shape, columns), draw(random, float, *shape, 1)
    trial, test, square = (
        [mirrored(draw(random, float, *size), sign) for size in zip(*sizes, strict=True)]
        for sizes in ((points, nodes), (nodes, points), (nodes, nodes))
    )
    own, common = draw(random, of_weights, 3, *points), draw(random, of_weights, 1, *nodes)
    terms = [
        CellTerm(np.array([0, 1, np.prod(cells) - 1]), random.random(3), trial, own, test),
        CellTerm(np.array([1, 2]), random.random(2), square, common, []),
    ]
    expected = given + 0j * u
    for term in terms:
        first, last = (reduce(np.kron, one) if one else None for one in (term.trial, term.test))
        for k, cell in enumerate(term.cells):
            matrix = term.weights[k % len(term.weights)].reshape(-1, 1) * first
            matrix = term.factors[k] * (matrix if last is None else last @ matrix)
            corner = np.multiply(np.unravel_index(cell, cells), np.subtract(nodes, 1))
            box = tuple(map(slice, corner, corner + nodes))
            expected[box] += (matrix @ u[box].reshape(-1, columns)).reshape(*nodes, columns)
    found = add_terms(given, terms, u)
    assert found.dtype == np.result_type(dtype, of_weights)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("cells", [(7, 6), (2, 5, 4)])
def test_threads_lose_nothing_where_cells_meet(cells, monkeypatch):
    """Each cell adds one to each of its nodes."""
    monkeypatch.setattr(threads, "SHARED_ENTRIES", 1)
    monkeypatch.setattr(threads, "rank_threads", lambda: 1 if threads.is_worker() else 3)
    count, same = np.prod(cells), [np.eye(3)] * len(cells)
    term = CellTerm(np.arange(count), np.ones(count), same, np.ones((1, *[3] * len(cells))), [])
    lines = [np.r_[1, np.tile([1, 2], n)[:-1], 1] for n in cells]
    expected = reduce(np.multiply.outer, [*lines, np.ones(500)])
    np.testing.assert_array_equal(
        add_terms(np.zeros(()), [term], np.ones(expected.shape)), expected
    )


@pytest.mark.parametrize(("dimension", "modes"), [(2, 23), (3, 19)])
@pytest.mark.parametrize("rho", [3.0, 2 - 1j])
def test_what_a_cell_scatters_solves_its_diffusion(dimension, modes, rho):
    """If no mode is seen, a product of sines less ρu is a load with a known response."""
    x, stiffness = legendre.gauss(modes)[0], np.arange(1.0, 1 + dimension)
    u = reduce(np.multiply.outer, [np.sin(np.pi * x)] * dimension)
    loads = legendre.transform([legendre.to_modes(modes)] * dimension, 5 * u)[None]
    scattering = Scattering.of(stiffness[:, None], 0, modes, loads)
    weights, same = np.full((1, *u.shape), rho), [np.eye(modes)] * dimension
    term = CellTerm(np.zeros(1, int), np.ones(1), same, weights, same, scattering)
    found = add_terms(np.zeros(()), [term], u[..., None])
    expected = rho * (u + (5 - rho) * u / (np.pi**2 * stiffness.sum()))
    np.testing.assert_allclose(found.reshape(u.shape), expected, rtol=0, atol=1e-11)

    seen = term._replace(scattering=Scattering.of(stiffness[:, None], modes, modes, loads))
    found = add_terms(np.zeros(()), [seen], u[..., None])
    np.testing.assert_allclose(found.reshape(u.shape), rho * u, rtol=0, atol=1e-13)
