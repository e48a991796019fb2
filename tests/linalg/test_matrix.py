"""Matrices that are kept by cells or in parts, against the dense ones that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.linalg.element_stacks import HALVED_FROM
from slabmpi.linalg.elements import ElementMatrix
from slabmpi.linalg.matrix import DiagonalMatrix, JoinedMatrix, StencilMatrix
from slabmpi.linalg.stencil import Lattice, Stencil


def draw(random, dtype, *shape):
    values = random.standard_normal((*shape, 2)).view(complex)[..., 0]
    return values.copy() if dtype is complex else values.real.copy()


def by_cells(lattice, random, own, dtype, symmetric=False):
    """Some cells are missing and some alike. Gives the matrix, and the same by a plain sum."""
    block = lattice.stencil.block
    centres = 2 * np.indices(lattice.cells).reshape(len(lattice.cells), -1).T + 1
    sites = lattice.number(centres, lattice.stencil.to_faces)
    sites = random.permutation(sites)[: random.integers(len(sites) + 1)]
    kinds = np.unique(np.sort(random.integers(len(sites) + 1, size=len(sites))), False, True)[1]
    matrix = ElementMatrix(lattice, sites, kinds, np.dtype(own), np.dtype(dtype), symmetric)
    elements = draw(random, own, matrix.elements.count, *[matrix.elements.size] * 2)
    if symmetric:
        elements = elements + elements.swapaxes(1, 2)
    matrix.elements.store(0, elements)
    dense = np.zeros((lattice.size * block,) * 2, dtype)
    for faces, kind in zip(sites, kinds):
        unknowns = (faces[:, None] * block + np.arange(block)).ravel()
        np.add.at(dense, np.ix_(unknowns, unknowns), elements[kind])
    return matrix, dense


def with_conditions(matrix, dense, random, dtype):
    block = matrix.lattice.stencil.block
    unknowns, entries = random.integers(len(dense), size=5), draw(random, dtype, 5)
    matrix.add_diagonal(unknowns, entries)
    np.add.at(dense, (unknowns, unknowns), entries)
    for _ in range(2):
        groups = random.permutation(matrix.lattice.size)[:2, None] * block + np.arange(block)
        blocks = draw(random, dtype, 2, block, block)
        matrix.add_blocks(groups, blocks)
        dense[groups[:, :, None], groups[:, None]] += blocks
    fixed = random.permutation(len(dense))[: random.integers(3)]
    matrix.fix(fixed, 2.0 + fixed)
    dense[fixed] = 0
    dense[fixed, fixed] = 2.0 + fixed
    np.testing.assert_allclose(matrix.largest_in(fixed), 2.0 + fixed)


def check(matrix, dense, random, dtype, columns):
    vectors = draw(random, dtype, matrix.lattice.size, matrix.lattice.stencil.block, columns)
    flat = vectors.reshape(len(dense), -1)
    pairs = [(matrix.to_sparse().toarray(), dense), (matrix @ vectors, dense @ flat)]
    pairs += [(matrix.product(vectors, transposed=True), dense.T @ flat)]
    pairs += [(matrix.gatherable().to_sparse().toarray(), dense)]
    for found, expected in pairs:
        np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-12)
    assert (matrix.row_sizes().ravel() >= np.abs(dense).sum(axis=1) - 1e-12).all()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.booleans()), min_size=1, max_size=2),
    st.integers(1, 3),
    st.sampled_from([(float, float), (float, complex), (complex, complex)]),
    st.sampled_from([1, 3]),
    st.integers(0, 99),
)
def test_two_slabs_of_cells_and_an_absorbing_end(across, block, types, columns, seed):
    (cells, periodic), (own, dtype) = zip(*across), types
    random, stencil = np.random.default_rng(seed), Stencil(1 + len(cells), block, staggered=True)
    left, right, both = (Lattice(stencil, (n, *cells), (False, *periodic)) for n in (1, 2, 3))
    whole, parts = np.zeros((both.size * block,) * 2, dtype), []
    for start, lattice in ((0, left), (both.size - right.size, right)):
        matrix, dense = by_cells(lattice, random, own, dtype)
        with_conditions(matrix, dense, random, dtype)
        check(matrix, dense, random, dtype, columns)
        parts.append((start, matrix))
        whole[start * block :, start * block :][: len(dense), : len(dense)] += dense
    blocks = draw(random, dtype, both.end.size, block, 1, block)
    parts.append((0, StencilMatrix(both.end, blocks, False)))
    for site, added in enumerate(blocks[:, :, 0]):
        whole[site * block :, site * block :][:block, :block] += added
    diagonal = draw(random, dtype, both.end.size, block, 1)
    parts.append((both.size - both.end.size, DiagonalMatrix(both.end, diagonal)))
    np.einsum("ii->i", whole)[-diagonal.size :] += diagonal.ravel()
    for sums in (None, whole.sum(axis=1).reshape(-1, block, 1)):
        check(JoinedMatrix(both, parts, sums), whole, random, dtype, columns)


@pytest.mark.parametrize("types", [(float, float), (float, complex), (complex, complex)])
@pytest.mark.parametrize("seed", range(3))
def test_halves_of_symmetric_cells(twins, types, seed):
    random = np.random.default_rng(seed)
    lattice = Lattice(Stencil(2, HALVED_FROM, staggered=True), (2, 2), (False, seed == 1))
    matrix, dense = by_cells(lattice, random, *types, symmetric=True)
    whole = matrix.elements.count * matrix.elements.size**2 * np.dtype(types[0]).itemsize
    assert matrix.elements.nbytes == whole * 5 / 8
    check(matrix, dense, random, types[1], 3)


@pytest.mark.parametrize("staggered", [False, True])
def test_differences_keep_the_digits_of_a_nearly_constant_vector(staggered):
    lattice = Lattice(Stencil(2, 1, staggered), (3, 3), (False, True))
    if staggered:
        centres = 2 * np.indices((3, 3)).reshape(2, -1).T + 1
        sites = lattice.number(centres, lattice.stencil.to_faces)
        part = ElementMatrix(lattice, sites, np.zeros(9, int), *[np.dtype(float)] * 2, True)
        part.elements.store(0, 0.1 * (4 * np.eye(4)[None] - 1))
    else:
        values = -0.1 * (lattice.columns != lattice.columns[:, :1])
        values[:, 0] = -values.sum(axis=1)
        part = StencilMatrix(lattice, values[:, None, :, None], True)
    ripple = np.random.default_rng(0).integers(-9, 9, (lattice.size, 1, 1)).astype(float)
    joined = JoinedMatrix(lattice, [(0, part)], np.zeros_like(ripple))
    np.testing.assert_allclose(joined @ (1e15 + ripple), part @ ripple, atol=1e-14)
