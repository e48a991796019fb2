import json
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from slabmpi.errors import InputError
from slabmpi.problem import Problem, restore

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("in_scratch_folder")]
X, Y = np.linspace(0, 2, 9), np.linspace(0, 1, 5)
PLANE = X[:, None] + 10 * Y


def write_hdf5(array, labels=(), scales=()):
    with h5py.File("a.h5", "w") as file:
        file["speed"] = array
        for axis, label in enumerate(labels):
            file["speed"].dims[axis].label = label
        for axis, nodes in enumerate(scales):
            file["xy"[axis]] = nodes
            file["speed"].dims[axis].attach_scale(file["xy"[axis]])


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f8", ">f4", "c16"])
@pytest.mark.parametrize("order", "CF")
def test_all_formats_agree(values, dtype, order):
    array = PLANE.astype(dtype, order=order)
    np.save("a.npy", array)
    write_hdf5(array, "xy", (X, Y))
    np.savetxt("a.csv", PLANE, delimiter=";", encoding="utf-16", header="speed", comments="")
    for field in ({"file": "a.npy"}, {"file": "a.h5", "dataset": "speed"}, {"file": "a.csv"}):
        result = values(field, [0, 0.3, 2], [0, 0.55, 1])
        assert result.dtype == np.float64
        assert result == pytest.approx([0, 5.8, 12], abs=1e-14)


@pytest.mark.parametrize("scheme", ["linear", "nearest"])
def test_against_scipy(values, scheme):
    random = np.random.default_rng(0)
    samples, points = random.random((9, 5, 4)) + 1j, random.random((50, 3)) * [2, 1, 1]
    np.save("a.npy", samples)
    expected = RegularGridInterpolator((X, Y, np.linspace(0, 1, 4)), samples, scheme)(points)
    result = values({"file": "a.npy", "interpolation": scheme}, *points.T)
    assert result == pytest.approx(expected, rel=1e-13)


def test_cubic_is_exact_for_cubics_up_to_the_bounds(values):
    np.save("a.npy", (X**3 - X)[:, None] * (1 + Y**3))
    x, y = np.linspace(0, 2, 23)[:, None], np.linspace(0, 1, 14)
    result = values({"file": "a.npy", "interpolation": "cubic"}, x, y)
    assert result == pytest.approx((x**3 - x) * (1 + y**3), abs=1e-13)


@pytest.mark.parametrize("scheme", ["linear", "cubic", "nearest"])
def test_values_depend_neither_on_the_part_read_nor_on_the_shape(values, scheme):
    write_hdf5(np.random.default_rng(1).random((41, 21)))
    field = {"file": "a.h5", "interpolation": scheme}
    x, y = np.linspace(0, 2, 30), np.linspace(0, 1, 12)
    whole = values(field, x[:, None], y)
    assert (values(field, x[[28, 29, 0, 1], None], y[3:7]) == whole[[28, 29, 0, 1], 3:7]).all()
    assert (values(field, x[5:17], y) == whole[5:17].diagonal()).all()
    cells = values(field, x.reshape(5, 1, 6, 1), y.reshape(1, 4, 1, 3))
    assert (cells.transpose(0, 2, 1, 3).reshape(30, 12) == whole).all()


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
def test_only_the_needed_part_is_read(values, name):
    array = np.ones((1001, 501))
    np.save("a.npy", array)
    write_hdf5(array)
    tracemalloc.start()
    result = values({"file": name}, [[0.0], [2.0]], [0.0, 1.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result == 1).all()
    assert peak < array.nbytes / 10


def test_file_as_a_parameter(values):
    np.save("a.npy", PLANE)
    assert values("6/speed", 1.0, 0.2, parameters={"speed": {"file": "a.npy"}}) == pytest.approx(2)


@pytest.mark.parametrize(
    ("array", "keys", "message"),
    [
        (PLANE.T, {}, r'only when transposed.*axes = "yx".*shape = \[5, 9\]'),
        (np.ones((50, 100)), {}, "only when transposed"),
        (PLANE.T, {"shape": [9, 5]}, r"\[5, 9\], not \[9, 5\]; transpose"),
        (PLANE.ravel(), {}, "exactly the axes x, y"),
        (PLANE[:, :1], {}, "at least 2 samples"),
        (PLANE[:, :3], {"interpolation": "cubic"}, "at least 4 samples"),
        (PLANE, {"interpolation": "cubical"}, "did you mean cubic"),
        (PLANE, {"dataset": "a"}, "dataset has no meaning"),
        (PLANE, {"file": "b.npy"}, "no such file"),
        (PLANE.astype(str), {}, "plain real or complex"),
        (PLANE.astype(object), {}, "not a whole .npy array of numbers"),
        (np.where(PLANE == 6, np.nan, PLANE), {}, r"not finite at \(x, y\) = \(1, 0.5\)"),
    ],
)
def test_bad_arrays(values, array, keys, message):
    np.save("a.npy", array)
    with pytest.raises(InputError, match=f"^equation.source.*{message}"):
        values({"file": "a.npy", **keys}, 1.0, 0.5)


def test_shape_confirms_an_odd_aspect(values):
    np.save("a.npy", PLANE.T)
    assert values({"file": "a.npy", "shape": [5, 9]}, 2.0, 0.0) == 10


@pytest.mark.parametrize(
    ("written", "keys", "message"),
    [
        ({"labels": "yx"}, {"shape": [9, 5]}, "x axis is labelled y"),
        ({"scales": (X**2 / 2, Y)}, {}, "/x does not rise evenly"),
        ({"scales": (X, Y[::-1])}, {}, "/y does not rise evenly"),
        ({"scales": (X + 1, Y)}, {}, r"spans \[1, 3\] but the bounds are \[0, 2\]"),
        ({}, {"dataset": "sped"}, "did you mean speed"),
    ],
)
def test_hdf5_is_held_to_its_own_description(values, written, keys, message):
    write_hdf5(PLANE, **written)
    with pytest.raises(InputError, match=message):
        values({"file": "a.h5", **keys}, 1.0, 0.5)


@pytest.mark.parametrize("name", ["a.npy", "a.h5"])
@pytest.mark.parametrize("length", [0, 20, 200])
def test_cut_files(values, tmp_path, name, length):
    np.save("a.npy", PLANE)
    write_hdf5(PLANE)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:length])
    with pytest.raises(InputError, match=f'^equation.source.file = "{name}": not a'):
        values({"file": name}, 1.0, 0.5)


