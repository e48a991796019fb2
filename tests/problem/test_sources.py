import json
from dataclasses import replace

import numpy as np
import pytest

from slabmpi.errors import InputError
from slabmpi.problem import Domain, Problem, Source, parts_of, restore

TIME = {"end": 1, "step": 0.1}
POINT = {"point": [1, 0.5]}
RING = {"bounds": [[0, "2*pi"], [1, 2]], "periodic": ["x"], "map": ["s2*cos(s1)", "s2*sin(s1)"]}


@pytest.fixture
def sourced(make):
    def sourced(source, method="fd", **sections):
        equation = {"source": source, **sections.pop("equation", {})}
        return make(equation=equation, discretization={"method": method}, **sections)

    return sourced


def points(source):
    return [(point.reference.tolist(), point.strength.constant) for point in parts_of(source)[1]]


def test_a_point(sourced):
    problem = sourced({"Point": ["n/2", 1], "strength": "n*1j"}, parameters={"n": 4})
    (source,) = problem.equation.source
    assert points(source) == [([2, 1], 4j)]
    assert (parts_of(source)[0], source.constant, problem.several) == ((), None, False)
    assert source(problem.domain.points([2.0, 1.0])) == 0


def test_plain_sources_stay_plain(sourced):
    zero, field = sourced([0, "x"]).equation.source
    assert not isinstance(field, Source)
    assert (parts_of(zero), parts_of(field)) == (((), ()), ((field,), ()))


def test_nested_sums_in_a_list(sourced):
    inner = {"sum": [{"point": [0, 0], "strength": -2}, lambda x, y: 10 * y, 0]}
    problem = sourced([{"sum": ["x", POINT, {"sum": [inner]}]}, POINT, 3])
    total, single, _ = problem.equation.source
    assert points(total) == [([1, 0.5], 1), ([0, 0], -2)]
    assert len(parts_of(total)[0]) == 2
    assert total(problem.domain.points([1.5, 0.25])) == 4
    assert (points(single), problem.count) == ([([1, 0.5], 1)], 3)


@pytest.mark.parametrize(
    ("source", "varies"),
    [
        (POINT, False),
        (POINT | {"strength": "sin(t)"}, True),
        ({"sum": [POINT, "t*x"]}, True),
        ({"sum": [1, POINT | {"strength": "t"}]}, True),
    ],
)
def test_time(sourced, source, varies):
    assert sourced(source, time=TIME).varies_in_time == varies


def test_points_are_physical(sourced):
    problem = sourced({"point": [0, 1.5], "strength": "2*y"}, domain=RING)
    (point,) = parts_of(problem.equation.source[0])[1]
    assert point.reference == pytest.approx([np.pi / 2, 1.5])
    assert point.strength(problem.domain.points(list(point.reference))) == pytest.approx(3)


def test_each_point(sourced):
    problem = sourced({"each_point": np.array([[1, 0.5], [2, 0]]), "strength": 3})
    assert list(map(points, problem.equation.source)) == [[([1, 0.5], 3)], [([2, 0], 3)]]
    one = problem.with_data(source={"each_point": [[1, 1]]})
    assert (one.count, one.several, points(one.equation.source[0])) == (1, True, [([1, 1], 1)])


@pytest.mark.parametrize("listed", [False, True])
def test_many_points_are_located_together(sourced, monkeypatch, listed):
    places, sizes, find = np.random.default_rng(0).random((2000, 2)), [], Domain.find
    monkeypatch.setattr(
        Domain, "find", lambda self, rows: sizes.append(len(rows)) or find(self, rows)
    )
    sourced([{"point": place} for place in places] if listed else {"each_point": places})
    assert [size for size in sizes if size] == [2000]


@pytest.mark.parametrize(
    ("source", "resolved"),
    [
        ({"point": [1, "1/2"]}, POINT | {"strength": 1}),
        ([{"sum": [POINT | {"strength": 2j}, 1]}], [{"sum": [POINT | {"strength": "2j"}, 1]}]),
        ({"each_point": [1, 0.5]}, {"each_point": [[1, 0.5]], "strength": 1}),
    ],
)
def test_resolved(sourced, source, resolved):
    saved = json.loads(json.dumps(sourced(source).resolved()))
    assert saved["equation"]["source"] == resolved
    assert Problem(**saved).resolved() == restore(saved).resolved() == saved


@pytest.mark.parametrize("source", [POINT, {"sum": [POINT, 1]}, {"each_point": [[1, 1.5]]}])
def test_restoring_with_a_python_map(sourced, source):
    saved = sourced(source, domain={"map": lambda a, b: (a, 2 * b)}).resolved()
    problem = restore(saved)
    assert problem.resolved() == saved
    assert not problem.equation.source[0].available


def test_a_new_kind_replaces_the_former(sourced):
    problem = sourced("x").with_settings(["equation.source.point=[1,1]"])
    problem = problem.with_settings(["equation.source.strength=2"])
    assert points(problem.equation.source[0]) == [([1, 1], 2)]
    problem = problem.with_settings(["equation.source.sum=[{point=[0,1]},x]"])
    assert points(problem.equation.source[0]) == [([0, 1], 1)]
    assert problem.with_settings(["equation.source.each-point=[[0,0],[1,1]]"]).count == 2


