"""The guards of scripts/setup and scripts/run. Nothing here installs anything."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parent.parent / "scripts"


def run(script, *arguments, venv):
    return subprocess.run(
        [SCRIPTS / script, *arguments],
        env={**os.environ, "SLABMPI_VENV": str(venv)},
        capture_output=True,
        text=True,
        timeout=30,
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["run", "-n"], "-n takes a number of ranks"),
        (["run", "-n", "0"], "not '0'"),
        (["run", "-n", "solve", "poisson"], "not 'solve'"),
        (["setup", "--route", "conda"], "cannot understand '--route conda'"),
        (["setup", "--extra"], "cannot understand '--extra'"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, command, message):
    result = run(*command, venv=tmp_path / "venv")
    assert result.returncode == 2 and message in result.stderr
    assert not (tmp_path / "venv").exists()


def test_setup_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    result = run("setup", venv=tmp_path)
    assert result.returncode == 2 and "not a virtual environment" in result.stderr
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_setup_does_not_mix_two_routes_in_one_venv(tmp_path):
    (tmp_path / "slabmpi-setup").mkdir()
    (tmp_path / "slabmpi-setup" / "route").write_text("debian\n")
    result = run("setup", "--route", "source", venv=tmp_path)
    assert result.returncode == 2 and "made by the debian route" in result.stderr


def test_the_banner_about_a_status_is_hidden_but_not_the_one_about_a_crash():
    rule = "-" * 74 + "\n"
    status = f"{rule}mpiexec detected that processes exited with non-zero status\n\n{rule}"
    crash = f"{rule}mpiexec noticed that process rank 1 exited on signal 9 (Killed).\n{rule}"
    result = subprocess.run(
        [sys.executable, SCRIPTS / "lib" / "hush.py"],
        input=f"{crash}our message\n{status}no newline",
        capture_output=True,
        text=True,
        timeout=30,
    )
    assert result.stdout == f"{crash}our message\nno newline"


def lower_bounds(folder, extras):
    project = f'[project]\nname = "own"\ndependencies = ["numpy>=1.26,<3"]\n{extras}'
    (folder / "pyproject.toml").write_text(project)
    command = [sys.executable, SCRIPTS / "lib" / "lower_bounds.py", folder / "pyproject.toml"]
    return subprocess.run(command, capture_output=True, text=True, timeout=30)


def test_lower_bounds_become_exact_versions(tmp_path):
    extras = 'test = ["own[plot]", "pytest-timeout >= 2.3.1"], dev = ["ruff"]'
    result = lower_bounds(tmp_path, f"optional-dependencies = {{ {extras} }}")
    assert result.stdout.split() == ["numpy==1.26", "pytest-timeout==2.3.1"]
    assert result.returncode == 0


def test_a_requirement_without_a_lower_bound_is_refused(tmp_path):
    result = lower_bounds(tmp_path, 'optional-dependencies = { test = ["vtk"] }')
    assert result.returncode == 1 and "'vtk' has no lower bound" in result.stderr
