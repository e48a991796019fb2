import math
import sys

import numpy as np
import pytest

from slabmpi.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
GRID = ([[1.0], [2.0]], [[0.0, 0.5, 1.0]])


def test_functions_get_full_arrays_of_their_own(make):
    def spoil(x, y):
        assert x.shape == y.shape == (2, 3)
        x *= y
        return x

    problem = make(equation={"source": spoil})
    points = problem.domain.points(GRID)
    for _ in range(2):
        assert problem.equation.source[0](points).tolist() == [[0, 0.5, 1], [0, 1, 2]]


def test_coordinates_go_by_their_names(values, make):
    assert values(lambda z, x, y: 100 * x + 10 * y + z, 2.0, 1.0, 0.5) == 210.5
    assert values(lambda r, z: 10 * r + z, 2.0, 0.5) == 20.5
    stretched = make(domain={"map": lambda s2, s1: (3 * s1, s2)}).domain
    assert stretched.points([2.0, 0.5]).physical == (6, 0.5)


def test_scalars_and_hidden_branches(values):
    assert values(lambda x, y: 3, *GRID).dtype == np.float64
    assert values(lambda x, y: np.where(y > 0, x / y, 0), *GRID)[1].tolist() == [0, 4, 2]
    assert values(lambda x, y, t=5: t, *GRID) == 5


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, t: x * t + y,
        lambda t, x, y: x * t + y,
        lambda x, y, t, /: x * t + y,
        lambda x, y, *, t: x * t + y,
        lambda y, t, x: x * t + y,
        lambda t, Z, X: X * t + Z,
        lambda x, y, k=1, t=0: k * x * t + y,
    ],
)
def test_time(make, function):
    problem = make(equation={"source": function}, time={"end": 1, "step": 1})
    assert problem.equation.source[0].uses_time
    assert problem.equation.source[0](problem.domain.points([2.0, 0.5], time=3)) == 6.5


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: math.sin(x), "raised TypeError.*whole arrays"),
        (lambda x, y: {}["speed"], "raised KeyError: 'speed'"),
        (lambda x, y: sys.exit(0), "raised SystemExit"),
        (lambda x, y: None, "returned a NoneType"),
        (lambda x, y: y[0], r"returned shape \(3,\)"),
        (lambda x, y: x / y, r"not finite at \(x, y\) = \(1, 0\)"),
        (lambda x, y: np.ma.masked_equal(x, 2), r"not finite at \(x, y\) = \(2, 0\)"),
        (lambda x, y, z: x, r"f\(x, y\)"),
        (lambda x, k=2: x, r"f\(x, y\)"),
        (lambda x, t=0: x, r"f\(x, y\)"),
        (lambda r, x: x, r"f\(x, y\)"),
        (np.sin, r"f\(x, y\)"),
        (lambda x, y, t: x, r"no \[time\]"),
    ],
)
def test_bad_functions(values, function, message):
    with pytest.raises(InputError, match=f"^equation.source = .*{message}"):
        values(function, *GRID)


def test_python_file_runs_once_and_leaves_no_trace(make, tmp_path, capsys):
    (tmp_path / "model.py").write_text("print('loaded')\ndef f(x, y):\n    return x + y\n")
    field, path = {"python": f"{tmp_path}/model.py:f"}, list(sys.path)
    problem = make(equation={"source": field, "diffusion": field}).with_data(boundary=field)
    assert problem.boundary[0, 1].value[0](problem.domain.points([2.0, 0.5])) == 2.5
    assert capsys.readouterr().out == "loaded\n"
    assert sys.path == path


@pytest.mark.parametrize(
    ("code", "entry", "message"),
    [
        ("def speed(x, y): return x", "model.py:sped", "did you mean speed"),
        ("def f(", "model.py:f", "loading model.py raised SyntaxError"),
        ("", "model.py", "model.py:function"),
        ("", "other.py:f", "no such file"),
    ],
)
def test_bad_python_files(make, tmp_path, code, entry, message):
    (tmp_path / "model.py").write_text(code)
    with pytest.raises(InputError, match=f"^equation.source.*{message}"):
        make(equation={"source": {"python": f"{tmp_path}/{entry}"}})
