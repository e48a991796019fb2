"""Terms of a weak form, against their matrices."""

from functools import reduce

import numpy as np
import pytest

from slabmpi.discretization.cell_terms import CellTerm, Scattering, add_terms
from slabmpi.integration import legendre
from tests.kernels.test_kernels import draw

pytestmark = pytest.mark.usefixtures("twins")


@pytest.mark.parametrize("nodes", [(5, 5), (1, 6), (6, 1), (4, 3, 5)])
@pytest.mark.parametrize("of_weights", [float, complex])
@pytest.mark.parametrize(("columns", "dtype"), [(1, float), (3, float), (2, complex)])
def test_against_kronecker_products(nodes, of_weights, columns, dtype):
    random, cells = np.random.default_rng(0), (3, 2, 1)[: len(nodes)]
    points = [2 * n - 1 for n in nodes]
    u, given = draw(random, dtype, *cells, *nodes, columns), draw(random, float, *nodes, 1)
    trial, test, square = (
        [draw(random, float, *shape) for shape in zip(*sizes, strict=True)]
        for sizes in ((points, nodes), (nodes, points), (nodes, nodes))
    )
    own, common = draw(random, of_weights, 3, *points), draw(random, of_weights, 1, *nodes)
    terms = [
        CellTerm(np.array([0, 2, 5]), random.random(3), trial, own, test),
        CellTerm(np.array([1, 2]), random.random(2), square, common, []),
    ]
    expected = (given + 0j * u).reshape(6, -1, columns)
    for term in terms:
        first, last = (reduce(np.kron, one) if one else None for one in (term.trial, term.test))
        for k, cell in enumerate(term.cells):
            matrix = term.weights[k % len(term.weights)].reshape(-1, 1) * first
            matrix = matrix if last is None else last @ matrix
            expected[cell] += term.factors[k] * matrix @ u.reshape(expected.shape)[cell]
    found = add_terms(given, terms, u)
    assert found.dtype == np.result_type(dtype, of_weights)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=0, atol=1e-11)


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
    found = add_terms(np.zeros(()), [term], u[*[None] * dimension, ..., None])
    expected = rho * (u + (5 - rho) * u / (np.pi**2 * stiffness.sum()))
    np.testing.assert_allclose(found.reshape(u.shape), expected, rtol=0, atol=1e-11)

    seen = term._replace(scattering=Scattering.of(stiffness[:, None], modes, modes, loads))
    found = add_terms(np.zeros(()), [seen], u[*[None] * dimension, ..., None])
    np.testing.assert_allclose(found.reshape(u.shape), rho * u, rtol=0, atol=1e-13)
