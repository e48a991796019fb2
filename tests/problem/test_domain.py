import numpy as np
import pytest

from slabmpi.errors import InputError
from slabmpi.problem import load

pytestmark = pytest.mark.filterwarnings("error")
POLAR = ["s2*cos(s1)", "s2*sin(s1)"]
RING = [[0, "2*pi"], [1, 2]]


def polar(angle, radius):
    assert (0 <= angle).all() and (angle <= 2 * np.pi).all()
    assert (1 <= radius).all() and (radius <= 2).all()
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("mapping", "tolerance"),
    [(POLAR, 1e-15), (polar, 1e-11), ([lambda a, r: polar(a, r)[0], POLAR[1]], 1e-11)],
)
def test_jacobian_of_polar_coordinates(make, mapping, tolerance):
    domain = make(domain={"bounds": RING, "map": mapping, "periodic": ["x"]}).domain
    a, r = np.linspace(0, 2 * np.pi, 700)[:, None], np.array([1, 1.0001, 1.002, 1.5, 1.997, 2])
    columns = np.broadcast_arrays(-r * np.sin(a), np.cos(a), r * np.cos(a), np.sin(a))
    expected = np.stack(columns, -1).reshape(700, 6, 2, 2)
    assert np.abs(domain.jacobian([a, r]) - expected).max() < tolerance
    assert domain.orientation == -1


@pytest.mark.parametrize(
    "term",
    [f"{name}(u)" for name in "sin cos tan asin acos atan sinh cosh tanh exp log sqrt".split()]
    + ["erf(u)", "j0(u)", "y0(u)", "j1(u)", "y1(u)", "imag(hankel1(2, 1 + u))", "abs(-u)"]
    + ["abs(u + 1j*s2)", "real(exp(1j*u))", "atan2(u, s2 + 1)", "s2/u", "(-u)^3", "u^(s2 + 1)"]
    + ["min(u, s2)", "max(u, s2)", "where(u > 0.5, u^2, -u)", "u*(u > 0.5)"],
)
def test_each_derivative_against_differences(make, term):
    domain = make(
        parameters={"u": "0.3 + 0.2*s1 + 0.1*s2"},
        domain={"map": [f"s1 + ({term})/1000", "s2"]},
    ).domain
    s, step = np.array([[0.3, 1.7], [0.9, 0.2]]), 1e-4
    for axis, shift in enumerate(step * np.eye(2)[:, :, None]):
        change = domain.points(s + shift).physical[0] - domain.points(s - shift).physical[0]
        assert domain.jacobian(s)[:, 0, axis] == pytest.approx(change / (2 * step), abs=1e-9)


def test_fields_see_both_kinds_of_coordinates(values):
    domain = {"bounds": RING, "map": POLAR}
    assert values("y + 10*s2", np.pi / 6, 2.0, domain=domain) == pytest.approx(21)


