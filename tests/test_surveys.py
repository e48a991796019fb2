"""Many point sources and receivers in a rough, gridded medium."""

import csv
import json
import tracemalloc

import numpy as np
import pytest

import slabmpi
from scripts.known_answers.seismic import RECEIVERS, faulted
from tests.launch import mpirun, python
from tests.problems import mixed, unit_box

SURVEY = """
[parameters]
k = "2*pi*4/speed"
speed = { file = "faulted.npy" }
[domain]
bounds = [[0, 9200], [0, 3000]]
[equation]
wavenumber = "k"
source = { each_point = "shots.csv" }
[boundary]
ymin = { dirichlet = 0 }
default = { robin = { alpha = "-1j*k" } }
[discretization]
cells = [40, 12]
[output]
probes = { file = "receivers.csv" }
"""


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(16, marks=pytest.mark.slow)])
def test_a_faulted_model(tmp_path, ranks):
    np.save(tmp_path / "faulted.npy", faulted())
    (tmp_path / "survey.toml").write_text(SURVEY)
    (tmp_path / "shots.csv").write_text("Line 1\nx;y\n4010,0;130\n7000;130\n")
    np.savetxt(tmp_path / "receivers.csv", [*RECEIVERS, (4010, 130)], delimiter=",", header="x,y")
    command = ["solve", "survey.toml", "--probes", "data.npy", "--report", "run.json"]
    result = mpirun(ranks, "-m", "slabmpi", *command, cwd=tmp_path, timeout=120)
    assert result.returncode == 0 and result.stderr.count("warning") == 1, result.stderr
    assert "lies on a point source" in result.stderr  # for the test of reciprocity
    data, expected = np.load(tmp_path / "data.npy"), np.array([*RECEIVERS.values()])
    wrong = np.linalg.norm(data[0, :6] - expected) / np.linalg.norm(expected)
    assert data.shape == (2, 7) and wrong < 5e-3
    assert data[1, 6] == pytest.approx(data[0, 3], rel=5e-3)  # reciprocity
    assert (
        1 / 3 < json.loads((tmp_path / "run.json").read_text())["discretization_error"] / wrong < 3
    )


def shots(count):
    points = np.random.default_rng(0).uniform(0.1, 0.9, (count, 2))
    return slabmpi.Problem(
        domain=unit_box(2),
        equation={"source": {"each_point": points}},
        discretization=mixed([6, 6], 8),
        output={"probes": [[0.5, 0.5], [0.2, 0.7]]},
    )


def test_without_the_volume_the_memory_does_not_grow_with_the_sources():
    peaks = []
    for count in (64, 640):
        with slabmpi.Solver(shots(count), volume=False) as solver:
            tracemalloc.start()
            solution = solver.solve()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] - peaks[0] < 576 * 43**2 * 8 / 10
    with slabmpi.Solver(shots(640)) as solver:
        whole = solver.solve()
    np.testing.assert_allclose(solution.probes, whole([[0.5, 0.5], [0.2, 0.7]]), rtol=1e-12)
    np.testing.assert_allclose(solution.flux("xmin"), whole.flux("xmin"), rtol=1e-12)
    with pytest.raises(slabmpi.InputError, match="volume=True"):
        solution([[0.5, 0.5]])


def test_a_table_of_the_probes_at_every_snapshot(tmp_path):
    problem = slabmpi.Problem(
        domain=unit_box(2),
        equation={"source": "2j"},
        boundary={"default": {"neumann": 0}},
        discretization=mixed([2, 2], 4),
        time={"end": 1, "step": 0.25, "write_every": 2},
        output={"probes": [[0.5, 0.25], [1, 1]]},
    )
    with slabmpi.Solver(problem) as solver:
        solver.solve(probes=tmp_path / "u.csv")
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == ["t", "x", "y", "real", "imaginary"]
    expected = [[t, *point, 0, 2 * t] for t in (0, 0.5, 1) for point in ([0.5, 0.25], [1, 1])]
    np.testing.assert_allclose(np.array(rows, float), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--probes", "u.txt"], "end its name in .csv or .npy"),
        (["--probes", "no/u.csv"], "does not exist"),
        (["--probes", "u.csv", "--set", "output.probes=[]"], "no probes"),
    ],
)
def test_a_file_of_probes_that_cannot_be_written_is_refused(tmp_path, words, message):
    result = python("-m", "slabmpi", "solve", "plate", *words, cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr


@pytest.mark.parametrize("boundary", [{"dirichlet": 0}, {"robin": {"alpha": "-9j"}}])
@pytest.mark.parametrize("dimension", [2, 3])
def test_points_and_fields_in_one_block_add_up(boundary, dimension):
    """Some points share their nodes, and one lies on the corner of several cells."""
    places = [[0.31, 0.4, 0.6], [0.32, 0.41, 0.61], [0.5, 0.5, 0.5]]
    points = [{"point": place[:dimension]} for place in places]
    strengths = [2, -0.5, 1j]
    scaled = [one | {"strength": by} for one, by in zip(points, strengths, strict=True)]
    problem = slabmpi.Problem(
        domain=unit_box(dimension),
        equation={"wavenumber": 9, "source": [*points, "x*y", {"sum": [*scaled, "3*x*y"]}]},
        boundary={"default": boundary},
        discretization=mixed([4, 2, 2][:dimension], 6),
    )
    with slabmpi.Solver(problem) as solver:
        *parts, whole = solver.solve().values
    assert np.abs(parts[0] - parts[1]).max() > 1e-3 * np.abs(whole).max()
    expected = np.tensordot([*strengths, 3], parts, 1)
    np.testing.assert_allclose(whole, expected, rtol=0, atol=1e-7 * np.abs(whole).max())
