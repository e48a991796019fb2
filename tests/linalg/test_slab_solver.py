import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.linalg import schedule
from slabmpi.linalg.boxes import Box, Side, elimination_cost
from slabmpi.linalg.matrix import StencilMatrix
from slabmpi.linalg.pivoting import PivotingFactors
from slabmpi.linalg.slab_solver import SlabSolver, layout_of
from slabmpi.linalg.stencil import Stencil

pytestmark = pytest.mark.usefixtures("twins")

KNOWN = (Side.KNOWN, Side.KNOWN)
SIDES = [KNOWN, (Side.OWN, Side.KNOWN), (Side.OWN, Side.OWN), (Side.PERIODIC, Side.PERIODIC)]


def laplacian(box, shift=0.0):
    lattice = layout_of(box).lattice
    values = -1.0 * (lattice.columns != lattice.columns[:, :1])
    values[:, 0] = 2 * len(box.cells) - shift
    return StencilMatrix(lattice, values[:, None, :, None], symmetric=True)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", [{}, {"diagonals": True}, {"staggered": True}])
def test_a_stencil_counts_its_neighbours(dimension, kind):
    stencil = Stencil(dimension, **kind)
    assert stencil.offsets.shape[1] == stencil.slots


def random_matrix(box, random, dtype):
    lattice, block = layout_of(box).lattice, box.stencil.block
    shape = (lattice.size, block, box.stencil.slots, block)
    values = random.standard_normal(shape).astype(dtype)
    if dtype is complex:
        values += 1j * random.standard_normal(shape)
    reached = box.stencil.neighbours(lattice.coordinates)
    exists = (lattice.periodic | ((reached >= 0) & (reached < lattice.extent))).all(axis=-1)
    values *= exists[:, None, :, None]
    values[:, :, 0, :] += 2 * shape[2] * block * np.eye(block)
    return StencilMatrix(lattice, values, symmetric=False)


@st.composite
def boxes(draw):
    dimension, staggered = draw(st.sampled_from([2, 3])), draw(st.booleans())
    block = draw(st.integers(1, 4)) if staggered else 1
    stencil = Stencil(dimension, block, staggered, not staggered and draw(st.booleans()))
    most = (4 if staggered else 8) if dimension == 3 else 14
    across = [draw(st.integers(2 - staggered, most)) for _ in range(dimension - 1)]
    cells = (draw(st.integers(2, most)), *across)
    sides = (KNOWN, *(draw(st.sampled_from(SIDES)) for _ in across))
    return Box(stencil, cells, sides, draw(st.integers(1, cells[0] - 1)))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(boxes(), st.sampled_from([float, complex]), st.sampled_from([1, 7]))
def test_transfer_maps_and_their_adjoints_match_dense_elimination(box, dtype, columns):
    random = np.random.default_rng(0)
    matrix = random_matrix(box, random, dtype)
    solver, layout, block = SlabSolver(matrix, box), layout_of(box), box.stencil.block
    assert not isinstance(solver.factors, PivotingFactors)

    inner, faces, centre = (
        (sites[:, None] * block + np.arange(block)).ravel()
        for sites in (
            layout.schedule.unknowns.sites,
            np.concatenate(layout.faces),
            layout.centre.sites,
        )
    )
    assert len(inner) == box.count()
    dense = matrix.to_sparse().toarray()
    response = -np.linalg.solve(dense[np.ix_(inner, inner)], dense[np.ix_(inner, faces)])
    row = response[np.searchsorted(inner, centre)]
    traces = random.standard_normal((len(faces), columns)).astype(dtype)
    half = traces[: len(centre)] * (1 + 1j if dtype is complex else 1)
    np.testing.assert_allclose(solver.transfer((0, 1), traces), row @ traces, atol=1e-12)
    np.testing.assert_allclose(solver.transfer((1,), half), row[:, len(half) :] @ half, atol=1e-12)
    np.testing.assert_allclose(
        solver.transfer_adjoint((0, 1), half), row.conj().T @ half, atol=1e-12
    )