def test_locate_in_the_torus_also_on_faces_and_beside_the_seam():
    domain = load("torus").domain
    reference = np.random.default_rng(0).random((400, 3))
    reference[:50, 0], reference[50:100, 0] = 1e-6, 1 - 1e-6
    reference[::3, 1], reference[::5, 2] = 1, 0
    physical = np.stack(domain.points(reference.T).physical, -1)
    assert np.abs(domain.locate(physical) - reference).max() < 1e-13
    with pytest.raises(InputError, match=r"\(x, y, z\) = \(0, 0, 0\) is outside"):
        domain.locate([[2.5, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_thin_spiral_in_any_units(make, scale):
    radius = f"{scale}*(1 + 0.002*s1 + 0.005*s2)"
    mapping = [f"{radius}*cos(s1)", f"{radius}*sin(s1)"]
    domain = make(domain={"bounds": [[0, 20], [0, 1]], "map": mapping}).domain
    reference = np.random.default_rng(1).random((100, 2)) * [20, 1]
    physical = np.stack(domain.points(reference.T).physical, -1)
    assert np.abs(domain.locate(physical) - reference).max() < 1e-11


def test_locate_in_a_box_allows_rounding_only(make):
    domain = make().domain
    assert domain.locate([[2 + 1e-13, 0.5]]).tolist() == [[2, 0.5]]
    assert domain.locate([]).shape == (0, 2)
    for points in ([[2.00001, 0.5]], [[1, 0.5, 0]], [[np.nan, 0]], [[1j, 0]], [[1, 0], [1]]):
        with pytest.raises(InputError):
            domain.locate(points)


def test_seam_may_be_a_translation(make):
    domain = make(domain={"map": ["s1", "s2 + 0.1*sin(pi*s1)"], "periodic": "X"}).domain
    assert domain.periodic == (True, False)
    assert domain.orientation == 1


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"map": ["s1", "s2*(1.5 - s1)"]}, r"folds over at \(s1, s2\) = \(1.52"),
        ({"map": POLAR}, r"degenerate .* at \(s1, s2\) = \(0, 0\)"),
        ({"map": ["s1 + s2", "s1 + s2"]}, "degenerate"),
        ({"map": POLAR, "bounds": [[0, 360], [1, 2]]}, "overlaps itself.*radians"),
        ({"map": POLAR, "bounds": [[0, 6.5], [1, 2]]}, "overlaps itself"),
        (
            {"map": POLAR, "bounds": [[0, 6.283], [1, 2]], "periodic": ["x"]},
            r"seam along x does not close: \(s1, s2\) = \(0, 2\)",
        ),
        ({"map": POLAR, "bounds": RING, "periodic": ["y"]}, "seam along y does not close"),
        ({"map": ["s1", "sqrt(s2)"]}, r"by s2 of domain.map\[1\].*not finite at \(s1, s2\)"),
        ({"map": ["s1", "s2*1j"]}, "complex at"),
        ({"map": ["x", "y"]}, "may depend only on s1, s2"),
        ({"map": ["s1"]}, "list of 2"),
        ({"map": lambda a, b: a}, "must return 2 arrays"),
        ({"bounds": [[1, 0], [0, 1]]}, r"bounds\[0\] = \[1, 0\]: reversed"),
        ({"bounds": [[0, 1]]}, "two or three axes"),
        ({"bounds": [[0, "x"], [0, 1]]}, "expected a constant"),
        ({"periodic": ["z"]}, "choose from x, y"),
    ],
)
def test_bad_domains(make, domain, message):
    with pytest.raises(InputError, match=message):
        make(domain=domain)


def test_describe(make):
    points = make().domain.points([np.array([[0.0], [1.5]]), np.array([0.25, 0.5, 1])])
    assert points.describe(4) == "(x, y) = (1.5, 0.5)"
    assert points.describe(np.array([False, False, True])) == "(x, y) = (0, 1)"


@pytest.mark.parametrize(
    ("bounds", "mapping"),
    [
        ([[0, 6], [1, 1 + 1e-7]], POLAR),
        ([[0, 6], [1e-4, 1]], POLAR),
        ([[0, 1], [0, 1]], ["s1 + 30*s2", "s2 + 0.001*sin(20*s1)"]),
        ([[0, 1], [0, 1]], ["exp(12*s1)", "s2*(1.1 + sin(40*s1))"]),
        ([[0, 1], [0, 1]], ["5e6 + s1", "4e5 + s2 + s1^2"]),
    ],
)
def test_locate_in_awkward_shapes(make, bounds, mapping):
    domain = make(domain={"bounds": bounds, "map": mapping}).domain
    low, high = np.array(bounds).T
    reference = low + (high - low) * np.random.default_rng(2).uniform(-0.1, 1.1, (300, 2)).clip(
        0, 1
    )
    physical = np.stack(domain.points(reference.T).physical, -1)
    assert np.abs((domain.locate(physical) - reference) / (high - low)).max() < 1e-8