def test_file_replaced_during_a_run(make):
    np.save("a.npy", PLANE)
    problem = make(equation={"source": {"file": "a.npy"}})
    np.save("a.npy", np.ones((21, 11)))
    with pytest.raises(InputError, match="has changed"):
        problem.equation.source[0](problem.domain.points([1.0, 0.5]))


def test_blocks(values):
    field = {"array": [[1, 2], [3, 4], [5, 6], [7, 8]], "centering": "cell"}
    x, y = [0, 0.49, 0.51, 1.49, 2], [0, 0.51, 0.49, 1, 1]
    assert values(field, x, y).tolist() == [1, 2, 3, 6, 8]
    between = values(field | {"interpolation": "linear"}, [0.1, 0.5, 1, 2], [0.1, 0.25, 0.5, 0.9])
    assert between == pytest.approx([1, 2, 4.5, 8])


@pytest.mark.parametrize(("scheme", "middle"), [("nearest", 4), ("linear", 3.7), ("cubic", 3.61)])
def test_one_block_along_an_axis(values, scheme, middle):
    field = {"array": [[0, 1, 4, 9]], "centering": "cell", "interpolation": scheme}
    result = values(field, [[0.0], [1.7]], [0, 0.6, 1])
    assert result == pytest.approx(np.array([[0, middle, 9]] * 2))


@pytest.mark.parametrize("scheme", ["linear", "cubic"])
def test_the_nearest_value_goes_on_beyond_the_bounds(values, scheme):
    np.save("a.npy", PLANE)
    field = {"file": "a.npy", "bounds": [[0.5, "3/2"], [0, 0.5]], "interpolation": scheme}
    assert values(field, [0, 1.1, 2, 2], [0.1, 0.1, 0.1, 1]) == pytest.approx([2, 3.2, 4, 12])


@pytest.mark.parametrize(
    ("centering", "scheme", "expected"),
    [
        ("node", "linear", [1, 2, 3, 4]),
        ("node", "cubic", [1, 2, 3, 4]),
        ("node", "nearest", [1, 1.5, 2.5, 3.5, 4]),
        ("cell", "nearest", [1, 1.75, 2.5, 3.25, 4]),
        ("cell", "linear", [1.375, 2.125, 2.875, 3.625]),
    ],
)
def test_breaks(make, centering, scheme, expected):
    entry = {"array": np.ones((4, 4)), "bounds": [[1, 4], [0, 6]]}
    entry |= {"centering": centering, "interpolation": scheme}
    field = make(equation={"reaction": entry}).equation.reaction
    assert field.breaks(0) == pytest.approx(expected)
    assert field.breaks(1) == pytest.approx(2 * (np.array(expected) - 1))


