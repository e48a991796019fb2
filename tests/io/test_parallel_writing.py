"""Every rank writes its share, and the file is that of one process."""

import json
import mmap
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from slabmpi import read
from slabmpi.errors import InputError
from slabmpi.io import collective
from tests.io.in_parallel import CASES
from tests.io.sampled import sample
from tests.io.test_writer import contents
from tests.launch import ROOT, environment, mpiexec, mpirun, python

DEBIAN_H5PY = Path("/usr/lib/python3/dist-packages/h5py")  # scripts/setup --extra test installs it


def with_parallel_hdf5(folder):
    """The variables that give a job an h5py with MPI; skips the test if there is none."""
    if h5py.get_config().mpi:
        return {}
    (shown := folder / "packages").mkdir()
    (shown / "h5py").symlink_to(DEBIAN_H5PY)
    variables = {"PYTHONPATH": f"{ROOT}{os.pathsep}{shown}", "H5PY_ALWAYS_USE_MPI": "1"}
    if python("-c", "import h5py; assert h5py.get_config().mpi", env=variables).returncode:
        pytest.skip("needs an h5py with MPI, such as Debian's python3-h5py-mpi")
    return variables


class Job:
    def __init__(self, route, folders):
        self.route, self.folder = route, folders.mktemp(route)
        variables = with_parallel_hdf5(folders.mktemp("h5py")) if route == "collective" else {}
        variables["SLABMPI_OUTPUT"] = route
        result = mpirun(
            4, "-m", "tests.io.in_parallel", cwd=self.folder, env=variables, timeout=200
        )
        assert result.returncode == 0, result.stderr
        self.notes = [json.loads(self.path(f"notes-{n}", "json").read_text()) for n in range(4)]

    def path(self, name, ending="h5"):
        return self.folder / f"{name}.{ending}"

    def written(self, name):
        """The bytes that each rank wrote by itself."""
        return [sum(size for _, size in notes[name]["writes"]) for notes in self.notes]


@pytest.fixture(scope="module", params=["separate", "collective"])
def job(request, tmp_path_factory):
    return Job(request.param, tmp_path_factory)


def assert_same(first, second):
    np.testing.assert_equal(contents(first), contents(second))


@pytest.mark.parametrize("case", CASES)
def test_the_file_is_that_of_one_process(job, case):
    assert_same(job.path(case), job.path(f"{case}-alone"))
    assert job.path(case).read_bytes() == job.path(f"{case}-alone").read_bytes()
    assert not list(job.folder.glob(".*"))


@pytest.mark.parametrize("case", CASES)
def test_the_time_of_day_is_not_in_the_file(job, case):
    with h5py.File(job.path(case)) as file:
        names = ["/"]
        file.visit(names.append)
        assert [name for name in names if h5py.h5g.get_objinfo(file.id, name.encode()).mtime] == []


def test_the_values_lie_where_they_belong(job):
    x, y, z = np.ogrid[:28, :41, :10]
    for name in ("solid", "tiled"):
        with h5py.File(job.path(name)) as file:
            assert np.allclose(file["u"][:], x + 100 * y + 1j * z)
            assert np.allclose(file["view/0/u_real"][:].T, x + 100 * y)
            assert np.allclose(file["view/0/u_imaginary"][:].T, z)
    with h5py.File(job.path("bent")) as file:
        assert np.allclose(file["physical_x"][:], x + y / 8)
        assert np.allclose(file["view/points"][..., 2].T, z + x / 4)
    assert read(job.path("sources"))([[20, 3]])[:, 0] == pytest.approx(20 + 3 * np.arange(9))
    assert read(job.path("timed"), time=1)([[20, 3]]) == pytest.approx([23])


@pytest.mark.parametrize("case", CASES)
def test_every_rank_writes_its_share(job, case):
    written, size = job.written(case), job.path(case).stat().st_size
    if job.route == "collective":
        assert all(notes[case]["collective"] for notes in job.notes[:3])
        assert sum(written) < size / 4  # the structure
    else:
        assert min(written[1:3]) > size / 10


