"""A parameter in every place where it may stand, as samples and as a number."""

import numpy as np
import pytest

from slabmpi import Solver
from tests.gradients.checks import check_derivatives, problem_of, samples
from tests.ranks import on_three_ranks

ROBIN = {"robin": {"alpha": "2*m", "value": "m^2*(1 + y)"}}
IMPEDANCE = {"default": {"robin": {"alpha": "-5j/m"}}, "ymin": {"dirichlet": "x"}}
LAYERS, INSULATED = {"default": {"absorbing": 0.2}}, {"default": {"neumann": 0}}
SHOTS = {"each_point": [[0.4, 0.5], [0.5, 0.3], [0.66, 0.61]]}
PAIR = {"sum": [{"point": [0.2, 0.3]}, {"point": [0.8, 0.6], "strength": -1}]}
MAP = {"domain": {"map": ["s1 + 0.1*s1*s2", "s2 + 0.1*s1*(1 - s1)"]}}
HOLE = {"domain": {"exclude": "(x > 0.75)*(y > 0.67) + (x > 0.25)*(x < 0.5)*(y < 0.33)"}}
INSIDE = {"output": {"probes": [[0.3, 0.4], [0.5, 0.5], [0.7, 0.65]]}}
OPEN = {"solver": {"closure": "absorbing"}} | INSIDE
REVOLVED = {"domain": {"coordinates": "axisymmetric"}}

CASES = {
    "diffusion": ({"diffusion": "m^2 + x"}, {}, {}),
    "complex diffusion": ({"diffusion": "1 + 0.5j*m"}, {}, {}),
    "diagonal tensor": ({"diffusion": [["m", 0], [0, "2/m"]]}, {}, {}),
    "tensor": ({"diffusion": [["1 + m", "0.3*m"], ["0.1*m^2", "exp(m)"]]}, {}, {}),
    "oblique jump": ({"diffusion": "where(x + 2*y < 1.3, 10*m, 1/m)"}, {}, {}),
    "film": ({"diffusion": "m*(1 + 300*(abs(x + y - 0.9) < 0.003))"}, {}, {}),
    "layer": ({"diffusion": "m*(1 + 4*(y > 0.4))"}, {}, {}),
    "reaction": ({"reaction": "10*abs(m + 1j*x)"}, {}, {}),
    "disc": ({"wavenumber": "where((x - 0.5)^2 + (y - 0.4)^2 < 0.05, 4*m, 3)"}, {}, {}),
    "peak": ({"reaction": "300*m*exp(-3000*((x - 0.4)^2 + (y - 0.4)^2))"}, {}, {}),
    "no integral": ({"reaction": "m/x^2"}, {}, {}),
    "convection": ({"convection": ["5*m*(y - 0.45)", "-3/m"]}, {"xmax": {"neumann": 0}}, {}),
    "rough convection": ({"convection": ["4*m*(y > 0.4)", 1], "diffusion": "m"}, {}, {}),
    "source": ({"source": "sin(3*m*x)"}, {}, {}),
    "plain source": ({"source": "m^2"}, {}, MAP),
    "sources": ({"source": ["m", {"sum": [1, "1j*m*(x > y)"]}, 2], "reaction": "m"}, {}, {}),
    "strength": ({"source": SHOTS | {"strength": "m^2 + 1j"}}, {}, {}),
    "robin": ({}, {"xmax": ROBIN, "ymax": ROBIN, "xmin": {"neumann": "m"}}, {}),
    "beta": ({}, {"default": {"robin": {"alpha": 1, "beta": "m*(1 + (x > 0.4))", "value": 1}}}, {}),
    "impedance": ({"wavenumber": "5/m", "source": SHOTS}, IMPEDANCE, {}),
    "open slabs": ({"wavenumber": "5/m", "source": SHOTS}, IMPEDANCE, OPEN),
    "absorbing layers": ({"wavenumber": "9/m", "diffusion": "m", "source": SHOTS}, LAYERS, INSIDE),
    "open, with a flow": ({"wavenumber": "9/m", "convection": ["m", 1]}, LAYERS, OPEN),
    "map": ({"diffusion": "m", "wavenumber": "3*m", "convection": ["m", 1]}, {"xmax": ROBIN}, MAP),
    "holes": ({"diffusion": "m", "reaction": "m"}, {"excluded": ROBIN}, HOLE),
    "fixed holes": ({"diffusion": "m"}, {"excluded": {"dirichlet": 1}}, HOLE),
    "revolved": ({"diffusion": "m*(1 + (y > 0.4))", "reaction": "m"}, {"xmax": ROBIN}, REVOLVED),
    "periodic": ({"diffusion": "m", "reaction": "m"}, {}, {"domain": {"periodic": ["x", "y"]}}),
    "electrodes": ({"diffusion": "m", "source": PAIR}, INSULATED, {}),
    "dropped factors": (
        {"diffusion": "m", "convection": [1, "m"]},
        {},
        {"solver": {"factors": "drop"}},
    ),
    "driven by a face": ({"diffusion": "m + x", "source": 0}, {"xmin": {"dirichlet": "y"}}, {}),
}
MODELS = {"number": 1.1, "samples": samples(7, 6)}

