import csv
import json
import os
import sys

import pytest
import scaling
from benchmarks import study

import slabmpi
from slabmpi.planning import plan
from tests.launch import ROOT, python, require_mpi

SCRIPT = ROOT / "scripts" / "scaling.py"


def read_csv(folder):
    with (folder / "scaling.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def write_report(folder, ranks, unknowns, total, name="demo", converged=True):
    report = {"name": name, "ranks": ranks, "unknowns": unknowns, "converged": converged}
    report |= {"slabs": 5, "iterations": 3, "bytes": {"peak_max": 10**8}}
    report["seconds"] = dict.fromkeys(study.PHASES, 1.0) | {"total": total}
    (folder / f"ranks-{ranks}.json").write_text(json.dumps(report))


@pytest.mark.parametrize("family", ["growing", "refined"])
def test_weak_families_keep_the_work_of_a_rank(family):
    for ranks in (1, 3, 1024):
        _, name, *words = scaling.arguments(family, ranks, 32)
        problem = slabmpi.load(name, words[1::2])
        cells, slabs = problem.discretization.cells, problem.discretization.slabs
        assert (slabs - 1, cells) == (4 * ranks, (4 * slabs, 32, 32))
        assert problem.domain.bounds[0][1] == (1 if family == "refined" else cells[0] / 32)


@pytest.mark.parametrize(("family", "share"), [("duct", 8), ("open", 16), ("rough", 16)])
def test_the_other_families_grow_by_a_fixed_share(family, share):
    def problem(ranks):
        _, name, *words = scaling.arguments(family, ranks, 32)
        return slabmpi.load(name, words[1::2])

    small, large = problem(4), problem(24)
    assert large.discretization.cells[0] - small.discretization.cells[0] == 20 * share
    assert large.domain.bounds[0][1] == large.discretization.cells[0] / 32
    assert plan(large, 24, 2**32).strategy.partition.open == (family == "open")


def test_the_strong_family_is_one_problem():
    assert scaling.arguments("strong", 1, 8) == scaling.arguments("strong", 16, 8)


@pytest.mark.slow
def test_a_local_sweep_ends_in_a_table_and_a_plot_and_is_not_overwritten(tmp_path):
    require_mpi()
    command = [SCRIPT, "run", "growing", "--ranks", 1, 2, "--size", 8, "--folder", tmp_path]
    result = python(*command)
    assert result.returncode == 0, result.stderr
    assert [(row["ranks"], row["slabs"]) for row in read_csv(tmp_path)] == [("1", "5"), ("2", "9")]
    assert [float(row["bytes"]) > 0 for row in read_csv(tmp_path)] == [False, True]
    assert "| Computing, s | Waiting, s |" in result.stdout
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
    again = python(*command)
    assert again.returncode == 2 and "choose a new folder" in again.stderr


def sweep(folder, family, size, *ranks):
    require_mpi()
    command = [SCRIPT, "run", family, "--ranks", *ranks, "--size", size, "--folder", folder]
    result = python(*command, timeout=1200)
    assert result.returncode == 0, result.stderr
    return read_csv(folder)


@pytest.mark.slow
def test_a_duct_on_more_ranks_takes_no_more_iterations(tmp_path):
    few, many = (int(row["iterations"]) for row in sweep(tmp_path, "duct", 32, 4, 16))
    assert abs(many - few) <= 3


@pytest.mark.slow
def test_thinner_slabs_take_a_rank_no_more_memory(tmp_path):
    few, many = (int(row["peak_max_bytes"]) for row in sweep(tmp_path, "refined", 24, 2, 16))
    assert many < 1.3 * few


@pytest.mark.parametrize(("unknowns", "efficiency"), [(100, 0.25), (800, 2.0)])
def test_efficiency_failed_points_and_names(tmp_path, monkeypatch, unknowns, efficiency):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)  # the CSV needs no matplotlib
    write_report(tmp_path, 2, 100, 20.0, name="=1+1")
    write_report(tmp_path, 4, 100, 1.0, name="007", converged=False)
    write_report(tmp_path, 16, unknowns, 10.0)
    study.gather(tmp_path)
    found = [(row["name"], row["efficiency"]) for row in read_csv(tmp_path)]
    assert found == [("'=1+1", "1.0"), ("'007", ""), ("demo", str(efficiency))]


def test_a_damaged_report_is_named(tmp_path):
    (tmp_path / "ranks-2.json").write_text("{")
    with pytest.raises(scaling.Failure, match="ranks-2.json"):
        study.gather(tmp_path)


def test_submit_hands_the_sweep_to_its_template(tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text('#!/bin/sh\nprintf "%s\\n" "$SLABMPI_SCALING_SIZE" "$SLABMPI_JOBS" "$@"\n')
    sbatch.chmod(0o755)
    folder, path = tmp_path / "a $folder", {"PATH": f"{tmp_path}:{os.defpath}"}
    options = ["--ranks", 64, "--size", 48, "--folder", folder, "--set", "solver.seed=1"]
    result = python(SCRIPT, "submit", "refined", *options, env=path)
    template = ROOT / "jobs" / "weak-scaling.sbatch"
    expected = [48, ROOT / "jobs", "--ntasks=64", template, "refined", folder, *options[-2:]]
    assert result.stdout.splitlines() == list(map(str, expected))
