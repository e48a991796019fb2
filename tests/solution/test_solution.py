import numpy as np
import pytest

from slabmpi.discretization import nodal
from slabmpi.errors import InputError
from slabmpi.solution import integrals
from tests.io.sampled import ANNULUS, QUARTER, problem, sample

BOX = [[-1, 2], [0, 1], [1, 1.5]]
WAVE = "sin(2*x)*cos(3*y)*exp(z)"


def wave(x, y, z):
    return np.sin(2 * x) * np.cos(3 * y) * np.exp(z)


def wave_gradient(x, y, z):
    by_x = 2 * np.cos(2 * x) * np.cos(3 * y) * np.exp(z)
    by_y = -3 * np.sin(2 * x) * np.sin(3 * y) * np.exp(z)
    return np.stack([by_x, by_y, wave(x, y, z)], axis=-1)


def box_points():
    low, high = np.array(BOX).T
    return np.vstack([low, high, np.random.default_rng(0).uniform(low, high, (200, 3))])


@pytest.fixture(params=["one block", "many blocks"])
def any_blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(nodal, "BLOCK_VALUES", 3000)
        monkeypatch.setattr(integrals, "BLOCK_VALUES", 3000)


def test_hps_is_spectrally_accurate_between_the_nodes(any_blocks):
    solution, points = sample(problem(WAVE, BOX, [5, 3, 2], 14)), box_points()
    assert solution(points) == pytest.approx(wave(*points.T), abs=1e-13)
    assert solution.gradient(points) == pytest.approx(wave_gradient(*points.T), abs=1e-10)
    along_x, along_z = (np.cos(2) - np.cos(4)) / 2, np.exp(1.5) - np.exp(1)
    assert solution.integral() == pytest.approx(along_x * np.sin(3) / 3 * along_z, rel=1e-12)
    assert solution.flux("ymax") == pytest.approx(-3 * np.sin(3) * along_x * along_z, rel=1e-10)
    assert solution.flux("xmin") == pytest.approx(-2 * np.cos(2) * np.sin(3) / 3 * along_z)


def test_finite_differences_are_second_order_in_everything():
    points, errors = box_points(), []
    along_z = np.exp(1.5) - np.exp(1)
    for cells in (1, 2):
        solution = sample(problem(WAVE, BOX, [48 * cells, 20 * cells, 8 * cells]))
        errors.append(
            [
                np.linalg.norm(solution(points) - wave(*points.T)),
                np.linalg.norm(solution.gradient(points) - wave_gradient(*points.T)),
                solution.integral() - (np.cos(2) - np.cos(4)) / 2 * np.sin(3) / 3 * along_z,
                solution.flux("xmax") - 2 * np.cos(4) * np.sin(3) / 3 * along_z,
            ]
        )
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.25)


def test_finite_differences_return_the_nodes_own_values():
    solution = sample(problem("exp(x*y)", [[0.1, 0.7], [-3, 1]], [7, 3]))
    points = np.stack(np.broadcast_arrays(*solution.nodal.grid.mesh), -1).reshape(-1, 2)
    assert np.array_equal(solution(points), solution.values.ravel())


def test_a_mapped_domain_answers_in_physical_terms():
    solution = sample(problem("2*atan2(y, x)/pi", QUARTER, [3, 2], 12, domain={"map": ANNULUS}))
    assert solution([[1, 1], [0, 2]]) == pytest.approx([0.5, 1], abs=1e-12)
    assert solution.gradient([[1, 1]])[0] == pytest.approx([-1 / np.pi, 1 / np.pi], abs=1e-11)
    assert solution.integral() == pytest.approx(3 * np.pi / 8, rel=1e-12)
    assert solution.integral(lambda u, x, y: 1j * x) == pytest.approx(7j / 3, rel=1e-12)
    through = 2 * np.log(2) / np.pi
    fluxes = [solution.flux(face) for face in ("xmin", "xmax", "ymin", "ymax")]
    assert fluxes == pytest.approx([-through, through, 0, 0], abs=1e-11)


def test_flux_of_a_tensor_on_a_mapped_domain():
    # a grad u = (2 + 3x, 5 + 12) everywhere; the tensor is not symmetric.
    curved = problem(
        "x + 3*y", QUARTER, [4, 2], 12, domain={"map": ANNULUS}, diffusion=[[2, "x"], [5, 4]]
    )
    solution = sample(curved)
    assert solution.flux("xmin") == pytest.approx(-17)
    assert solution.flux("xmax") == pytest.approx(-2)
    assert solution.flux("ymax") == pytest.approx(2 * (2 + 17) + 3 * np.pi)


@pytest.mark.parametrize("order", [None, 5])
def test_flux_takes_a_jumping_coefficient_from_inside_the_cells(order):
    diffusion = "where(y < 0.5, 1, 100) * where(x < 1, 1, 1e6)"
    solution = sample(problem("x", [[0, 1], [0, 1]], [2, 4], order, diffusion=diffusion))
    assert solution.flux("xmax") == pytest.approx(50.5)


def test_several_sources_add_a_leading_axis():
    solution = sample(problem(["x", "1j*y", "x*y"], [[0, 1], [0, 2]], [2, 2], 4))
    assert solution([[0.5, 2]]) == pytest.approx(np.array([[0.5], [2j], [1]]))
    assert solution.gradient([[0.5, 2]]) == pytest.approx(
        np.array([[[1, 0]], [[0, 1j]], [[2, 0.5]]])
    )
    assert solution.integral() == pytest.approx([1, 2j, 1])
    assert solution.flux("YMAX") == pytest.approx([0, 1j, 0.5])
    assert solution([]).shape == (3, 0)


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_error_is_the_worst_sources_at_any_scale(scale, any_blocks):
    solution = sample(problem([scale, 2 * scale], [[0, 1], [0, 1]], [99, 99]))
    solution.values[0, 0, 0] *= 1.5
    solution.values[0, 70, 3] *= 1 + 1.2
    solution.values[1, 99, 99] *= 2
    assert solution.error() == pytest.approx({"relative_l2": 0.013, "max": 2 * scale}, 1e-12, 0)


def test_error_counts_a_periodic_node_once():
    solution = sample(problem(1, [[0, 1], [0, 1]], [4, 4], domain={"periodic": ["x", "y"]}))
    solution.values[0, ::4, ::4] = 2
    assert solution.error() == pytest.approx({"relative_l2": 0.25, "max": 1})


def test_error_against_zero_and_of_nan():
    solution = sample(problem(0, [[0, 1], [0, 1]], [4, 4]))
    assert solution.error() == {"relative_l2": 0, "max": 0}
    solution.values[...] = 3
    assert solution.error() == pytest.approx({"relative_l2": 3, "max": 3})
    solution.values[0, 1, 1] = np.nan
    assert np.isnan(list(solution.error().values())).all()


def test_error_is_taken_at_the_solutions_time():
    solution = sample(
        problem("1 + t", [[0, 1], [0, 1]], [2, 2], time={"end": 2, "step": 1}), time=1
    )
    solution.time = 2.0
    assert solution.error() == pytest.approx({"relative_l2": 1 / 3, "max": 1})


def test_bad_questions_are_refused():
    solution = sample(problem("x", [[0, 1], [0, 1]], [2, 2]))
    with pytest.raises(InputError, match="outside the domain"):
        solution([[0.5, 1.01]])
    with pytest.raises(InputError, match="no face 'zmin'.*ymax$"):
        solution.flux("zmin")
    solution.problem = solution.problem.with_data(source=1)
    with pytest.raises(InputError, match="equation.exact"):
        solution.error()
