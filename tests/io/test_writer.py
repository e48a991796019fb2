import os

import h5py
import numpy as np
import pytest

from slabmpi import read
from slabmpi.errors import InputError, SlabError
from slabmpi.io.atomic import check_writable
from slabmpi.io.writer import SolutionWriter
from tests.io.sampled import problem, sample
from tests.launch import mpirun, python

PLATE = problem("x + 10*y", [[0, 3], [0, 2]], [3, 2])


def contents(path):
    """All of a file but the time of day, which an old h5py stamps on the root."""
    found = {"size": path.stat().st_size}

    def note(name, item):
        found[name, "attributes"] = {key: repr(value) for key, value in item.attrs.items()}
        if isinstance(item, h5py.Dataset):
            found[name] = item.shape, item.dtype, np.asarray(item[()]).tolist()

    with h5py.File(path) as file:
        note("/", file)
        file.visititems(note)
    return found


def test_h5py_needs_no_help(tmp_path):
    sample(PLATE).save(tmp_path / "u.h5")
    assert sorted(os.listdir(tmp_path)) == ["u.h5", "u.xdmf"]
    with h5py.File(tmp_path / "u.h5") as file:
        assert file.attrs["format_version"] == 1
        assert [axis[0].name for axis in file["u"].dims] == ["/x", "/y"]
        assert file["x"][:].tolist() == [0, 1, 2, 3]
        assert file["u"][:].tolist() == [[0, 10, 20], [1, 11, 21], [2, 12, 22], [3, 13, 23]]


@pytest.mark.parametrize(
    ("name", "reason"),
    [("no/u.h5", "does not exist"), (".", "folder"), ("new/", "folder"), ("u" * 300, "too long")],
)
def test_an_unwritable_path_is_found_at_once(tmp_path, name, reason):
    path, team = f"{tmp_path}/{name}", sample(PLATE).team
    with pytest.raises(InputError, match=reason):
        check_writable(path, team)
    with pytest.raises(InputError, match=reason), SolutionWriter(path, PLATE, team):
        pytest.fail("the solve would start here")
    assert os.listdir(tmp_path) == []


def test_only_ordinary_files_are_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe.h5")
    with pytest.raises(InputError, match="not an ordinary file"):
        sample(PLATE).save(tmp_path / "pipe.h5")
    with pytest.raises(InputError, match="not XDMF"):
        sample(PLATE).save(tmp_path / "u.xdmf")
    (tmp_path / "link.h5").symlink_to(tmp_path / "scratch.h5")
    sample(PLATE).save(tmp_path / "link.h5")
    assert (tmp_path / "link.h5").is_symlink()
    assert read(tmp_path / "scratch.h5")([[1, 1]]) == [11]


def test_a_failure_leaves_the_earlier_output(tmp_path):
    (tmp_path / "u.h5").write_text("earlier")
    solution = sample(PLATE)
    with pytest.raises(ValueError, match="one snapshot"):
        with SolutionWriter(tmp_path / "u.h5", PLATE, solution.team) as writer:
            writer.append(solution)
            writer.append(solution)
    with pytest.raises(ValueError, match="nothing was appended"):
        with SolutionWriter(tmp_path / "u.h5", PLATE, solution.team):
            pass
    assert os.listdir(tmp_path) == ["u.h5"]
    assert (tmp_path / "u.h5").read_text() == "earlier"


def test_an_imaginary_part_is_never_dropped(tmp_path):
    timed = problem("1 + 1j*t", [[0, 1], [0, 1]], [2, 2], time={"end": 1, "step": 1})
    with pytest.raises(ValueError, match="complex"):
        with SolutionWriter(tmp_path / "u.h5", timed, sample(timed).team) as writer:
            writer.append(sample(timed, time=0.0))
            writer.append(sample(timed, time=1.0))


KILLED = """
import os
from slabmpi.io.writer import SolutionWriter
from tests.io.sampled import problem, sample
solution = sample(problem(7, [[0, 3], [0, 2]], [3, 2]))
with SolutionWriter("u.h5", solution.problem, solution.team) as writer:
    writer.append(solution)
    os.kill(os.getpid(), 9)
"""


def test_a_killed_run_spoils_nothing_and_the_next_clears_up(tmp_path):
    sample(PLATE).save(tmp_path / "u.h5")
    assert python("-c", KILLED, cwd=tmp_path).returncode == -9
    assert len(list(tmp_path.glob(".u.*.part"))) == 2
    assert read(tmp_path / "u.h5")([[1, 1]]) == [11]
    (tmp_path / ".v.h5.0123abcd.part").touch()
    sample(PLATE).save(tmp_path / "u.h5")
    assert sorted(os.listdir(tmp_path)) == [".v.h5.0123abcd.part", "u.h5", "u.xdmf"]


def test_two_runs_on_one_path_do_not_mix(tmp_path):
    solution = sample(PLATE)
    with pytest.raises(SlabError, match="another run"):
        with SolutionWriter(tmp_path / "u.h5", PLATE, solution.team) as writer:
            sample(problem(7, [[0, 3], [0, 2]], [3, 2])).save(tmp_path / "u.h5")
            writer.append(solution)
    assert read(tmp_path / "u.h5")([[1, 1]]) == [7]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The folder in which four ranks, one of them idle, ran on_ranks.py."""
    folder = tmp_path_factory.mktemp("ranks")
    result = mpirun(4, "-m", "tests.io.on_ranks", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.mark.parametrize("case", ["hps", "fd", "curved"])
def test_ranks_agree_with_one_process_and_write_the_same_file(job, case):
    assert contents(job / f"{case}-spread.h5") == contents(job / f"{case}-whole.h5")
    whole = np.load(job / f"{case}-whole.npy")
    for rank in range(4):
        assert np.load(job / f"{case}-{rank}.npy") == pytest.approx(whole, rel=1e-12, abs=1e-12)


def test_failures_reach_every_rank_and_a_full_disk_loses_nothing(job):
    for rank in range(4):
        assert (job / f"failures-{rank}").read_text().splitlines() == [
            "InputError cannot write 'no/u.h5'",
            "InputError the ranks ask for different points; give every rank all of them",
            "SlabError cannot write 'full/u.h5'",
            "SlabError cannot write 'full/u.h5'",
        ]
    assert sorted(os.listdir(job / "full")) == ["u.h5", "u.xdmf"]
    assert contents(job / "full/u.h5") == contents(job / "fd-whole.h5")
