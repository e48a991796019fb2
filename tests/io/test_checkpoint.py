import json
import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import slabmpi
from slabmpi.accuracy.time_errors import TimeErrors
from slabmpi.interface import rows
from slabmpi.solving.timestep import Stepper
from tests.launch import mpirun
from tests.problems import error, grid

FIXTURES = Path(__file__).parent
POINT = [[0.4, 0.7]]


def plate(diffusion=1, slabs=4, cells=(8, 6), time=None, **solver):
    """Its solution is x²y + xy, also at all times."""
    return slabmpi.Problem(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": diffusion, "source": "-2*y", "exact": "x^2*y + x*y"},
        boundary={"default": {"dirichlet": "x^2*y + x*y"}},
        discretization=grid(cells, 14, slabs),
        solver={"rank": 6} | solver,
        time=time,
    )


def solve(problem, folder, **data):
    with slabmpi.Solver(problem, checkpoint=folder) as solver:
        return solver.solve(**data)


@pytest.fixture
def built(monkeypatch):
    """One entry for each double slab whose blocks are sampled."""
    calls, build = [], rows.hbs_blocks
    monkeypatch.setattr(rows, "hbs_blocks", lambda *given: calls.append(1) or build(*given))
    return calls


def test_a_rerun_and_a_new_source_reuse_the_blocks(tmp_path, built):
    solve(plate(), tmp_path)
    assert len(built) == 3
    assert error(solve(plate(slabs="auto"), tmp_path)) < 1e-7
    other = solve(plate().with_data(source=-2, boundary="x^2"), tmp_path)
    assert other(POINT) == pytest.approx(0.16)
    assert len(built) == 3
    solve(plate(rank=7), tmp_path)
    assert len(built) == 6


def test_a_folder_is_listed_once_however_many_files_go_into_it(tmp_path, monkeypatch):
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(Path(path)) or listdir(path))
    problem = plate(slabs=8, time={"end": 1, "step": 0.25})
    solve(problem, tmp_path)
    assert len(list(tmp_path.rglob("*.h5"))) > 15
    assert [path for path in listed if path.is_relative_to(tmp_path)] == [tmp_path]

    step = next(tmp_path.glob("steps-*/*"))
    left = [tmp_path / ".blocks-1-2-3.h5.0123abcd.part", step / ".cells-0-1.h5.0123abcd.part"]
    foreign = tmp_path / ".mine.h5.0123abcd.part"
    for path in (*left, foreign):
        path.touch()
    solve(problem, tmp_path)
    assert list(tmp_path.rglob("*.part")) == [foreign]


def test_another_operator_is_refused_and_nothing_is_lost(tmp_path):
    samples = np.ones((9, 9))
    np.save(tmp_path / "a.npy", samples)
    from_file = {"file": str(tmp_path / "a.npy")}
    solve(plate(from_file), tmp_path / "kept")
    before = {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}
    samples[6, 3] += 1e-6
    np.save(tmp_path / "a.npy", samples)
    others = [
        plate(from_file),
        plate(lambda x, y: 1 + 1e-6 * x),
        plate(slabs=5),
        plate(cells=(8, 7)),
    ]
    others += [
        plate().with_settings(["boundary.ymin.neumann=0"]),
        plate(time={"end": 1, "step": 1}),
    ]
    for other in others:
        with pytest.raises(slabmpi.InputError, match="another operator"):
            solve(other, tmp_path / "kept")
    assert before == {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}


