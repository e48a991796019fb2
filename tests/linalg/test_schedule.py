"""Eliminating only the live sites of a box."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from slabmpi.linalg import schedule
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.linalg.pivoting import PivotingFactors
from slabmpi.linalg.slab_solver import Layout, SlabSolver, dissect, layout_of
from slabmpi.linalg.stencil import Stencil
from tests.linalg.test_slab_solver import KNOWN, boxes, laplacian, random_matrix

pytestmark = pytest.mark.usefixtures("twins")


def cut_off(matrix, live):
    """Give the other sites a diagonal block alone."""
    coupled = live[:, None] & live[matrix.lattice.columns]
    coupled[:, 0] = True
    matrix.values[:] *= coupled[:, None, :, None]
    return matrix


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    boxes(),
    st.sampled_from([0, 0.05, 0.3, 0.6, 0.9]),
    st.sampled_from([0, 1, 4]),
    st.sampled_from([1, 7]),
    st.sampled_from([500, schedule.BATCH_ENTRIES]),
)
def test_pruned_factors_match_dense_elimination(box, share, smoothing, columns, batch_entries):
    random = np.random.default_rng(0)
    with patch.object(schedule, "BATCH_ENTRIES", batch_entries):
        layout = Layout(box)
        prunable = layout.prunable
    lattice, block, whole = layout.lattice, box.stencil.block, layout.schedule
    noise = ndimage.gaussian_filter(random.standard_normal(lattice.extent), smoothing)
    live = noise[tuple(lattice.coordinates.T)] < np.quantile(noise, share)
    matrix = cut_off(random_matrix(box, random, float), live)
    pruned = schedule.pruned(prunable, live)
    factors = [dissect(matrix, pruned, matrix.dtype)]
    if len(pruned.unknowns.sites):
        factors.append(PivotingFactors(matrix, pruned))

    rows = (whole.unknowns.sites[:, None] * block + np.arange(block)).ravel()
    dense = matrix.to_sparse().toarray()[np.ix_(rows, rows)]
    near = layout.coupling((0, 1)).port
    for source, target, transposed in [
        (whole.unknowns, whole.unknowns, False),
        (near, layout.centre, False),
        (layout.centre, near, True),
    ]:
        load = random.standard_normal((len(source.sites), block, columns))
        expected = np.zeros((lattice.size, block, columns))
        expected[source.sites] = load * live[source.sites, None, None]
        flat = expected.reshape(-1, columns)
        flat[rows] = np.linalg.solve(dense.T if transposed else dense, flat[rows])
        for one in factors:
            found = one.solve(load, source, target, transposed)
            np.testing.assert_allclose(found, expected[target.sites], atol=1e-12)


def test_a_corner_of_a_box_needs_about_the_factors_of_that_corner_alone():
    box, corner = (Box(Stencil(3), cells, (KNOWN,) * 3, 4) for cells in ((8, 64, 64), (8, 21, 14)))
    live = (layout_of(box).lattice.coordinates[:, 1:] < corner.cells[1:]).all(axis=1)
    solver = SlabSolver(cut_off(laplacian(box), live), box, live=live)
    assert not isinstance(solver.factors, PivotingFactors)
    assert solver.nbytes < 1.3 * 8 * elimination_cost(corner, symmetric=True).entries