@pytest.mark.parametrize("wavenumber", [0, 5])
def test_the_transfer_block_is_diagonal_in_the_sine_basis(wavenumber, monkeypatch):
    monkeypatch.setattr(schedule, "BATCH_ENTRIES", 1e5)  # the depth-first path too
    n, w = 24, 6 - wavenumber // 5
    box = Box(Stencil(3), (2 * w, n, n), (KNOWN,) * 3, w)
    solver = SlabSolver(laplacian(box, (wavenumber / n) ** 2), box)
    assert not isinstance(solver.factors, PivotingFactors)

    modes = np.arange(1, n)
    sines = np.sin(np.pi * np.outer(modes, modes) / n)
    basis = np.kron(sines, sines)
    terms = 4 * np.sin(modes * np.pi / (2 * n)) ** 2
    theta = np.arccosh(1 + (terms[:, None] + terms - (wavenumber / n) ** 2) / 2 + 0j).ravel()
    expected = basis / (2 * np.cosh(w * theta).real)
    for side in (0, 1):
        np.testing.assert_allclose(solver.transfer((side,), basis), expected, atol=1e-12)


def whole_solution(solver, expected):
    values = np.zeros_like(expected)
    solver.complete(values, solver.matrix @ expected, 1e-13)
    return values


def interior_values(box):
    layout = layout_of(box)
    values = np.random.default_rng(1).standard_normal((layout.lattice.size, 1, 2))
    return values * layout.schedule.is_unknown(slice(None))[:, None, None]


@pytest.mark.parametrize("distance", [0, 1e-13, 1e-9, 1e-5])
def test_a_resonant_sub_box_costs_no_accuracy(distance):
    eigenvalue_of_a_quarter = 4 * np.sin(np.pi / 22) ** 2 + 4 * np.sin(np.pi / 30) ** 2
    box = Box(Stencil(2), (23, 31), (KNOWN,) * 2, 11)
    solver = SlabSolver(laplacian(box, eigenvalue_of_a_quarter + distance), box)
    if distance == 0:
        assert isinstance(solver.factors, PivotingFactors)
    expected = interior_values(box)
    np.testing.assert_allclose(whole_solution(solver, expected), expected, atol=1e-10)

    traces = np.random.default_rng(2).standard_normal((solver.trace_size, 1))
    assert np.vdot(traces, solver.transfer((0,), traces)) == pytest.approx(
        np.vdot(solver.transfer_adjoint((0,), traces), traces), rel=1e-5
    )


def test_single_precision_factors_give_double_precision_solutions():
    box = Box(Stencil(3), (8, 17, 20), (KNOWN,) * 3, 4)
    solver = SlabSolver(laplacian(box, 0.3), box, single=True)
    assert solver.dtype == np.float32
    expected = 1e-60 * interior_values(box)
    np.testing.assert_allclose(whole_solution(solver, expected), expected, atol=1e-72)


def test_the_cost_model_counts_the_entries_that_are_stored():
    box = Box(Stencil(3), (7, 19, 26), (KNOWN, KNOWN, (Side.OWN, Side.KNOWN)), 3)
    solver = SlabSolver(laplacian(box), box)
    assert solver.factors.nbytes == 8 * elimination_cost(box, symmetric=True).entries


@pytest.mark.parametrize("ends", SIDES)
def test_a_strip_of_large_fronts_is_peeled_from_its_ends(ends):
    box = Box(Stencil(2, 45, staggered=True), (2, 9), (KNOWN, ends), 1)
    random = np.random.default_rng(0)
    solver = SlabSolver(random_matrix(box, random, float), box)
    assert solver.error < 1e-13
    batches = solver.layout.schedule.batches
    two_ended = sum(
        len(b.corners) for b in batches if len(b.front.separator) * 2 == len(b.front.border) == 4
    )
    assert not isinstance(solver.factors, PivotingFactors)
    assert two_ended == (8 if ends[0] is Side.PERIODIC else 0)