@pytest.mark.parametrize("name", ["blocks-2-4-6.h5", "operator.h5"])
@pytest.mark.parametrize("damage", ["cut", "overwritten"])
def test_a_damaged_piece_is_rebuilt(tmp_path, built, name, damage):
    solve(plate(), tmp_path)
    content = bytearray((tmp_path / name).read_bytes())
    if damage == "cut":
        del content[len(content) // 2 :]
    else:
        with h5py.File(tmp_path / name) as file:
            chunk = file["cells-0-2" if name == "operator.h5" else "side0/root"].id.get_chunk_info(
                0
            )
        content[chunk.byte_offset + 5] ^= 1
    (tmp_path / name).write_bytes(content)
    solution = solve(plate(), tmp_path)
    assert error(solution) < 1e-7
    assert f"{name}' was damaged" in " ".join(solution.report["warnings"])
    assert len(built) == 3 + name.startswith("blocks")
    assert not solve(plate(), tmp_path).report["warnings"]


def stepped():
    return plate(
        cells=(4, 6), time={"initial": "x^2*y + x*y", "end": 0.2, "step": 0.1}
    ).with_settings(["discretization.order=8", "solver.rank=2"])


def test_a_checkpoint_of_format_1_resumes(tmp_path, built, monkeypatch):
    monkeypatch.setattr(Stepper, "advance", None)
    shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "kept")
    solution = solve(stepped(), tmp_path / "kept")
    assert error(solution) < 1e-7
    assert (built, solution.report["warnings"]) == ([], [])
    assert 0 < solution.report["residual"] <= 1e-8


def test_a_problem_that_names_no_method_resumes_with_that_of_the_checkpoint(tmp_path, built):
    shutil.copytree(FIXTURES / "checkpoint-1", tmp_path / "kept")
    sections = stepped().resolved()
    del sections["discretization"]["method"]
    solution = solve(slabmpi.Problem(**sections), tmp_path / "kept")
    assert (solution.problem.discretization.method, built) == ("hps", [])
    assert error(solution) < 1e-7
    with pytest.raises(slabmpi.InputError, match="method is hps, not mixed"):
        solve(stepped().with_settings(["discretization.method=mixed"]), tmp_path / "kept")


def test_a_checkpoint_that_sampled_its_data_resumes_as_it_began(tmp_path):
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"diffusion": "where(x + y < 0.83, 3, 1)", "wavenumber": 3.2, "source": "x < 0.4"},
        boundary={"xmax": {"absorbing": 0.25}},
        discretization=grid([12, 6], 2, 3),
    )
    shutil.copytree(FIXTURES / "checkpoint-2-sampled", tmp_path / "kept")
    before = {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}
    assert solve(problem, tmp_path / "kept")(POINT) == pytest.approx(
        0.0243298707345 + 0.0020089299284j, rel=1e-7
    )
    assert before == {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}


@pytest.mark.parametrize("method", ["mixed", "fd"])
def test_a_finished_run_keeps_its_fluxes_and_its_estimates(tmp_path, monkeypatch, method):
    problem = plate(time={"end": 0.2, "step": 0.05}).with_settings(
        [f"discretization.method={method}", "equation.diffusion=where(x < 0.3, 1, 1.2)"]
    )
    first = solve(problem, tmp_path).report
    monkeypatch.setattr(TimeErrors, "forcing", None)  # no step is taken again
    again = solve(problem, tmp_path).report
    for key in ("fluxes", "time_error", "discretization_error"):
        assert again[key] == pytest.approx(first[key], rel=1e-9)
    assert first["time_error"] > 1e-4


def test_a_resumed_run_still_warns_of_an_early_snapshot(tmp_path):
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1], [0, 1]]},
        equation={"source": "30*sin(pi*x)*sin(pi*y)"},
        discretization=grid([4, 4], 8, 4),
        time={"initial": "sin(3*pi*x)*sin(pi*y)", "end": 0.6, "step": 0.02, "write_every": 2},
    )
    first, again = (solve(problem, tmp_path).report["warnings"] for _ in range(2))
    assert "too long for the snapshot at t = 0.04" in " ".join(first)
    assert again == first


def of_low_rank(**solver):
    return plate(slabs=3, cells=(24, 24), rank="auto", tolerance=1e-4, **solver).with_settings(
        ["discretization.order=6"]
    )


def test_a_checkpoint_of_format_2_resumes(tmp_path, built, monkeypatch):
    monkeypatch.setattr(rows, "low_rank_blocks", None)
    shutil.copytree(FIXTURES / "checkpoint-2", tmp_path / "kept")
    solution = solve(of_low_rank(), tmp_path / "kept")
    assert solution.report["resolved"]["operator"] == "low-rank"
    assert error(solution) < 1e-4
    assert (built, solution.report["warnings"]) == ([], [])
    assert solve(of_low_rank(coarse=5), tmp_path / "kept").report["resolved"]["coarse"] == 5
    assert len(built) == 2


