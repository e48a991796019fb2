"""The benchmark at toy sizes. Its timings are never judged here."""

import json
import subprocess
import sys
from math import inf, nan
from pathlib import Path

import pytest
from benchmarks import launch
from benchmarks.bench import agreement
from benchmarks.cases.growth import exponent
from benchmarks.launch import Failure, Limits
from benchmarks.tables import Comparison

from tests.launch import ROOT, python, require_mpi

SCRIPT = ROOT / "scripts" / "benchmark.py"


@pytest.mark.slow
def test_peers_agree_with_slabmpi_and_the_results_are_saved(tmp_path):
    require_mpi()
    start = "from petsc4py import PETSc; has = PETSc.Sys.hasExternalPackage"
    if python("-c", f"{start}; exit(not (has('mumps') and has('hypre')))").returncode:
        pytest.skip("this PETSc lacks MUMPS or hypre")
    path = tmp_path / "results.json"
    cases = ["low-order", "slab", "flop-rate"]
    result = python(SCRIPT, *cases, "--small", "--repeats", 1, "--json", path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("the answers differ by") == 2
    saved = json.loads(path.read_text())
    assert list(saved["cases"]) == cases
    assert [len(run["results"]) for run in saved["runs"]] == [1] * 4  # flop-rate reused a run


def test_an_unknown_case_is_refused_by_name():
    result = python(SCRIPT, "helmholz")
    assert result.returncode == 2 and "no case 'helmholz'" in result.stderr


@pytest.mark.parametrize("samples", [[1, 2.001], [1, nan], [1]])
def test_answers_that_disagree_fail(samples):
    with pytest.raises(Failure):
        agreement({"samples": samples}, {"samples": [1, 2]}, 1e-5)


def test_ratios_are_judged_in_the_right_direction():
    table, ours = Comparison("made up"), {"seconds": 2, "bytes": 7}
    table.faster("a", ours, {"seconds": 8}, ("≥", 3))
    table.leaner("a", ours, {"bytes": 10}, ("≤", 0.6))
    table.faster("a", ours, {"failure": "stopped"}, ("≥", 3))
    found = [(row[3], row[5]) for row in table.rows]
    assert found == [("4", "met"), ("0.7", "missed"), ("", "peer failed")]


def test_the_exponent_of_a_power_law():
    assert exponent([1, 4, 9], [5, 40, 135]) == "1.50"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("limits", "reason"), [(Limits(0.5, inf), "after 0.5 s"), (Limits(30, 2**26), "at 0.0625 GiB")]
)
def test_a_job_beyond_a_limit_is_stopped_with_its_children(tmp_path, limits, reason):
    note = tmp_path / "child"
    greedy = "import time; held = b'x' * 2**27; time.sleep(60)"
    parent = '"$0" -c "$1" & echo $! >"$2"; wait'
    with pytest.raises(Failure, match=reason):
        launch.run(["sh", "-c", parent, sys.executable, greedy, str(note)], limits)
    # A dead process has no command line, even before it is reaped.
    command = Path("/proc", note.read_text().strip(), "cmdline")
    waiting = ["sh", "-c", 'while grep -qs sleep "$0"; do sleep 0.05; done', command]
    assert subprocess.run(waiting, timeout=10).returncode == 0
