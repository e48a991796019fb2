import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.errors import InputError
from slabmpi.problem import Problem, load, restore

TIME = {"end": 1, "step": 0.1}


def constants(fields):
    return [field.constant for field in fields]


def test_defaults(make):
    problem = make()
    assert problem.resolved() == {
        "parameters": {},
        "domain": {"bounds": [[0, 2], [0, 1]], "periodic": []},
        "equation": dict(diffusion=1, convection=[0, 0], reaction=0, wavenumber=0, source=0),
        "boundary": {face: {"dirichlet": 0} for face in ("xmin", "xmax", "ymin", "ymax")},
        "discretization": {"method": "mixed", "cells": [4, 2], "order": 10, "slabs": "auto"},
        "solver": dict(tolerance=1e-8, operator="hbs", rank="auto", refine=True, coarse="auto")
        | dict(method="gmres", max_iterations=2000, factors="auto", seed=0, closure="auto"),
        "output": {"probes": []},
    }
    assert (problem.count, problem.several, problem.equation.convection) == (1, False, None)
    assert make(3).discretization.order == 8
    assert make(discretization={"method": "fd", "order": 14}).discretization.order == 2
    assert make(solver={"coarse": 0}).solver.coarse == "none"
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.count = 2


def test_numpy_values_and_constant_expressions():
    problem = Problem(
        parameters={"n": np.int32(4), "k": np.complex64(2j)},
        domain={"bounds": np.array([[0, 2], [0, 1]])},
        equation={"diffusion": 2 * np.eye(2), "convection": (np.float32(0), "n - 4")},
        discretization={"cells": (32.0, "2*n")},
        output={"probes": [["pi/n", 1]]},
    )
    assert problem.discretization.cells == (32, 8)
    assert [constants(row) for row in problem.equation.diffusion] == [[2, 0], [0, 2]]
    assert problem.equation.convection is None
    assert problem.probes.tolist() == [[np.pi / 4, 1]]
    assert Problem(**json.loads(json.dumps(problem.resolved()))).resolved() == problem.resolved()


@pytest.fixture
def mixed(make):
    boundary = {
        "xmin": {"neumann": 4},
        "xmax": {"robin": {"alpha": "2j", "beta": 3, "value": 5}},
        "ymin": {"absorbing": "1/4"},
        "default": {"dirichlet": 6},
    }
    return make(equation={"wavenumber": 1, "source": 7, "exact": 0}, boundary=boundary)


def summary(problem):
    return {
        face: (c.kind, c.alpha.constant, c.beta.constant, constants(c.value), c.thickness)
        for face, c in problem.boundary.items()
    }


def test_conditions(mixed, make):
    assert summary(mixed) == {
        (0, 0): ("neumann", 0, 1, [4], 0),
        (0, 1): ("robin", 2j, 3, [5], 0),
        (1, 0): ("absorbing", 1, 0, [0], 0.25),
        (1, 1): ("dirichlet", 1, 0, [6], 0),
    }
    assert summary(Problem(**mixed.resolved())) == summary(mixed)
    assert list(make(domain={"periodic": ["x"]}).boundary) == [(1, 0), (1, 1)]


