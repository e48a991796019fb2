import cmath
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
X, Y = 0.3, 0.7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("-x**2", -0.09),
        ("2*3^2", 18),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("8/4/2 - 1 - 1", -1),
        ("(-2)^3", -8),
        ("1d-3 + 2D2 + .5 + 1.", 201.501),
        ("1 \u2212 2\u00a0\u00d7 3e\u22121", 0.4),
        ("SIN(PI*X)", math.sin(math.pi * X)),
        ("s1 + 10*s2", 7.3),
        ("0.1 < x < 0.2", 0),
        ("0.1 < x <= 0.3", 1),
        ("(x < y) + (x != y) - (x == y) + (y >= x)", 3),
        ("min(3, x, y) + max(x, y)", 1),
        ("where(x > 0.5, log(-x), 7)", 7),
        ("atan2(y, -x)", math.atan2(Y, -X)),
        ("abs(3 + 4j) + real(2 - 1j) + imag(2j*x)", 7.6),
        ("exp(2j*x)", cmath.exp(0.6j)),
        ("sqrt(-(4 + 0j))", 2j),
        # Abramowitz and Stegun, table 9.1
        ("j0(1) + 10*y0(1)", 0.765197686557967 + 0.88256964215677),
        ("hankel1(1, 1)", 0.440050585744934 - 0.781212821300289j),
        ("j0(1j)", 1.266065877752008),
        *[
            (f"{name}(x)", getattr(math, name)(X))
            for name in "sin cos tan asin acos atan sinh cosh tanh exp log sqrt erf".split()
        ],
    ],
)
def test_value(values, text, expected):
    assert values(text, X, Y) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"at character 2.*2\*x"),
        ("0,5", "decimals with a point"),
        ("sin(x", "never closed"),
        ("x +", "ends too early"),
        ("sinn(x)", "did you mean sin"),
        ("hankel1(x)", r"hankel1\(order, x\)"),
        ("x + z", "no z in 2D"),
        ("T", 'unknown name "T"'),
        ("x*t", r"no \[time\]"),
        ("1j*x < 1", "needs real numbers"),
        ("x > 0 and y > 0", "multiply"),
        ("1/0", "finite"),
        ("sqrt(-1)", "finite"),
        ("x*9^9^9^9", "too large"),
        ("1e999", "too large"),
        ("__import__('os').getcwd()", "not a function"),
        ("x.__class__", "unexpected"),
        ("[x for x in y]", "unexpected"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested more than 100", id="brackets"),
        pytest.param("-" * 5000 + "x", "nested more than 100", id="signs"),
        pytest.param("x+" * 60000 + "x", "longer than 100000", id="long"),
    ],
)
def test_mistake_names_key_and_cause(values, text, message):
    with pytest.raises(InputError, match=f"^equation.source = .*{message}") as caught:
        values(text, X, Y)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "text",
    ["1/(x - 1)", "log(0.5 - x)", "(0.5 - x)^0.5", "where(sqrt(0.5 - x) > 9, 1, 2)"]
    + ["min(1, sqrt(0.5 - x))", "imag(sqrt(0.5 - x))"],
)
def test_first_point_that_is_not_finite_is_named(values, text):
    with pytest.raises(InputError, match=r"not finite at \(x, y\) = \(1, 0.25\)"):
        values(text, [[0.0], [1.0], [2.0]], [[0.25, 0.5]])


def test_open_grids_stay_open_and_real_values_real(values):
    x, y = np.linspace(0, 2, 5)[:, None], np.linspace(0, 1, 3)[None, :]
    assert values("sin(x)", x, y).shape == (5, 1)
    assert values("2*pi", x, y).shape == ()
    assert values("(1j*y)^2", x, y).dtype == np.float64
    assert values("1j*y", x, y).dtype == np.complex128


def test_result_is_not_the_callers_array(make):
    problem = make(equation={"source": "x"})
    points = problem.domain.points([np.ones(3), np.ones(3)])
    assert not np.shares_memory(problem.equation.source[0](points), points.reference[0])


def test_long_sum_needs_neither_recursion_nor_all_its_terms_at_once(make):
    problem = make(equation={"source": "+".join(f"x*{i}" for i in range(2000))})
    points = problem.domain.points([np.ones(5000), np.ones(1)])
    tracemalloc.start()
    result = problem.equation.source[0](points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result == 1999 * 1000).all()
    assert peak < 10 * result.nbytes


@pytest.mark.parametrize(
    ("text", "constant", "may_jump"),
    [("2*k", 6, False), ("1j*k", 3j, False), ("abs(x)", None, False), ("step", None, True)]
    + [("where(k > 0, 1, step)", 1, False), ("atan2(y, x)", None, True)],
)
def test_properties(make, text, constant, may_jump):
    problem = make(parameters={"k": 3, "step": "x > 1"}, equation={"reaction": text})
    assert problem.equation.reaction.constant == constant
    assert problem.equation.reaction.may_jump == may_jump


def test_parameters_in_any_order_and_with_any_name(values):
    parameters = {"a": "lambda + y0(1)*0", "lambda": "K*k*Y0", "K": 2, "k": 3, "y0": "x"}
    assert values("A", X, Y, parameters=parameters) == pytest.approx(1.8)


def test_each_parameter_is_evaluated_once(values):
    parameters = {f"p{i + 1}": f"(p{i} + p{i})/2" for i in range(1500)} | {"p0": "x"}
    assert values("p1500", X, Y, parameters=parameters) == X


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "c + 1", "c": "a"}, "circle, a -> b -> c -> a"),
        ({"a": "2*a"}, "circle, a -> a"),
        ({"x": 1}, "parameters.x = 1: rename"),
        ({"my name": 1}, "rename"),
        ({"kappa": 1, "a": "kapa"}, "parameters.a = .*did you mean kappa"),
        ({"a": [1, 2]}, "parameters.a = .*expected a field"),
        ({"a": math.nan}, "finite"),
        ({"a": 10**400}, "too large"),
    ],
)
def test_bad_parameters(make, parameters, message):
    with pytest.raises(InputError, match=message):
        make(parameters=parameters)


arithmetic = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["-{}", "({})", "sin({})"]), inner).map(
            lambda p: p[0].format(p[1])
        ),
    ),
    max_leaves=8,
)


@seeded
@given(arithmetic)
def test_precedence_is_pythons(values, text):
    try:
        expected = eval(text, {"x": X, "y": Y, "sin": math.sin})
    except (ArithmeticError, TypeError):
        return
    if isinstance(expected, float) and abs(expected) < 1e6:
        assert values(text.replace("**", "^"), X, Y) == pytest.approx(expected, rel=1e-9, abs=1e-9)


pieces = "x y z t 0 1 9 2j 1e308 . , ( ( ) ) + - * / ^ < == sqrt( where( min( hankel1( j0( ' [ \\"


@seeded
@given(st.lists(st.sampled_from(pieces.split()) | st.characters(), max_size=9).map("".join))
def test_any_text_gives_finite_values_or_an_input_error(values, text):
    try:
        assert np.isfinite(values(text, [0.0, 1.5], [0.5, 0.0])).all()
    except InputError as error:
        assert str(error).startswith("equation.source")