def test_transposition_goes_by_the_fields_own_bounds(values):
    upright = {"bounds": [[0, 1], [0, 2]]}
    assert values({"array": PLANE.T, **upright}, 1.0, 0.0) == 10
    with pytest.raises(InputError, match="only when transposed"):
        values({"array": PLANE, **upright}, 1.0, 0.0)
    with pytest.raises(InputError, match="only when transposed"):
        values({"array": np.ones((2, 4)), "centering": "cell"}, 1.0, 0.0)


def test_hdf5_scales_go_by_the_bounds_and_the_centering(values):
    blocks = {"file": "a.h5", "centering": "cell"}
    write_hdf5(PLANE, scales=(X + 1, Y))
    assert values({"file": "a.h5", "bounds": [[1, 3], [0, 1]]}, 2.0, 0.0) == 1
    write_hdf5(PLANE[:-1, :-1], scales=(X[:-1] + 0.125, Y))
    assert values(blocks, 0.3, 0.3) == 2.75
    write_hdf5(PLANE, scales=(X, Y))
    with pytest.raises(InputError, match=r"centres of blocks, spans \[-0.125, 2.125\]"):
        values(blocks, 0.3, 0.3)


def test_a_large_array_is_copied_once(make):
    speed = np.ones((2600, 1300), dtype=np.float32)
    tracemalloc.start()
    problem = make(parameters={"speed": {"array": speed}}, equation={"reaction": "2*speed"})
    copies = [problem.with_data(source="speed"), problem.with_settings(["solver.seed=1"])]
    saved = json.dumps(problem.resolved())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * speed.nbytes and len(saved) < 1000
    speed[:] = 5
    for other in (problem, *copies):
        assert other.equation.reaction(problem.domain.points([1.0, 0.5])) == 2
    restored = restore(json.loads(saved))
    assert not restored.equation.reaction.available
    assert restored.resolved() == json.loads(saved)
    with pytest.raises(InputError, match="parameters.speed.array .*pass it again"):
        Problem(**json.loads(saved))


def test_masked_values_are_missing(values):
    field = {"array": np.ma.masked_equal([[1], [-999]], -999), "centering": "cell"}
    assert values(field, 0.5, 0.5) == 1
    with pytest.raises(InputError, match=r"not finite at \(x, y\) = \(1.5, 0.5\)"):
        values(field, 1.5, 0.5)


def test_only_given_keys_are_resolved(make):
    np.save("a.npy", PLANE)
    entry = make(equation={"source": {"file": "a.npy"}}).resolved()["equation"]["source"]
    assert list(entry) == ["file", "interpolation", "shape"]
    given = {"file": "a.npy", "centering": "Cell", "bounds": [[0, "2*2"], [0, 1]]}
    assert make(equation={"source": given}).resolved()["equation"]["source"] == entry | {
        "centering": "cell",
        "bounds": [[0, 4], [0, 1]],
        "interpolation": "nearest",
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"array": [[1, 2], [3]]}, "equal lengths"),
        ({"array": np.ones((0, 3)), "centering": "cell"}, "at least 1"),
        ({"array": np.ones((2, 1)), "centering": "cell", "interpolation": "cubic"}, "at least 4"),
        ({"file": "a.npy"}, "both file and array"),
        ({"dataset": "a"}, "no meaning for an array"),
        ({"centering": "cells"}, "did you mean cell"),
        ({"bounds": [[0, 1]]}, "list of 2"),
        ({"bounds": [[0, 2], [1, 0]]}, r"bounds\[1\].*reversed"),
        ({"bounds": [[5, 7], [0, 1]]}, "wholly outside"),
        ({"axes": "xx"}, "axes.*each of the letters xy once"),
        ({"axes": "zyx"}, "axes.*each of the letters xy once"),
        ({"flip": True}, "flip.*list of axes"),
        ({"shape": [9, 5, 2]}, "list of 2 sizes"),
        ({"dtype": "f4"}, "no meaning for an array"),
    ],
)
def test_bad_entries(values, keys, message):
    with pytest.raises(InputError, match=f"^equation.source.*{message}"):
        values({"array": PLANE} | keys, 1.0, 0.5)


def test_a_map_cannot_be_an_array(make):
    with pytest.raises(InputError, match="cannot come from samples"):
        make(domain={"map": [{"array": PLANE}, "s2"]})
