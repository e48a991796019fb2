from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slabmpi.cli.paths import refuse_overwriting
from slabmpi.errors import InputError
from slabmpi.problem import Problem
from slabmpi.problem.point_files import parse_points

POINTS = [[1.5, 0.25], [2, 1]]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0.25\n2,1",
        "1.5 0.25  # first\n\n2 1\n",
        "1,5\t0,25\n2\t1",
        ",1.5,0.25,\n,,,\n,2,1,",
        "Receivers, line 7\n1.5,0.25\n2,1",
        "2024 survey\n---\n1.5,0.25\n2,1",
        "Receivers in the x y plane\n1.5 0.25\n2 1",
        "# x from 0 to 2, y from 0 to 1\n1.5,0.25\n2,1",
        "a,b\n1.5,0.25\n2,1",
        "Survey 2024\nx y\n1.5 0.25\n2 1",
        "sep=;\nx;z\n1,5;0,25\n2;1\n;\n",
        '"X [m]","Y [m]"\n"1,5","0,25"\n"2","1"',
        "Y [m]  X [m]\n0.25  1.5\n1  2",
        "y,x\nm,m\n0.25,1.5\n1,2",
        "id,x,y\n-,[m],[m]\n1,1.5,0.25\n2,2,1",
        "# y x\n0.25 1.5\n1 2",
        "depth\toffset\n0.25\t1.5\n1\t2",
        "recY,recX\n0.25,1.5\n1,2",
        "id,x,y\n1,1.5,0.25\n2,2,1",
        ",x,y\n0,1.5,0.25\n1,2,1",
        "x,y,distance\n1.5,0.25,7\n2,1,8",
        'station,y,x,note\nWell 1 2,0.25,1.5,"a; b, c"\nB,1,2,',
        "name;x;y\nNorth, upper;1,5;0,25\nSouth;2;1",
        "name x y\nA 1,5 0,25\nB 2 1",
        "| y | x |\n|---|---|\n| 0.25 | 1.5 |\n| 1 | 2 |",
    ],
)
def test_forms_of_one_list(text):
    assert parse_points(text, 2)[0].tolist() == POINTS


def test_single_rows_and_three_dimensions():
    assert parse_points("1,5", 2)[0].tolist() == [[1, 5]]
    assert parse_points("z,x,id,y\n3,1,9,2", 3)[0].tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match="line 1.*names the coordinates x, y, but .* 3D"):
        parse_points("x,y,id\n1,2,3", 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there are no points"),
        ("x,y\n", "line 1.*no points below"),
        ("1,1,0.5\n2,1,0.5", "line 1.*has 3 values but a point has 2"),
        ("# note\n1,1\n\n0.5\n", "line 4.*has 1 value but"),
        ("x,y\n0,5,0,25", "line 2.*has 4 values but line 1 names 2"),
        ("x;y\n1,1", "line 2.*has 1 value"),
        ("id x y\n1 0.5", "line 2.*has 2 values but line 1 names 3"),
        ("O.5,0.25\n1,1", 'line 1 has "O.5"'),
        ("O.5,O.25\n1,1", 'line 1 has "O.5"'),
        ("half,0.25\n1,1", 'line 1 has "half"'),
        ("sqrt(2),sqrt(0.5)\n1,1", "line 1 has"),
        ("x=0.5,y=0.25\n1,1", "line 1 has"),
        ("0.5 0.25 first\n1,1", "line 1.*has 1 value"),
        ("first,0.5,0.25\n1,1", "line 1.*has 3 values"),
        ("name,x,y\nA,,\nB,1,1", "line 2 has an empty cell"),
        ("id,x,y\nA,1,0\nB,1,1\nTotal,2,1", "line 4.*sums up"),
        ("1,1\nNaN,1", 'line 2 has "NaN"'),
        ("1,1\n\n1e999,1", "line 3: .*not finite"),
        ("Title\nx,y\n1,1\n3,0", r"line 4: the point \(x, y\) = \(3, 0\) is outside"),
        ("x,y,z\n1,1,0", "line 1.*names the coordinates x, y, z, but .* 2D"),
        ("x,y,X\n1,1,0", "line 1.*more than one column for x"),
        ("id,x\n1,1", "line 1.*in doubt"),
        ("Positions as y then x\n1,1", "line 1.*in doubt"),
        ("x [km],y [m]\n1,1", "line 1.*mixes km and m"),
        ("1,500;1\n1,250;0", "line 1 may have a decimal mark"),
    ],
)
def test_refusals_name_the_file_and_the_line(make, text, message):
    Path("r.csv").write_text(text)
    with pytest.raises(InputError, match=f'^output.probes.file = "r.csv": .*{message}'):
        make(output={"probes": {"file": "r.csv"}})


@pytest.mark.parametrize("entry", ["r.csv", Path("r.npy"), {"file": "d.txt", "decimal": ","}])
def test_files_serve_as_probes_and_as_sources(make, entry):
    Path("r.csv").write_bytes("Empfänger\r\ny;x\r\n0,25;1,5\r\n1;2\r\n".encode("utf-16"))
    Path("d.txt").write_text("1,500;1,000\n2,000;1,000")
    np.save("r.npy", np.array(POINTS, dtype=">f4"))
    expected = [[1.5, 1], [2, 1]] if isinstance(entry, dict) else POINTS
    problem = make(
        equation={"source": {"each_point": entry}},
        output={"probes": entry},
        discretization={"method": "fd"},
    )
    for path in Path().iterdir():
        path.unlink()
    resolved = problem.with_data(boundary=1).resolved()
    assert resolved["output"]["probes"] == resolved["equation"]["source"]["each_point"] == expected
    assert Problem(**resolved).count == 2


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((2, 5)), "transpose it"),
        (np.zeros((0, 2)), "one point a row"),
        (np.zeros((3, 2), complex), "plain real numbers"),
        ([[1, 1], [1, np.nan]], "row 1 .*not finite"),
    ],
)
def test_bad_arrays(make, array, message):
    np.save("r.npy", array)
    with pytest.raises(InputError, match=message):
        make(output={"probes": "r.npy"})


def test_strengths_in_a_file_are_not_ignored(make):
    Path("s.csv").write_text("x,y,amplitude\n1,1,5")
    with pytest.raises(InputError, match='line 1.*column "amplitude"'):
        make(equation={"source": {"each_point": "s.csv"}}, discretization={"method": "fd"})


def test_overrides(make):
    Path("r.csv").write_text("1,500;1")
    problem = make(output={"probes": [[0, 0]]})
    for first in ("output.probes=r.csv", "output.probes.file=r.csv"):
        changed = problem.with_settings([first, "output.probes.decimal=,"])
        assert changed.probes.tolist() == [[1.5, 1]]


@pytest.mark.parametrize("name", ["r.csv", "s.csv"])
def test_outputs_may_not_overwrite_them(make, name):
    for file in ("r.csv", "s.csv"):
        Path(file).write_text("1,1")
    problem = make(
        equation={"source": {"each_point": "s.csv"}},
        output={"probes": "r.csv"},
        discretization={"method": "fd"},
    )
    refuse_overwriting({"--probes": "other.csv"}, "problem", problem)
    with pytest.raises(InputError, match="a file that the problem reads"):
        refuse_overwriting({"--probes": name}, "problem", problem)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from([*'01 ,;.\t\n\n-"#|xy', "id", "m", "x,y\n"]), max_size=14))
def test_any_text_gives_points_or_an_input_error(pieces):
    try:
        points, lines = parse_points("".join(pieces), 2)
    except InputError:
        return
    assert points.shape == (len(lines), 2)