@pytest.mark.parametrize("case", [*CASES, "unclaimed"])
def test_no_page_has_two_writers(job, case):
    """Or NFS could put one node's stale copy of it over the other's bytes."""
    writers = {}
    for rank, notes in enumerate(job.notes):
        for start, size in notes[case]["writes"]:
            for page in range(start // mmap.PAGESIZE, (start + size - 1) // mmap.PAGESIZE + 1):
                assert writers.setdefault(page, rank) == rank


@pytest.mark.parametrize(
    ("name", "writers"),
    [
        ("half-shared", [0, 2]),
        ("unshared", [0]),
        ("incoherent", [0]),
        ("single", [0]),
        ("unclaimed", [0, 1, 2]),
    ],
)
def test_the_ranks_that_can_write_do_it_for_the_rest(job, name, writers):
    assert np.flatnonzero(job.written(name)).tolist() == writers
    assert not any(notes[name]["collective"] for notes in job.notes)
    assert_same(job.path(name), job.path("solid-alone"))


def test_a_disk_that_one_node_finds_full_at_the_end_loses_nothing(job):
    for notes in job.notes:
        assert "cannot write 'late.h5': No space left" in notes["late"]["error"]
    assert_same(job.path("late"), job.path("solid-alone"))


def test_a_chunk_that_another_rank_wrote_has_a_checksum(job, tmp_path):
    damaged = bytearray(job.path("solid").read_bytes())
    with h5py.File(job.path("solid")) as file:
        damaged[file["u"].id.get_chunk_info_by_coord((20, 0, 0)).byte_offset + 5000] ^= 1
    (tmp_path / "u.h5").write_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "u.h5")([[20, 1, 1]])


def test_parallel_hdf5_is_not_used_on_nfs(tmp_path, monkeypatch):
    device = tmp_path.stat().st_dev
    monkeypatch.setattr(collective, "MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(h5py, "get_config", lambda: type("Config", (), {"mpi": True}))
    for kind, possible in (("lustre", True), ("nfs4", False)):
        own = f"36 35 {os.major(device)}:{os.minor(device)} / /work rw shared:1 - {kind} a:/b rw"
        collective.MOUNTS.write_text(f"25 1 0:999 / /home rw - nfs a:/home rw\n{own}\n")
        assert collective.is_possible(str(tmp_path)) == possible


def test_a_misspelt_route_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("SLABMPI_OUTPUT", "seperate")
    with pytest.raises(InputError, match=r"SLABMPI_OUTPUT.*separate"):
        sample(CASES["solid"]).save(tmp_path / "u.h5")


FILLING = """
import os, slabmpi
from slabmpi.parallel.team import Team
from tests.io.sampled import problem, sample
team = Team()
for value, across in ((7, 3), (8, 255)):
    case = problem(value, [[0, 1]] * 3, [47, across, 127])
    try:
        sample(case, team, cells=range(16 * team.rank, min(16 * team.rank + 16, 47))).save("u.h5")
    except slabmpi.SlabError as error:
        assert "No space left" in str(error) and value == 8
        break
else:
    raise AssertionError("there was room")
assert slabmpi.read("u.h5")([[0.9, 0.5, 0.5]]) == [7]
team.any(False)
assert sorted(os.listdir()) == ["u.h5", "u.xdmf"]
"""


@pytest.mark.slow
@pytest.mark.parametrize("route", ["separate", "collective"])
def test_a_disk_that_really_fills_loses_nothing(tmp_path, route):
    small = 'mount -t tmpfs -o size=16m none "$0" && cd "$0" && exec "$@"'
    (disk := tmp_path / "disk").mkdir()
    private = ["unshare", "--mount", "--map-root-user", "sh", "-c", small, disk]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs to mount a small file system in a namespace of its own")
    variables = with_parallel_hdf5(tmp_path) if route == "collective" else {}
    result = subprocess.run(
        [*private, "timeout", "100", mpiexec(), "-n", "3", "python", "-c", FILLING],
        env=environment(SLABMPI_OUTPUT=route, **variables),
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


LOSING = """
import resource
from slabmpi.io.collective import CollectiveFile
from slabmpi.parallel.team import Team
from tests.io.sampled import problem, sample

def write_badly(*arguments, write=CollectiveFile._write):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, usual[1]))
    write(*arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)

CollectiveFile._write, team = write_badly, Team()
cells = range(12 * team.rank, 12 * (team.rank + 1))
sample(problem(7, [[0, 1]] * 3, [36] * 3), team, cells=cells).save("u.h5")
"""


@pytest.mark.slow
def test_a_collective_write_that_fails_never_passes_for_a_good_one(tmp_path):
    """Open MPI 4.1 reports this one as done."""
    (tmp_path / "u.h5").write_text("earlier")
    result = mpirun(3, "-c", LOSING, cwd=tmp_path, env=with_parallel_hdf5(tmp_path))
    assert result.returncode == 1
    assert "parallel HDF5 cannot write" in result.stderr
    assert (tmp_path / "u.h5").read_text() == "earlier"
