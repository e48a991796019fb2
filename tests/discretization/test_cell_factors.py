"""All ways to eliminate the inside of cells, against dense algebra."""

import numpy as np
import pytest

from slabmpi.arrays import outer
from slabmpi.discretization.cell import CellMatrices
from slabmpi.discretization.cell_factors import Factorized, Inverted, eliminate, eliminate_on_lines
from slabmpi.discretization.chequerboard import LineMatrices
from slabmpi.discretization.mixed_cell import mixed_cell_of
from slabmpi.linalg.dense import transpose
from tests.problems import Wave, error, mixed, solve

pytestmark = pytest.mark.usefixtures("twins")

INNER, FACES = 216, 90


def cells(count, dtype=float, density=0.04):
    random = np.random.default_rng(count)

    def draw(*shape):
        values = random.standard_normal((count, *shape, 2)).view(complex)[..., 0]
        return values if dtype is complex else values.real

    square, own = draw(INNER, INNER), draw(FACES, FACES)
    square = square + transpose(square) + np.diag(random.choice([-200, 200], INNER))
    given = draw(INNER, FACES) * (random.random((INNER, FACES)) < density)
    return CellMatrices(square, given, transpose(given).copy(), own + transpose(own))


def check(matrices, kind, served, lines=None):
    a, b, c, d = matrices
    maps, random = np.empty_like(d), np.random.default_rng(0)
    copies, order = CellMatrices(*(one.copy() for one in matrices)), np.arange(INNER) * 5 % INNER
    if lines:
        found = eliminate_on_lines(lines, True, maps)
    else:
        found = eliminate(copies, order, True, True, maps)
    assert type(found) is kind
    loads, faces = (random.random((served, n, 3)).astype(a.dtype) for n in b.shape[1:])
    response, inner = np.linalg.solve(a, b), np.linalg.inv(a) @ loads
    pairs = [(maps, d - c @ response), (found.extend(faces), response @ faces)]
    pairs += [*zip(found.solve(loads), (inner, c @ inner))]
    for value, expected in [*pairs, (found.extend_transposed(loads), c @ inner)]:
        np.testing.assert_allclose(value, expected, atol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("count", "served"), [(1, 1), (1, 4), (3, 3)])
@pytest.mark.parametrize(("density", "kind"), [(0.04, Inverted), (0.5, Factorized)])
def test_against_the_definitions(dtype, count, served, density, kind):
    check(cells(count, dtype, density), kind, served)


def on_lines(dimension, order, count, kinds, dtype):
    """Random cells that couple the nodes on a line, with so many kinds of lines; in both forms."""
    cell, random = mixed_cell_of(dimension, order), np.random.default_rng(order)

    def draw(*shape):
        values = random.standard_normal((*shape, 2)).view(complex)[..., 0]
        return values if dtype is complex else values.real

    entries = draw(kinds, dimension, cell.block, order, order)
    entries = entries + transpose(entries) + 20 * np.eye(order)
    reaction, matrices = draw(count, cell.inner.stop), cell.zeros(count, np.dtype(dtype))
    for axis in range(dimension):
        cell.add_lines(matrices, axis, entries[:, axis])
    matrices.inner_from_inner[:] += reaction[..., None] * np.eye(cell.inner.stop)
    return matrices, LineMatrices(cell.board, entries, reaction)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("count", "kinds", "served"), [(1, 1, 4), (3, 1, 3), (2, 2, 2)])
@pytest.mark.parametrize(
    ("dimension", "order", "kind"),
    [(2, 12, Factorized), (2, 15, Factorized), (3, 7, Factorized), (3, 8, Inverted)],
)
def test_red_nodes_first(dtype, count, kinds, served, dimension, order, kind):
    matrices, lines = on_lines(dimension, order, count, kinds, dtype)
    check(matrices, kind, served, lines)
    for face in range(2 * dimension):
        block = (order - 2) ** (dimension - 1)
        np.testing.assert_allclose(lines.outflow(face, block), matrices.outflow(face, block))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("count", "kinds", "served"), [(1, 1, 4), (3, 1, 3), (2, 2, 2)])
