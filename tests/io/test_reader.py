import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from slabmpi import read
from slabmpi.errors import InputError
from slabmpi.io.writer import SolutionWriter
from tests.io.sampled import QUARTER, annulus, problem, sample
from tests.launch import python

SQUARE = [[0, 1], [0, 2]]


@pytest.fixture
def saved(tmp_path):
    sample(problem("exp(x)*sin(y)", SQUARE, [3, 2], 12)).save(tmp_path / "u.h5")
    return tmp_path / "u.h5"


def test_a_file_answers_like_the_solution(saved):
    solution = read(saved)
    assert solution([[0.3, 1.7]]) == pytest.approx([np.exp(0.3) * np.sin(1.7)], abs=1e-12)
    assert solution.gradient([[0, 0]])[0] == pytest.approx([0, 1], abs=1e-10)
    assert solution.integral() == pytest.approx((np.e - 1) * (1 - np.cos(2)))
    assert solution.flux("ymin") == pytest.approx(1 - np.e)
    assert solution.error()["max"] < 1e-14
    with h5py.File(saved) as file:
        assert np.array_equal(solution.values, file["u"][:][None])


def test_format_version_1_still_opens():
    # A quarter annulus given by a Python function, as is its diffusion 2, with u = (1 + it) x y.
    solution = read(Path(__file__).parent / "version1.h5", time=0.5)
    assert solution([[1, 1.2]]) == pytest.approx([1.2 + 0.6j], abs=1e-6)
    assert solution.flux("xmin") == pytest.approx(-3 - 1.5j, abs=1e-5)
    assert read(Path(__file__).parent / "version1.h5").time == 1


def test_choosing_a_time(tmp_path):
    timed = problem("x + t", SQUARE, [2, 2], time={"end": 1, "step": 0.1})
    with SolutionWriter(tmp_path / "u.h5", timed, sample(timed).team) as writer:
        for time in (0.0, 0.1 + 0.2, 1.0):
            writer.append(sample(timed, time=time))
    assert read(tmp_path / "u.h5")([[0.25, 1]]) == pytest.approx([1.25])
    assert read(tmp_path / "u.h5", time=0.3)([[0.25, 1]]) == pytest.approx([0.55])
    for time in (0.4, np.nan):
        with pytest.raises(InputError, match="no snapshot at time"):
            read(tmp_path / "u.h5", time=time)


def test_choosing_a_source(tmp_path):
    several = problem(["x", "1j*y"], SQUARE, [2, 2], diffusion=lambda x, y: 3 + 0 * x)
    sample(several).save(tmp_path / "u.h5")
    assert read(tmp_path / "u.h5")([[0.5, 1]]) == pytest.approx(np.array([[0.5], [1j]]))
    second = read(tmp_path / "u.h5", source=1)
    assert second([[0.5, 1]]) == pytest.approx([1j])
    assert second.error()["max"] == 0
    second.save(tmp_path / "second.h5")
    assert read(tmp_path / "second.h5").flux("ymax") == pytest.approx(3j)
    with pytest.raises(InputError, match="no source 2; choose from 0 to 1"):
        read(tmp_path / "u.h5", source=2)
    with pytest.raises(InputError, match="steady"):
        read(tmp_path / "u.h5", time=0)


@pytest.mark.parametrize(
    ("cells", "order", "accuracy"), [([3, 2], 12, 1e-10), ([2, 2], 6, 2e-3), ([80, 20], None, 2e-3)]
)
def test_a_python_map_is_rebuilt_from_the_coordinates(tmp_path, cells, order, accuracy):
    sample(problem("x*y", QUARTER, cells, order, domain={"map": annulus})).save(tmp_path / "u.h5")
    solution = read(tmp_path / "u.h5")
    x, y = annulus(*np.meshgrid(np.linspace(0, np.pi / 2, 14), [1, 1.3, 2]))
    points = np.stack([x.ravel(), y.ravel()], axis=1)
    assert solution(points) == pytest.approx((x * y).ravel(), abs=accuracy)
    assert solution.gradient(points) == pytest.approx(points[:, ::-1], abs=10 * accuracy)
    assert solution.integral() == pytest.approx(15 / 8, abs=accuracy)
    assert solution.flux("xmin") == pytest.approx(-1.5, abs=accuracy)
    for outside in ([1.42, 1.42], [1.5, -0.01]):
        with pytest.raises(InputError, match="outside the domain"):
            solution([outside])


def test_reading_runs_nothing_and_starts_no_mpi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text("open('ran', 'w').close()\ndef a(x, y): return 1 + y\n")
    sample(problem("x", SQUARE, [2, 2], diffusion={"python": "model.py:a"})).save("u.h5")
    Path("ran").unlink()
    code = "import sys, slabmpi; u = slabmpi.read('u.h5'); print(u.flux('xmax'), *sys.modules)"
    result = python("-W", "error", "-c", code)
    assert (result.returncode, result.stderr) == (0, "")
    flux, *modules = result.stdout.split()
    assert float(flux) == pytest.approx(4)
    assert "mpi4py" not in modules and not Path("ran").exists()


def test_a_solution_that_was_read_outlives_its_files_replacement(saved):
    solution = read(saved)
    sample(problem(7, SQUARE, [2, 2])).save(saved)
    assert solution([[0, 1]]) == pytest.approx([np.sin(1)])
    assert read(saved)([[0, 1]]) == pytest.approx([7])


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "text.h5").write_text("[domain]")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["u"] = [1.0]
    for name in ("text.h5", "other.h5"):
        with pytest.raises(InputError, match="not a solution file"):
            read(tmp_path / name)
    for name in ("missing.h5", "."):
        with pytest.raises(InputError, match="no file"):
            read(tmp_path / name)


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="version 2.*upgrade"):
        read(saved)


def other_cells(file):
    sections = json.loads(file.attrs["problem"])
    sections["discretization"]["cells"] = [2, 3]
    file.attrs["problem"] = json.dumps(sections)


def replace_values(file, make):
    shape = file["u"].shape
    del file["u"]
    make(shape)


@pytest.mark.parametrize(
    "spoil",
    [
        other_cells,
        lambda file: file.attrs.create("problem", "{"),
        lambda file: file.attrs.create("problem", "{}"),
        lambda file: file.attrs.pop("format_version"),
        lambda file: file.pop("u"),
        lambda file: replace_values(file, lambda shape: file.create_dataset("u", shape, float)),
        lambda file: replace_values(
            file, lambda _: file.update(u=h5py.ExternalLink("other.h5", "u"))
        ),
    ],
)
def test_inconsistent_files_are_refused(saved, spoil):
    with h5py.File(saved, "r+") as file:
        spoil(file)
    with pytest.raises(InputError, match="damaged"):
        read(saved)


def test_damage_gives_the_right_answer_or_a_refusal(saved):
    whole, refusals = saved.read_bytes(), 0
    right = read(saved).integral()
    for position in np.random.default_rng(0).integers(len(whole), size=80):
        damaged = bytearray(whole)
        damaged[position] ^= 0x55
        saved.write_bytes(damaged)
        try:
            assert read(saved).integral() == right
        except InputError:
            refusals += 1
    assert refusals > 20
    saved.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read(saved)