LONG = [pytest.mark.slow, pytest.mark.one_rank]

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.slow_except(
    "diffusion-samples",
    "complex diffusion-samples",
    "tensor-samples",
    "layer-samples",
    "reaction-samples",
    "disc-samples",
    "peak-samples",
    "no integral-samples",
    "convection-samples",
    "source-samples",
    "plain source-samples",
    "strength-samples",
    "robin-samples",
    "open slabs-samples",
    "absorbing layers-samples",
    "holes-samples",
    "revolved-samples",
    "periodic-samples",
    "electrodes-samples",
    "dropped factors-samples",
    "driven by a face-samples",
)
@pytest.mark.parametrize("kind", ["samples", pytest.param("number", marks=LONG)])
@pytest.mark.parametrize("case", CASES)
def test_each_place(case, kind):
    equation, boundary, more = CASES[case]
    check_derivatives(problem_of(MODELS[kind], equation, boundary, **more), MODELS[kind])


EVERYWHERE = {"diffusion": "m", "wavenumber": "3/m", "convection": ["m", "-m"], "source": "m"}


@pytest.mark.slow_except("3-aligned", "3-on the corners", "3-cubic")
@pytest.mark.parametrize(
    ("m", "keys"),
    [
        (samples(4, 3), {"centering": "cell"}),
        (samples(6, 5), {"centering": "cell"}),
        (samples(5, 4), {}),
        (1 + 1e-5 * samples(7, 6), {}),  # integrated, but not rough
        (samples(7, 6), {"interpolation": "cubic"}),
        (samples(5, 7), {"axes": "yx", "flip": ["y"], "bounds": [[0.1, 1.3], [0, 0.8]]}),
        (samples(1, 7, 6), {}),
    ],
    ids=["aligned", "blocks", "on the corners", "smooth", "cubic", "turned", "surplus axis"],
)
@pytest.mark.parametrize("order", [3, pytest.param(7, marks=LONG)])
def test_each_kind_of_samples(m, keys, order):
    problem = problem_of({"array": m} | keys, EVERYWHERE, {"xmax": ROBIN}, order=order)
    check_derivatives(problem, m)


@pytest.mark.slow_except("tensor")
@pytest.mark.parametrize(
    "equation",
    [
        EVERYWHERE | {"convection": ["m", 1, "z*m"]},
        {"diffusion": [["m", "0.2*m", 0], ["0.2*m", 1, 0], [0, 0, "m^2"]]},
        pytest.param({"wavenumber": "where(x + y + z < 1.4, 4*m, 3)"}, marks=LONG),
    ],
    ids=["everywhere", "tensor", "cut"],
)
def test_in_3d(equation):
    m = samples(4, 3, 4)
    check_derivatives(problem_of(m, equation, {"zmax": ROBIN}, (3, 2, 2), 5), m)


DISC, ONES = "((x - 0.4)^2 + (y - 0.4)^2 < 0.04)", np.ones((7, 6))


@pytest.mark.parametrize(
    ("m", "equation", "boundary"),
    [
        (0.0, {"diffusion": f"1 + m*{DISC}"}, {}),
        (0.0, {"wavenumber": f"3*sqrt(1 + m*{DISC})"}, {}),
        (ONES, {"wavenumber": "where(y > 0.3 + 0.2*x, 3/m, 3)"}, {}),
        (0.0, {"source": "m*exp(-3000*((x - 0.4)^2 + (y - 0.4)^2))"}, {"xmin": {"dirichlet": 1}}),
        (0.0, {}, {"xmax": {"neumann": "m*(y > 0.4)"}}),
        (0.0, {}, {"xmax": {"robin": {"alpha": "m*(y > 0.4)"}}}),
        (0 * ONES, {"reaction": "m"}, {}),
        (0 * ONES, {"convection": ["m", 1]}, {}),
        (2.0, {"reaction": "sqrt(m*(x > 0.5)) + max(y - 1/3, 0)^m"}, {}),
    ],
)
def test_from_a_start_without_contrast(m, equation, boundary):
    check_derivatives(problem_of(m, equation, boundary, order=5), m)


def test_from_zero_samples_behind_a_curved_jump():
    equation = {"wavenumber": f"3*sqrt(1 + m*{DISC})"}
    check_derivatives(problem_of(0 * ONES, equation, order=5), 0 * ONES, 1e-4)


def test_a_robin_hole_that_some_slabs_do_not_touch():
    m, hole = samples(7, 6), {"exclude": "(x > 0.75)*(y > 0.67)"}
    check_derivatives(problem_of(m, {}, {"excluded": ROBIN}, order=5, slabs=4, domain=hole), m)


def test_a_number_everywhere():
    check_derivatives(problem_of(1.1, EVERYWHERE, {"xmax": ROBIN}), 1.1)


def test_around_a_resonant_cell():
    m = samples(7, 6)
    equation = {"wavenumber": "pi*sqrt(25) + 0*m", "source": "m", "reaction": "m*(x > 0.75)"}
    solver = {"closure": "dirichlet", "tolerance": 1e-10}
    problem = problem_of(m, equation, IMPEDANCE, order=12, solver=solver)
    assert Solver(problem)._inverse.slabs.shift
    check_derivatives(problem, m, 4e-4)  # a shorter step would show the solves' own error


def test_on_three_ranks():
    on_three_ranks(__file__, select="electrodes")


@pytest.mark.slow
def test_all_on_three_ranks():
    on_three_ranks(__file__)


def test_real_data_with_a_complex_slope():
    check_derivatives(problem_of(0.0, {"reaction": "1 + 1j*m"}), 0.0)
