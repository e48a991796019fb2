"""The sbatch templates, run by bash against stand-ins for SLURM's commands and for Python.

scripts/local-slurm runs them under a real SLURM, which takes root and minutes.
"""

import os
import subprocess
from pathlib import Path

import pytest

JOBS = Path(__file__).resolve().parent.parent / "jobs"
AWKWARD = "my $(touch expanded) 'plate' *.toml"

# Each also logs its name and arguments.
STAND_INS = {
    "scontrol": "",
    "apptainer": 'exit "$RANK_STATUS"',
    "srun": 'while [[ $1 == -* ]]; do shift; done; "$@"; exit "${SRUN_STATUS:-$?}"',
    "python": """case $2 in
        arguments) printf '%s\\n' solve "$3" --set "cells=[$4, 8]" ;;
        slabmpi) echo "threads $OMP_NUM_THREADS"; exit "$RANK_STATUS" ;;
    esac""",
}


@pytest.fixture
def submit(tmp_path):
    """Run a template as sbatch would: a copy of it, in another folder."""
    venv, work, log = tmp_path / "a venv", tmp_path / "a folder", tmp_path / "calls"
    (venv / "bin").mkdir(parents=True)
    work.mkdir()
    for name, body in STAND_INS.items():
        record = f"""(IFS=$'\\t'; printf '%s\\0' "{name}$IFS$*") >>"$CALLS" """
        (venv / "bin" / name).write_text(f"#!/bin/bash\n{record}\n{body}\n")
        (venv / "bin" / name).chmod(0o755)

    def run(template, *arguments, **variables):
        copy = tmp_path / "slurm_script"
        copy.write_text((JOBS / template).read_text())
        environment = {
            "PATH": f"{venv / 'bin'}:{os.defpath}",
            "CALLS": log,
            "RANK_STATUS": 0,
            "SLABMPI_JOBS": JOBS,
            "SLABMPI_VENV": venv,
            "SLURM_JOB_ID": 7,
            "SLURM_NTASKS": 6,
            "SLURM_JOB_NUM_NODES": 2,
            **variables,
        }
        result = subprocess.run(
            ["bash", copy, *arguments],
            cwd=work,
            env={name: str(value) for name, value in environment.items()},
            capture_output=True,
            text=True,
            timeout=30,
        )
        calls = {name: [] for name in STAND_INS}
        for line in log.read_text().split("\0")[:-1] if log.exists() else []:
            name, *words = line.split("\t")
            calls[name].append(words)
        assert [path for path in work.rglob("*") if path.is_file()] == []
        return result, calls

    return run


def test_a_solve_gets_its_arguments_unchanged_and_its_share_of_cores(submit):
    result, calls = submit("solve.sbatch", AWKWARD, "--quiet", SLURM_CPUS_PER_TASK=4)
    assert (result.returncode, result.stdout) == (0, "threads 4\n")
    assert calls["srun"][0][:3] == ["--ntasks=6", "--cpus-per-task=4", "--kill-on-bad-exit=1"]
    assert calls["python"] == [
        ["-m", "slabmpi", "solve", "--checkpoint", "checkpoint-7", AWKWARD, "--quiet"]
    ]


def test_the_container_job_runs_the_chosen_image(submit):
    _, calls = submit("apptainer.sbatch", AWKWARD, SLABMPI_IMAGE="an image.sif")
    assert calls["apptainer"] == [
        ["run", "an image.sif", "solve", "--checkpoint", "checkpoint-7", AWKWARD]
    ]


@pytest.mark.parametrize("template", ["solve.sbatch", "apptainer.sbatch"])
@pytest.mark.parametrize("status", [0, 1, 2, 3, 75])
def test_only_a_job_that_stopped_with_a_checkpoint_is_requeued(submit, template, status):
    result, calls = submit(template, "poisson", RANK_STATUS=status)
    assert result.returncode == status
    assert calls["scontrol"] == ([["requeue", "7"]] if status == 75 else [])


def test_a_job_is_requeued_although_srun_killed_its_slower_ranks(submit):
    _, calls = submit("solve.sbatch", "poisson", RANK_STATUS=75, SRUN_STATUS=143)
    assert calls["scontrol"] == [["requeue", "7"]]


def test_requeueing_has_an_end(submit):
    result, calls = submit("solve.sbatch", "poisson", RANK_STATUS=75, SLURM_RESTART_COUNT=20)
    assert (result.returncode, calls["scontrol"]) == (75, [])


@pytest.mark.parametrize(
    ("command", "family"),
    [(["weak-scaling.sbatch", "refined"], "refined"), (["strong-scaling.sbatch"], "strong")],
)
def test_a_sweep_doubles_the_ranks_on_as_few_nodes_as_hold_them(submit, command, family):
    result, calls = submit(*command, AWKWARD, "--quiet")
    assert result.returncode == 0
    sizes = [[word for word in words if word.startswith("--n")] for words in calls["srun"]]
    assert sizes == [
        ["--ntasks=1", "--nodes=1"],
        ["--ntasks=2", "--nodes=1"],
        ["--ntasks=4", "--nodes=2"],
        ["--ntasks=6"],
    ]
    *_, last_point, gather = calls["python"]
    report = f"{AWKWARD}/ranks-6.json"
    assert last_point[2:] == [
        "solve",
        family,
        "--set",
        "cells=[6, 8]",
        "--quiet",
        "--report",
        report,
    ]
    assert gather[1:] == ["gather", AWKWARD]


def test_a_sweep_goes_on_after_a_failed_point_and_reports_the_failure(submit):
    result, calls = submit("strong-scaling.sbatch", "reports", RANK_STATUS=3)
    assert (result.returncode, len(calls["srun"])) == (3, 4)


def test_a_sweep_without_a_folder_starts_nothing(submit):
    result, calls = submit("weak-scaling.sbatch", "growing")
    assert result.returncode != 0 and "give a folder" in result.stderr
    assert calls["srun"] == []