@pytest.mark.parametrize(
    ("source", "sections", "message"),
    [
        ([1, {"sum": [POINT, {"point": [3, 0]}]}], {}, r"\[1\].sum\[1\].point: .*\(3, 0\) is out"),
        ({"point": [0, 0]}, {"domain": RING}, "outside the domain"),
        ({"point": [1, 0, 0]}, {}, "list of 2"),
        ({"point": [1, "x"]}, {}, "expected a constant"),
        ({"point": [1, np.nan]}, {}, "finite"),
        ({"pont": [1, 0]}, {}, "did you mean point"),
        (POINT | {"strenght": 1}, {}, "did you mean strength"),
        ({"strength": 1}, {}, "add point"),
        (POINT | {"sum": [1]}, {}, "both point and sum"),
        (POINT | {"strength": "t"}, {}, r"strength.*no \[time\]"),
        (POINT | {"strength": POINT}, {}, "only for equation.source"),
        ({"sum": []}, {}, "one or more"),
        ({"each_point": []}, {}, "has 0 points"),
        ({"sum": [{"each_point": [[1, 1]]}]}, {}, "each_point is itself a list"),
        ([{"each_point": [[1, 1]]}], {}, "each_point is itself a list"),
        ({"each_point": [[1, 1]]}, {"time": TIME}, r"each_point.*\[time\]"),
        ({"each_point": [[1, 1]]}, {"boundary": {"xmin": {"neumann": [1, 2]}}}, "source has 1"),
        (0, {"equation": {"exact": POINT}}, "equation.exact.*point is only for equation.source"),
        (0, {"parameters": {"f": {"sum": [1]}}}, "parameters.f.*sum is only for"),
        (0, {"boundary": {"xmin": {"neumann": POINT}}}, "neumann.*point is only for"),
        (0, {"time": TIME | {"initial": POINT}}, "initial.*point is only for"),
        ([1, {"sum": [POINT]}], {"method": "hps"}, r'source\[1\].*"hps".*"mixed" or "fd"'),
        ({"each_point": [[1, 1]]}, {"method": "hps"}, 'each_point.*"mixed" or "fd"'),
    ],
)
def test_mistakes(sourced, source, sections, message):
    with pytest.raises(InputError, match=message):
        sourced(source, **sections)


def test_mistakes_in_new_data(sourced):
    problem = sourced({"sum": [1, "x"]}, method="hps")
    with pytest.raises(InputError, match='"mixed" or "fd"'):
        problem.with_data(source=POINT)
    for boundary in (POINT, {"xmin": POINT}):
        with pytest.raises(InputError, match="only for equation.source"):
            problem.with_data(boundary=boundary)


@pytest.mark.parametrize(
    "source",
    [{"each_point": [[0, 0], [1, 0], [2, 0]]}, [{"point": [x, 0]} for x in range(3)]],
)
def test_selected(sourced, source):
    boundary = {
        "default": {"dirichlet": [4, 5, 6]},
        "xmin": {"robin": {"alpha": 1, "value": [7, 8, 9]}},
        "xmax": {"neumann": 2},
    }
    whole = sourced(source, equation={"exact": [1, 2, 3]}, boundary=boundary)
    part = whole.selected([2, 0])
    assert part.equation.source[0] is whole.equation.source[2]
    assert [field.constant for field in part.equation.exact] == [3, 1]
    assert part.with_settings([]).resolved() == part.resolved()
    for problem in (part, part.with_data(), Problem(**part.resolved())):
        assert (problem.count, problem.several) == (2, True)
        assert list(map(points, problem.equation.source)) == [[([2, 0], 1)], [([0, 0], 1)]]
        values = [[field.constant for field in c.value] for c in problem.boundary.values()]
        assert values == [[9, 7], [2, 2], [6, 4], [6, 4]]
    last = part.selected([1]).with_data(source=1)
    assert (last.count, last.several, last.boundary[0, 0].value[0].constant) == (1, True, 7)
    assert whole.count == 3
    with pytest.raises(IndexError):
        whole.selected([3])


def test_other_settings_are_kept(sourced):
    original = sourced([POINT, 1])
    grid, solver = replace(original.discretization, cells=(6, 3)), replace(original.solver, seed=7)
    changed = original.with_discretization(grid).with_solver(solver)
    assert changed.equation is original.equation
    for problem in (changed.with_data(source=2), changed.selected([1]), changed.with_settings([])):
        resolved = problem.resolved()
        assert (resolved["discretization"]["cells"], resolved["solver"]["seed"]) == ([6, 3], 7)
    assert (original.discretization.cells, original.solver.seed) == ((4, 2), 0)
    with pytest.raises(InputError, match='"mixed" or "fd"'):
        original.with_discretization(replace(grid, method="hps"))