def test_blocks_of_low_rank_are_reused(tmp_path, monkeypatch):
    first = solve(of_low_rank(), tmp_path)
    monkeypatch.setattr(rows, "low_rank_blocks", None)
    assert solve(of_low_rank(), tmp_path)(POINT) == pytest.approx(first(POINT), 1e-12)


@pytest.mark.slow
def test_steps_are_reused_only_for_the_same_data_and_accuracy(tmp_path):
    def heated(tolerance):
        return slabmpi.Problem(
            domain={"bounds": [[0, 1], [0, 1]]},
            equation={"diffusion": 0.1, "source": lambda x, y, t: power * (0.07 < t < 0.13)},
            discretization=grid([16, 8], 2, 8),
            solver={"tolerance": tolerance, "coarse": "none"},
            time={"end": 1.2, "step": 0.1},
        )

    for power, tolerance in ((1, 0.1), (1, 1e-11), (5, 1e-11)):  # noqa: B007
        fresh = solve(heated(tolerance), None)
        np.testing.assert_allclose(solve(heated(tolerance), tmp_path).values, fresh.values)


PROBLEM = """
[domain]
bounds = [[0, 1], [0, 1]]
periodic = ["x"]
[equation]
diffusion = "0.1 + 0.05*y"
convection = ["y", 0]
[discretization]
cells = [8, 3]
order = 8
slabs = 8
[solver]
tolerance = 1e-11
[time]
initial = "sin(2*pi*x)*sin(pi*y)"
end = 0.1
step = 0.01
write_every = 3
"""
KILLED = """
import os, signal, sys
from mpi4py import MPI
import slabmpi.cli
from slabmpi.io.checkpoint import Checkpoint
from slabmpi.io.shared_file import SharedFile
from slabmpi.solving.timestep import Stepper

calls, original = [], {victim}
def doomed(*arguments):
    calls.append(1)
    if len(calls) == {call} and MPI.COMM_WORLD.rank == 0:
        os.kill(os.getpid(), signal.{signal})
    return original(*arguments)
{victim} = doomed
sys.exit(slabmpi.cli.main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "problem.toml").write_text(PROBLEM)
    with slabmpi.Solver(slabmpi.load(folder / "problem.toml")) as solver:
        solver.solve(output=folder / "u.h5")
    with h5py.File(folder / "u.h5") as file:
        return file["u"][:]


@pytest.mark.parametrize(
    ("victim", "call", "signal", "resumes"),
    [
        ("Checkpoint.save_blocks", 3, "SIGKILL", None),
        ("Checkpoint.save_blocks", 2, "SIGUSR1", None),
        ("Stepper.advance", 8, "SIGKILL", 6),
        ("Stepper.advance", 6, "SIGTERM", 5),
        ("SharedFile.write", 5, "SIGKILL", 10),
    ],
)
@pytest.mark.slow
def test_a_killed_job_resumes_on_other_ranks(
    tmp_path, uninterrupted, victim, call, signal, resumes
):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    (tmp_path / "u.h5").write_text("an earlier result")
    command = ["solve", "problem.toml", "--output", "u.h5", "--checkpoint", "kept"]
    script = KILLED.format(victim=victim, call=call, signal=signal)
    # An h5py with MPI would write past SharedFile.
    killed = mpirun(2, "-c", script, *command, cwd=tmp_path, env={"SLABMPI_OUTPUT": "separate"})
    assert killed.returncode not in (0, 75) if signal == "SIGKILL" else killed.returncode == 75
    assert (tmp_path / "u.h5").read_text() == "an earlier result"
    finished = {path: path.stat().st_ino for path in (tmp_path / "kept").glob("blocks-*.h5")}
    assert len(finished) >= 2

    resumed = mpirun(3, "-m", "slabmpi", *command, "--report", "r.json", cwd=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert re.findall(r"resuming after step (\d+) ", resumed.stderr) == [str(resumes)] * bool(
        resumes
    )
    assert finished == {path: path.stat().st_ino for path in finished}
    assert json.loads((tmp_path / "r.json").read_text())["warnings"] == []
    with h5py.File(tmp_path / "u.h5") as file:
        np.testing.assert_allclose(file["u"][:], uninterrupted, atol=1e-10)
    assert not list(tmp_path.rglob("*.part"))