def test_new_data_keep_the_operator(mixed):
    other = mixed.with_data(boundary={"xmax": [8, 9], "ymax": {"dirichlet": 1}})
    assert summary(other) == {
        (0, 0): ("neumann", 0, 1, [4, 4], 0),
        (0, 1): ("robin", 2j, 3, [8, 9], 0),
        (1, 0): ("absorbing", 1, 0, [0, 0], 0.25),
        (1, 1): ("dirichlet", 1, 0, [1, 1], 0),
    }
    assert (other.count, other.several, constants(other.equation.source)) == (2, True, [7, 7])
    assert other.equation.exact is None
    assert other.equation.wavenumber is mixed.equation.wavenumber
    assert (mixed.count, constants(mixed.equation.exact)) == (1, [0])
    single = other.with_data(source=3, boundary=2)
    assert [row[3] for row in summary(single).values()] == [[2], [2], [0], [2]]
    assert (single.several, constants(single.equation.source)) == (False, [3])
    assert mixed.with_data(source=[1]).several


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"xmin": {"dirichlet": 0}}, "the face is neumann"),
        ({"xmax": {"robin": {"alpha": 1, "value": 0}}}, "alpha or beta differs"),
        ({"ymin": 1}, "absorbing face has no value"),
        ({"left": 1}, "unknown face"),
    ],
)
def test_new_data_cannot_change_the_operator(mixed, boundary, message):
    with pytest.raises(InputError, match=message):
        mixed.with_data(boundary=boundary)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"equations": {}}, "unknown section; did you mean equation"),
        ({"equation": {"difusion": 2}}, "equation.difusion = 2: .*did you mean diffusion"),
        ({"solver": {"slabs": 2}}, "did you mean discretization.slabs"),
        ({"solver": {"Rank": 2, "rank": 3}}, "solver.rank is given twice"),
        ({"solver": 3}, "solver = 3: expected a table"),
        ({"solver": {"tolerance": 0}}, "between 0 and 1"),
        ({"solver": {"rank": 2.5}}, 'solver.rank = 2.5: expected "auto" or a whole number'),
        ({"solver": {"method": "cg"}}, "choose from gmres, bicgstab, direct"),
        ({"solver": {"refine": 2}}, "true, false"),
        ({"solver": {"seed": True}}, "solver.seed = true: expected a number"),
        ({"discretization": {"cells": [4]}}, "list of 2"),
        ({"discretization": {"cells": [4, 0]}}, r"cells\[1\] = 0"),
        ({"discretization": {"cells": [4, 1], "method": "fd"}}, "at least 2 cells"),
        ({"discretization": {"order": 2}}, "from 3"),
        ({"discretization": {"slabs": 5}}, "more than the 4 cells"),
        ({"equation": {"diffusion": [1, 2]}}, "2 lists of 2"),
        ({"equation": {"convection": 1}}, "list of 2"),
        ({"equation": {"source": []}}, "expected one field"),
        ({"equation": {"source": {"fil": "a.npy"}}}, "did you mean file"),
        ({"equation": {"source": [1, 2], "exact": [1]}}, "as many as"),
        (
            {"equation": {"source": [1, 2]}, "boundary": {"xmin": {"neumann": [1]}}},
            "equation.source has 2, boundary.xmin.neumann has 1",
        ),
        ({"equation": {"source": [1, 2]}, "time": TIME}, r"cannot be combined with \[time\]"),
        ({"equation": {"reaction": "w"}, "parameters": {"w": "t"}, "time": TIME}, "uses t, but"),
        ({"boundary": {"xmin": {"robin": {"alpha": "t"}}}, "time": TIME}, "alpha.*uses t"),
        ({"boundary": {"x_min": {"neumann": 0}}}, "unknown face; did you mean xmin"),
        ({"boundary": {"zmin": {"neumann": 0}}}, "no z in 2D"),
        ({"boundary": {"xmin": {"neumann": 0}}, "domain": {"periodic": ["x"]}}, "periodic"),
        ({"boundary": {"xmin": {"neuman": 0}}}, "did you mean neumann"),
        ({"boundary": {"xmin": {"neumann": 0, "dirichlet": 0}}}, "exactly one"),
        ({"boundary": {"xmin": {"robin": {"alpha": 0, "beta": 0}}}}, "both 0"),
        ({"boundary": {"xmin": {"absorbing": 0.1}}}, "set equation.wavenumber"),
        ({"boundary": {"default": {"absorbing": 0.5}}}, "along y .* must fit"),
        ({"time": {"end": 1}}, "time.step is missing"),
        ({"time": {"end": 1, "step": -1}}, "greater than 0"),
        ({"output": {"probes": [[1, 1], [3, 0]]}}, r"output.probes: .*\(3, 0\) is outside"),
        ({"output": {"probes": [[1, 1, 1]]}}, "list of 2"),
    ],
)
def test_mistakes(make, sections, message):
    with pytest.raises(InputError, match=message):
        make(**sections)


def test_restoring_opens_nothing(make, tmp_path):
    model, samples, mark = tmp_path / "model.py", tmp_path / "a.npy", tmp_path / "ran"
    model.write_text(f"open({str(mark)!r}, 'w').close()\ndef f(a, b): return a, 2*b\n")
    np.save(samples, np.ones((3, 3)))
    saved = make(
        parameters={"speed": {"file": samples}},
        domain={"map": {"python": f"{model}:f"}},
        equation={"wavenumber": "1/speed", "source": lambda x, y: x, "reaction": "s1"},
        output={"probes": [[1, 1.5]]},
    ).resolved()
    with pytest.raises(InputError, match="equation.source = .*function that was not saved"):
        Problem(**saved)
    mark.unlink()
    samples.unlink()
    problem = restore(json.loads(json.dumps(saved)))
    assert problem.resolved() == saved
    assert problem.domain.mapped and not problem.domain.map_available
    points = problem.domain.points([1.0, 0.5])
    assert problem.equation.reaction(points) == 1
    for field in (problem.equation.wavenumber, problem.equation.source[0]):
        assert not field.available
        with pytest.raises(InputError, match="never opened"):
            field(points)
    with pytest.raises(InputError, match="domain.map .*never opened"):
        problem.domain.locate([[1, 1]])
    assert not mark.exists()


def paths(value):
    members = value.items() if isinstance(value, dict) else ()
    for key, item in enumerate(value) if isinstance(value, list) else members:
        yield (key,)
        yield from ((key, *rest) for rest in paths(item))


KEYS = st.sampled_from("file python shape robin alpha value dirichlet xmin map end".split())
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "x", "1j", "t"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.sampled_from(["plate", "channel", "seismic"]), st.integers(0, 999), JUNK)
def test_any_value_anywhere_gives_a_problem_or_one_line(name, where, junk):
    sections = load(name).resolved()
    places = list(paths(sections))
    *parents, last = places[where % len(places)]
    inner = sections
    for key in parents:
        inner = inner[key]
    inner[last] = junk
    try:
        resolved = Problem(**sections).resolved()
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert restore(json.loads(json.dumps(resolved, allow_nan=False))).resolved() == resolved
