"""Absorbing layers where the plain choice fails."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import hankel1

from tests.problems import grid, mixed, solve, warnings

POINTS = np.array([[0.6, 0], [-0.45, 0.5], [0.1, -0.55]])


def radiating(wavenumber, thickness, chosen, **equation):
    return solve(
        domain={"bounds": [[-1, 1]] * 2},
        equation={"wavenumber": wavenumber, "source": {"point": [0.03, 0.02]}, **equation},
        boundary={"default": {"absorbing": thickness}},
        discretization=chosen,
    )


def free_space(k, tensor=None):
    tensor, steps = np.eye(2) if tensor is None else np.array(tensor), POINTS - [0.03, 0.02]
    distance = np.sqrt(np.sum(steps * np.linalg.solve(tensor, steps.T).T, axis=1))
    return 0.25j * hankel1(0, k * distance) / np.sqrt(np.linalg.det(tensor))


@pytest.mark.parametrize(("thickness", "bound"), [(0.2, 1e-3), (0.15, 3e-3), (0.1, 1e-2)])
def test_a_layer_far_thinner_than_a_wave(thickness, bound):
    solution = radiating(2, thickness, mixed([10, 10], 10))
    assert solution(POINTS) == pytest.approx(free_space(2), rel=bound)


@pytest.mark.slow
def test_a_layer_far_thinner_than_a_wave_in_3d():
    solution = solve(
        domain={"bounds": [[-1, 1]] * 3},
        equation={"wavenumber": 5, "source": {"point": [0.1, 0.05, 0]}},
        boundary={"default": {"absorbing": 0.15}},
        discretization=mixed([4, 4, 4], 10),
    )
    expected = np.exp(5j * 0.7) / (4 * np.pi * 0.7)
    assert solution([[-0.6, 0.05, 0]]) == pytest.approx(expected, rel=1e-2)


def test_a_layer_between_the_nodes_says_so():
    solution = radiating(2, 0.02, mixed([10, 10], 10))
    assert "too thin" in warnings(solution)
    wrong = np.abs(solution(POINTS) / free_space(2) - 1).max()
    assert solution.report["discretization_error"] > wrong / 3


@pytest.mark.parametrize(
    ("chosen", "bound"), [(mixed([10, 10], 12), 1e-4), (grid([240, 240]), 3e-2)]
)
@pytest.mark.parametrize("tilt", [0.8, -0.6])
def test_a_tilted_medium(chosen, bound, tilt):
    tensor = [[1, tilt], [tilt, 1]]
    solution = radiating(5, 0.4, chosen, diffusion=tensor)
    assert solution(POINTS) == pytest.approx(free_space(5, tensor), rel=bound)


@pytest.mark.parametrize("sign", [1, -1])
def test_losses_of_either_sign(sign):
    solution, expected = radiating(8 + 0.3j * sign, 0.4, mixed([10, 10], 10)), free_space(8 + 0.3j)
    assert solution(POINTS) == pytest.approx(expected if sign > 0 else expected.conj(), rel=1e-4)


def test_losses_of_both_signs_draw_a_warning():
    assert "both signs" in warnings(radiating("8 + 0.3j*x", 0.4, mixed([5, 5], 8)))


def duct(dimension, factor, chosen):
    cut_off = np.pi * (dimension - 1) ** 0.5
    mode = "sin(pi*y)" + "*sin(pi*z)" * (dimension == 3)
    solution = solve(
        domain={"bounds": [[0, 3], [0, 1], [0, 1]][:dimension]},
        equation={"wavenumber": factor * cut_off},
        boundary={"xmin": {"dirichlet": mode}, "xmax": {"absorbing": 1}},
        discretization=chosen,
    )
    expected = np.exp(1.5j * cut_off * np.sqrt(factor**2 - 1 + 0j))
    return solution, abs(solution([[1.5, 0.5, 0.5][:dimension]])[0] / expected - 1)


@pytest.mark.parametrize("chosen", [mixed([12, 2], 10), grid([24, 2], 12), mixed([9, 1, 1], 9)])
@pytest.mark.parametrize("factor", [1.01, 1.001, 0.99])
def test_a_duct_near_its_cut_off(chosen, factor):
    assert duct(len(chosen["cells"]), factor, chosen)[1] < 1e-3


@pytest.mark.parametrize("chosen", [mixed([12, 2], 10), grid([24, 2], 12)])
@pytest.mark.parametrize("factor", [2, 1.997, 3])
def test_a_mode_at_its_cut_off_does_not_spoil_the_others(chosen, factor):
    assert duct(2, factor, chosen)[1] < 1e-3


def test_a_duct_at_its_cut_off_says_so():
    assert "send back" in warnings(duct(2, 1.0, mixed([12, 2], 10))[0])


def test_a_layered_duct_near_its_cut_off():
    # With k² = q² + β² ∓ 4 in the two halves, the mode is sin(q₁y) and then sin(q₂(1 - y)).

    def mismatch(square):
        low, high = np.sqrt([square - 4, square + 4])
        return low / np.tan(low / 2) + high / np.tan(high / 2)

    square = brentq(mismatch, 6, 14)
    low, high = np.sqrt([square - 4, square + 4]).tolist()
    mode = f"where(y < 0.5, sin({low}*y)/sin({low / 2}), sin({high}*(1 - y))/sin({high / 2}))"
    solution = solve(
        domain={"bounds": [[0, 3], [0, 1]]},
        equation={"wavenumber": f"sqrt({square} + 0.3^2 + where(y < 0.5, -4, 4))"},
        boundary={"xmin": {"dirichlet": mode}, "xmax": {"absorbing": 1}},
        discretization=mixed([12, 2], 10),
    )
    assert solution([[1.5, 0.5]]) == pytest.approx(np.exp(0.45j), rel=1e-3)


def test_a_wave_that_grazes_a_long_layer():
    solution = solve(
        domain={"bounds": [[-0.5, 9.5], [-0.5, 0.5]]},
        equation={"wavenumber": 12, "source": {"point": [0.1, 0.05]}},
        boundary={"default": {"absorbing": 0.25}},
        discretization=mixed([40, 8], 14),
    )
    assert solution([[9, 0.05]]) == pytest.approx(0.25j * hankel1(0, 12 * 8.9), rel=2e-3)


def test_the_estimate_hears_an_echo_that_the_choice_did_not_foresee():
    # A wall with a complex Robin condition is taken for an open one.
    solution = solve(
        domain={"bounds": [[0, 3], [0, 1]]},
        equation={"wavenumber": "1.01*pi"},
        boundary={
            "default": {"robin": {"alpha": "1e8 + 1e-3j"}},
            "xmin": {"dirichlet": "sin(pi*y)"},
            "xmax": {"absorbing": 1},
        },
        discretization=mixed([12, 2], 10),
    )
    wrong = abs(solution([[1, 0.5]])[0] - np.exp(1j * np.pi * 0.0201**0.5))
    assert 0.01 < wrong / 3 < solution.report["discretization_error"] < 3 * wrong
    assert "send back" in warnings(solution)