@pytest.mark.parametrize(("dimension", "order"), [(2, 12), (2, 15), (3, 7)])
@pytest.mark.parametrize("columns", [1, 3, 70])
def test_red_nodes_first_without_loads(dtype, count, kinds, served, dimension, order, columns):
    (a, b, c, d), lines = on_lines(dimension, order, count, kinds, dtype)
    maps, response, random = np.empty_like(d), np.linalg.solve(a, b), np.random.default_rng(0)
    found = eliminate_on_lines(lines, False, maps)
    loads, faces = (random.random((served, n, columns)).astype(dtype) for n in b.shape[1:])
    np.testing.assert_allclose(maps, d - c @ response, atol=1e-11)
    np.testing.assert_allclose(found.extend(faces), response @ faces, atol=1e-11)
    np.testing.assert_allclose(
        found.extend_transposed(loads), transpose(response) @ loads, atol=1e-11
    )


@pytest.mark.parametrize("columns", [1, 2, 4])
@pytest.mark.parametrize("unit", [1e-170, 1, 1e170])
@pytest.mark.parametrize("odd", ["none", "indefinite", "negative"])
def test_red_nodes_of_many_cells_with_the_same_lines(columns, unit, odd):
    """The kernels iterate on those, unless one among them is not positive definite."""
    (a, b, _, d), lines = on_lines(2, 13, 41, 1, float)
    change = {"none": 0, "indefinite": -29, "negative": -100}[odd]
    lines.reaction[5] += change
    a[5] += change * np.eye(len(a[5]))
    red = lines.board.red
    assert (np.linalg.eigvalsh(a[5][np.ix_(red, red)])[0] > 0) == (odd == "none")
    found, response = eliminate_on_lines(lines, False, np.empty_like(d)), np.linalg.solve(a, b)
    random = np.random.default_rng(0)
    loads, faces = (random.standard_normal((41, n, columns)) for n in b.shape[1:])
    loads[7] = faces[9] = 0
    for value, expected in [
        (found.extend(unit * faces), response @ faces),
        (found.extend_transposed(unit * loads), transpose(response) @ loads),
    ]:
        np.testing.assert_allclose(value[8:] / unit, expected[8:], rtol=0, atol=1e-13)
        np.testing.assert_allclose(value / unit, expected, rtol=0, atol=1e-9)
    faces[20, 0] = np.nan
    assert np.isnan(found.extend(faces)[20, red]).all()


def test_resonant_red_nodes_are_left_to_pivoting():
    matrices, lines = on_lines(2, 12, 2, 1, float)
    red = lines.board.red[lines.board.classes[0].rows]
    lowest = np.linalg.eigvalsh(matrices.inner_from_inner[1][np.ix_(red, red)])[0]
    lines.reaction[1] -= lowest - 1e-7
    with pytest.raises(np.linalg.LinAlgError):
        eliminate_on_lines(lines, True, np.empty_like(matrices.flux_from_faces))


@pytest.mark.parametrize("scale", [0, 1e-9])
def test_a_cell_that_needs_pivoting_gets_it(scale):
    matrices, half = cells(2), INNER // 2
    square = matrices.inner_from_inner[1]
    square[:] = np.roll(np.eye(INNER), half, 0) * 200 + scale * square
    check(matrices, Factorized, 2)


@pytest.mark.parametrize("reaction", [1.0, -300.0, -300 - 20j])
def test_inverted_cells_against_a_closed_form(reaction, monkeypatch):
    monkeypatch.delattr(Factorized, "solve")
    wave = Wave(3, convection=False, reaction=reaction)
    sections = wave.sections([4, 3, 2], tolerance=1e-11) | {"discretization": mixed([4, 3, 2], 9)}
    assert error(solve(**sections)) < 1e-8


def test_cells_that_hold_a_few_waves_need_no_pivoting():
    cell, squares = mixed_cell_of(3, 9), np.linspace(40, 85, 46)
    matrices, weights = cell.zeros(len(squares), np.dtype(float)), outer([cell.weights] * 3).ravel()
    lines = cell.face_weights[:, None] * cell.diffusion.sum(axis=0).ravel()
    for axis in range(3):
        cell.add_lines(matrices, axis, np.tile(lines.ravel(), (len(squares), 1)))
    matrices.inner_from_inner[:] -= squares[:, None, None] * np.diag(weights)
    apart = np.abs(squares - 6 * np.pi**2) > 1  # from the whole cell's own resonance
    matrices = CellMatrices(*(one[apart] for one in matrices))
    maps = np.empty_like(matrices.flux_from_faces)
    assert type(eliminate(matrices, cell.inwards, True, True, maps)) is Inverted
