"""Both schemes against closed forms, on grids that are not square."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import slabmpi
from tests.problems import FACES, Wave, error, grid, order_of_convergence, solve

CELLS = {2: [12, 10], 3: [8, 6, 5]}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("tensor", [False, True])
def test_finite_differences_are_of_second_order(dimension, tensor):
    wave = Wave(dimension, tensor)
    assert order_of_convergence(wave.sections, CELLS[dimension]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("cells", [[5, 3], [3, 2, 1]])
@pytest.mark.parametrize("tensor", [False, True])
def test_hps_converges_spectrally(cells, tensor):
    wave = Wave(len(cells), tensor)
    errors = [error(solve(**wave.sections(cells, order, slabs=3))) for order in (5, 8, 12)]
    assert errors[0] > 100 * errors[1] > 1e4 * errors[2]
    assert errors[2] < 1e-10


@pytest.mark.slow_except(
    "2-xmin-neumann",
    "2-xmax-robin",
    "2-ymin-partly",
    "2-ymax-neumann",
    "3-xmin-robin",
    "3-ymax-partly",
    "3-zmin-neumann",
)
@pytest.mark.parametrize("kind", ["neumann", "robin", "partly"])
@pytest.mark.parametrize(("dimension", "face"), [(d, f) for d in (2, 3) for f in FACES[: 2 * d]])
def test_each_condition_on_each_face(dimension, face, kind):
    wave, kinds = Wave(dimension, tensor=kind == "robin"), {face: kind}
    cells, order, bound = ([4, 3], 12, 1e-9) if dimension == 2 else ([3, 2, 2], 7, 1e-4)
    assert error(solve(**wave.sections(cells, order, 3, kinds))) < bound
    found = order_of_convergence(lambda n: wave.sections(n, 2, 3, kinds), CELLS[dimension])
    assert found == pytest.approx(2, abs=0.3)


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("dimension", [2, 3])
def test_flux_conditions_that_meet_at_corners_with_mixed_derivatives(dimension):
    wave = Wave(dimension, tensor=True, reaction=3 + 2j)
    kinds = dict(zip(FACES, ["neumann", "robin"] * 3, strict=True))
    assert error(solve(**wave.sections([3, 2, 2][:dimension], 10, 3, kinds))) < 1e-7
    # Right at such a corner the error has a factor log h.
    cells = [12, 10, 8][:dimension]
    found = order_of_convergence(lambda n: wave.sections(n, 2, 4, kinds), cells, "relative_l2")
    assert found == pytest.approx(2, abs=0.25)


@pytest.mark.slow_except("periodic0", "periodic1", "periodic2", "periodic3")
@pytest.mark.parametrize("periodic", [(0,), (1,), (0, 1), (2,), (0, 1, 2)])
def test_periodic_axes(periodic):
    dimension = max(2, max(periodic) + 1)
    wave = Wave(dimension, tensor=True, periodic=periodic)
    cells, order, bound = ([6, 4], 14, 1e-9) if dimension == 2 else ([3, 3, 3], 8, 3e-3)
    assert error(solve(**wave.sections(cells, order))) < bound
    assert order_of_convergence(wave.sections, [12, 10, 8][:dimension]) == pytest.approx(2, abs=0.3)


@pytest.mark.slow_except(
    "periodic0-1", "periodic0-7", "periodic1-1", "periodic1-2", "periodic1-3", "periodic2-4"
)
@pytest.mark.parametrize("slabs", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("periodic", [(), (0,), (1,)])
def test_any_number_of_slabs_down_to_one_cell_each(slabs, periodic):
    wave = Wave(2, periodic=periodic)
    assert error(solve(**wave.sections([7, 1], 24, slabs))) < 1e-8
    reference = 1 if slabs > 1 else 5
    first, other = (solve(**wave.sections([7, 5], 2, n)) for n in (reference, slabs))
    assert (first.report["slabs"], other.report["slabs"]) == (reference, slabs)
    np.testing.assert_allclose(other.values, first.values, atol=1e-10)


@pytest.mark.parametrize("operator", ["hbs", "dense", "matrix-free"])
def test_the_slabs_solve_what_a_global_sparse_solve_does(operator):
    wave, cells = Wave(3, reaction=-30.0), [13, 22, 19]
    solution = solve(**wave.sections(cells, slabs=5, operator=operator, rank=20))
    assert solution.report["resolved"]["operator"] == operator

    lines = [np.linspace(*ends, n + 1) for ends, n in zip(wave.bounds, cells, strict=True)]
    x = np.array(np.meshgrid(*lines, indexing="ij"))
    number = np.arange(x[0].size).reshape(x[0].shape)
    rows, inside = number[1:-1, 1:-1, 1:-1].ravel(), x[:, 1:-1, 1:-1, 1:-1].reshape(3, -1)
    entries = [(rows, np.full(len(rows), wave.reaction))]
    for axis, line in enumerate(lines):
        h = line[1] - line[0]
        for sign in (-1, 1):
            edge = wave.g(*(inside + sign * h / 2 * np.eye(3)[axis][:, None])) / h**2
            neighbours = rows + sign * number.strides[axis] // number.itemsize
            entries += [
                (rows, edge),
                (neighbours, sign * wave.velocity(axis)(*inside) / (2 * h) - edge),
            ]
    matrix = sum(sparse.csr_array((v, (rows, c)), (number.size,) * 2) for c, v in entries)[rows]
    expected = wave.u(*x).ravel()
    expected[rows] = 0
    expected[rows] = spsolve(matrix[:, rows].tocsc(), wave.source(*inside) - matrix @ expected)
    np.testing.assert_allclose(solution.values.ravel(), expected, atol=1e-9)


def test_hps_solves_what_a_global_collocation_does():
    """All nodes as unknowns, in one sparse system; the grid is far too coarse to be exact."""
    order, cells, widths = 6, (5, 3), (0.4, 1 / 3)
    points = (1 - np.cos(np.pi * np.arange(order) / (order - 1))) / 2
    powers = np.vander(points, increasing=True)
    derivative = (powers[:, :-1] * np.arange(1, order)) @ np.linalg.inv(powers)[1:]
    shape = [n * (order - 1) + 1 for n in cells]
    number = np.arange(np.prod(shape)).reshape(shape)
    matrix, load = np.zeros((number.size,) * 2), np.zeros(number.size)
    along = [
        np.kron(derivative, np.eye(order)) / widths[0],
        np.kron(np.eye(order), derivative) / widths[1],
    ]
    i, j = np.indices((order, order)).reshape(2, -1)
    for a, b in np.ndindex(cells):
        nodes = number[a * (order - 1) + i, b * (order - 1) + j]
        x, y = (a + points[i]) * widths[0], (b + points[j]) * widths[1]
        rows = (
            -along[0] @ along[0]
            - along[1] @ along[1]
            + 3 * y[:, None] * along[0]
            - 20 * np.eye(len(x))
        )
        load[nodes] = np.sin(9 * x * y) * (i % (order - 1) > 0) * (j % (order - 1) > 0)
        for index, normal in ((i, along[0]), (j, along[1])):
            rows[index == 0], rows[index == order - 1] = (
                -normal[index == 0],
                normal[index == order - 1],
            )
        matrix[np.ix_(nodes, nodes)] += rows
    active = np.zeros(shape, bool)
    active[1:-1, 1:-1] = True
    active[:: order - 1, :: order - 1] = False
    expected = np.linalg.solve(matrix[np.ix_(active.ravel(), active.ravel())], load[active.ravel()])

    solution = solve(
        domain={"bounds": [[0, 2], [0, 1]]},
        equation={"convection": ["3*y", 0], "reaction": -20, "source": "sin(9*x*y)"},
        discretization=grid(cells, order, 4),
        solver={"tolerance": 1e-12},
    )
    np.testing.assert_allclose(solution.values[0][active], expected, atol=1e-11)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize("axis", "xy")
@pytest.mark.parametrize("contrast", [7, 1e8, 1e-8])
def test_jumps_along_cell_edges_lose_nothing(order, axis, contrast):
    exact = (
        f"where({axis} < 0.3, {axis}, 0.3 + ({axis} - 0.3)/{contrast}) + {'xy'.replace(axis, '')}"
    )
    solution = solve(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": f"where({axis} < 0.3, 1, {contrast})", "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization=grid([10, 10], order, 4),
        solver={"tolerance": 1e-11},
    )
    assert error(solution) < 1e-10


def test_values_between_the_nodes_have_full_order():
    wave = Wave(2, tensor=True)
    points = np.random.default_rng(0).uniform(0, 1, (50, 2))
    solution = solve(**wave.sections([5, 3], 13))
    np.testing.assert_allclose(solution(points), wave.u(*points.T), atol=1e-10)


def test_an_order_too_low_for_mixed_derivatives_is_refused():
    with pytest.raises(slabmpi.InputError, match="order = 3"):
        solve(**Wave(2, tensor=True).sections([4, 4], 3))
