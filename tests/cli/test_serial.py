import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from slabmpi.cli import main
from slabmpi.problem import load
from tests.io.sampled import ANNULUS, problem, sample
from tests.launch import python


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample(problem(["x^3*y", "1j*y"], [[-2, 1], [-1, 1]], [2, 2], 5)).save("u.h5")


def test_examples_are_listed_and_print_as_problem_files(capsys):
    assert main(["examples"]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert names >= {"poisson", "waveguide", "channel", "torus"}
    assert main(["examples", "channel"]) == 0
    Path("mine.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert load("mine.toml").resolved() == load("channel").resolved()


def test_probe_prints_a_line_a_point_and_a_column_a_source(capsys):
    assert main(["probe", "u.h5", "-1.1,0.3", "-.5,-1e-1"]) == 0
    rows = [list(map(complex, line.split())) for line in capsys.readouterr().out.splitlines()]
    assert rows[0] == pytest.approx([-0.3993, 0.3j], abs=1e-14)
    assert rows[1] == pytest.approx([0.0125, -0.1j], abs=1e-14)
    assert main(["probe", "u.h5", "--source", "1", "-1,1"]) == 0
    assert complex(capsys.readouterr().out) == pytest.approx(1j)


def printed(line, capsys):
    assert main(line.split()) == 0
    return np.array([[*map(complex, row.split())] for row in capsys.readouterr().out.splitlines()])


def test_probe_prints_the_gradient_of_one_source_after_the_other(capsys):
    rows = printed("probe u.h5 -1,0.5 --gradient 0.5,-1", capsys)
    assert rows == pytest.approx(np.array([[1.5, -1, 0, 1j], [-0.75, 0.125, 0, 1j]]), abs=1e-12)


def test_probe_prints_a_line_a_face(capsys):
    rows = printed("probe u.h5 --flux ymax --flux YMIN", capsys)
    assert rows == pytest.approx(np.array([[-3.75, 3j], [3.75, -3j]]))


def test_probe_along_a_line_prints_each_point_before_its_values(capsys):
    x, y = np.array([-2, -1, 0, 1]), np.array([1, 0.5, 0, -0.5])
    rows = printed("probe u.h5 --line -2,1:1,-0.5:4", capsys)
    assert rows.T == pytest.approx(np.array([x, y, x**3 * y, 1j * y]), abs=1e-12)
    rows = printed("probe u.h5 --line=-2,1:1,-0.5:4 --gradient --source 0", capsys)
    assert rows.T == pytest.approx(np.array([x, y, 3 * x**2 * y, x**3]), abs=1e-12)


def test_a_line_across_a_hole_has_nan_there(capsys):
    ring = problem("x", [[0, "pi"], [1, 2]], [4, 1], 10, domain={"map": ANNULUS})
    sample(ring).save("ring.h5")
    rows = printed("probe ring.h5 --line -1.5,0.5:1.5,0.5:4", capsys)
    assert rows[:, 2].real == pytest.approx([-1.5, np.nan, np.nan, 1.5], nan_ok=True)


def test_plot_of_a_field_takes_settings_and_spares_the_problems_files(capsys):
    pytest.importorskip("matplotlib")
    Path("model").mkdir()
    Path("model/rock.png").symlink_to("../rock.npy")
    np.save("rock.npy", np.ones((3, 3)))
    Path("model/p.toml").write_text(
        'domain.bounds = [[0, 1], [0, 1]]\ndiscretization.cells = [2, 2]\nequation.source = "x"'
    )
    line = ["plot", "model/p.toml", "--field", "rock", "--depth-down"]
    assert main(line) == 2
    line += ["--set", 'parameters.rock={file="../rock.npy"}', "--set", "equation.diffusion=rock"]
    assert main(line) == 0
    assert Path("model/p-rock.png").read_bytes()[1:4] == b"PNG"
    assert main([*line, "--output", "model/rock.png"]) == 2
    assert "a file that the problem reads" in capsys.readouterr().err


def test_plot_writes_beside_the_file_or_where_it_is_told():
    pytest.importorskip("matplotlib")
    Path("u.json").write_text(json.dumps({"history": [1, 0.1]}))
    assert main(["plot", "u.h5"]) == main(["plot", "u.json"]) == 0
    assert main(["plot", "u.h5", "--source", "1", "--part", "modulus", "--output", "m.pdf"]) == 0
    assert Path("u.png").read_bytes()[1:4] == Path("u-history.png").read_bytes()[1:4] == b"PNG"
    assert Path("m.pdf").read_bytes()[1:4] == b"PDF"


def test_plot_without_matplotlib_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.cm", None)
    assert main(["plot", "u.h5"]) == 2
    assert "slabmpi[plot]" in capsys.readouterr().err


def test_plan(capsys):
    assert main("plan poisson --ranks 3 --set solver.seed=1 --report plan.json".split()) == 0
    assert "memory" in capsys.readouterr().out
    assert json.loads(Path("plan.json").read_text())["ranks"] == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("examples torrus", "torus"),
        ("probe u.h5 0,0 5,0", "outside the domain"),
        ("probe u.h5 0,5,0,5", "write X,Y"),
        ("probe u.h5 nan,0", "write X,Y"),
        ("probe u.h5 0,0 --source -1", "no source -1"),
        ("probe u.xdmf 0,0", "not a solution file"),
        ("probe u.h5", "either points"),
        ("probe u.h5 0,0 --flux xmin", "either points"),
        ("probe u.h5 0,0 --fluxes xmin", "unknown arguments: --fluxes xmin"),
        ("probe u.h5 --flux xmin --gradient", "--gradient is for points"),
        ("probe u.h5 --flux xmin --flux zmin", "no face 'zmin'"),
        ("probe u.h5 --line 0,0:1,1", "X,Y:X,Y:N"),
        ("probe u.h5 --line 0,0:1,1:1", "from 2 to"),
        ("probe u.h5 --line 0,0:1,1:99999999999", "from 2 to"),
        ("probe u.h5 --line 0,0:1:5", "write X,Y"),
        ("probe u.h5 --line 0,0:5,0:9", "(5, 0) is outside the domain"),
        ("plot seismic", "--field: one of diffusion"),
        ("plot seismic --field sped", "did you mean speed?"),
        ("plot u.h5 --field diffusion", "not a problem"),
        ("plot u.h5 --set solver.seed=1", "not a problem"),
        ("plot u.h5 --scale log", "needs positive values"),
        ("plot v.h5", "no file"),
        ("plot u.h5 --slice z", "z=0.5"),
        ("plot u.h5 --output u.h5", "the input file"),
        ("plot u.h5 --output u.txt", ".png"),
        ("plot u.h5 --output no/u.png", "does not exist"),
        ("plan poisson --report no/plan.json", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(line, message, capsys):
    assert main(line.split()) == 2
    output, errors = capsys.readouterr()
    assert output == "" and errors.count("\n") == 1 and message in errors
    assert sorted(os.listdir()) == ["u.h5", "u.xdmf"]


def test_these_commands_do_not_start_mpi():
    code = """
import sys
from slabmpi.cli import main
lines = ["--help", "examples", "probe u.h5 0,0", "plan poisson"]
assert not any(main(line.split()) for line in lines)
assert "mpi4py.MPI" not in sys.modules
"""
    result = python("-c", code)
    assert result.returncode == 0, result.stderr
