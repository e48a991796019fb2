"""The templates under a real SLURM, on nodes that have only TCP between them."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import slabmpi
from tests.cluster import SCRIPT, running

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("all_cores")]

# u = (1 + t)(x² + y²) + a x, which the cells and the steps both hold exactly.
PROBLEM = """
[parameters]
a = 1
[domain]
bounds = [[0, 2], [0, 1]]
[equation]
source = { python = "model.py:source" }
[boundary]
default = { dirichlet = "(1 + t)*(x**2 + y**2) + a*x" }
[discretization]
cells = [8, 2]
order = 6
slabs = 8
[solver]
tolerance = 1e-11
[time]
initial = "x**2 + y**2 + a*x"
end = 1
step = 0.1
write_every = 4
"""
# Once a job's first run has saved step 4, each rank waits for a signal or for `hold` to go.
MODEL = """
import functools, glob, os, pathlib, select, signal, socket, sys

@functools.cache
def hold():
    heard, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno())
    pathlib.Path(f"held-{os.environ['SLURM_JOB_ID']}-{os.environ['SLURM_PROCID']}").touch()
    while os.path.exists("hold") and not select.select([heard], [], [], 0.2)[0]:
        pass
    signal.set_wakeup_fd(-1)

def source(x, y, t):
    folder = sys.argv[len(sys.argv) - sys.argv[::-1].index("--checkpoint")]
    if t > 0.55 and glob.glob(f"{folder}/steps-*/4") and "SLURM_RESTART_COUNT" not in os.environ:
        hold()
    return x**2 + y**2 - 4 * (1 + t)
"""
SOLVE = ["solve.sbatch", "heat.toml", "--output", "u.h5", "--report", "r.json"]
EARLIER = "an earlier result"


def prepare(folder):
    folder.mkdir(exist_ok=True)
    (folder / "heat.toml").write_text(PROBLEM)
    (folder / "model.py").write_text(MODEL)
    (folder / "u.h5").write_text(EARLIER)
    (folder / "hold").touch()
    return folder


@pytest.fixture
def folder(tmp_path):
    return prepare(tmp_path)


def wait_until_held(cluster, job, folder, ranks):
    def held():
        assert not cluster.has_ended(job)
        return len(list(folder.glob("held-*"))) == ranks

    cluster.wait_until(held)


def check_solution(path, a=1):
    x, y = np.random.default_rng(0).uniform([0, 0], [2, 1], (50, 2)).T
    values = np.ravel(slabmpi.read(path)(np.column_stack([x, y])))
    np.testing.assert_allclose(values, 2 * (x**2 + y**2) + a * x, atol=1e-8)
    assert not list(path.parent.glob(".*"))  # no part of a file, and no note of a status


def log_of(folder, job):
    return (folder / f"slabmpi-{job}.log").read_text()


def check_resumed(folder, job):
    assert "resuming after step" in log_of(folder, job)
    check_solution(folder / "u.h5")


def test_the_nodes_are_separate_hosts_and_leave_nothing_behind(folder):
    look = (
        """echo "$(hostname) $(stat -c %d /tmp /dev/shm | xargs) $(readlink /proc/self/ns/net)" """
    )
    with running(folder, 3) as cluster:
        rows = [line.split() for line in cluster.run("srun", "-N3", "sh", "-c", look).splitlines()]
        routes = cluster.shell("ip route; srun ip route").splitlines()
        made = cluster.shell('echo "$LOCAL_SLURM" "$LOCAL_SLURM_CGROUP"').split()
        assert all(map(os.path.isdir, made))
        cluster.run("sbatch", "--nodes=3", "--wrap", "srun sh -c 'touch started; sleep 600'")
        cluster.wait_until((folder / "started").exists)
    assert [len(set(column)) for column in zip(*rows)] == [3, 3, 3, 3]
    assert len(routes) == 2 and all("scope link" in route for route in routes)
    assert not any(map(os.path.exists, made))
    inside = [path for path in Path("/proc").glob("[0-9]*/cwd") if _leads_to(path, folder)]
    assert inside == []


def _leads_to(link, folder):
    try:
        return link.samefile(folder)
    except OSError:
        return False


def test_the_barriers_of_slurm_hold_between_nodes(folder):
    # MPI_Init relies on the same kind of barrier as MPI_Finalize, but cannot be made late.
    program = """
import os, time
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    time.sleep(2)
    open("late", "w").close()
MPI.Finalize()
print(os.path.exists("late"))
"""
    with running(folder, 3) as cluster:
        assert cluster.run("srun", "-N3", sys.executable, "-c", program).split() == ["True"] * 3


def test_a_solve_asked_for_by_nodes_with_nothing_exported(folder):
    (folder / "hold").unlink()
    with open(folder / "model.py", "a") as model:  # site.sh sets this, as it would load a module
        model.write('open(f"on-{socket.gethostname()}", "a").write(os.environ["SLABMPI_IMAGE"])')
    with running(folder, 3) as cluster:
        options = "--nodes=3 --ntasks-per-node=2 --export=NONE"
        job = cluster.submit(options, *SOLVE)
        assert cluster.wait_for_end(job)["JobState"] == "COMPLETED"
        assert json.loads((folder / "r.json").read_text())["ranks"] == 6
        assert sorted(path.name[3:] for path in folder.glob("on-*")) == ["node1", "node2", "node3"]
        check_solution(folder / "u.h5")

        job = cluster.submit("--nodes=3", *SOLVE, "--set", "domain.no_such_key=1")
        assert cluster.wait_for_end(job)["ExitCode"] == "2:0"


def test_the_tasks_of_an_array_stop_and_resume_each_for_itself(folder):
    (folder / "cases").write_text("".join(f"--set 'parameters.a = {a}'\n" for a in (10, 20, 30)))
    with running(folder, 3) as cluster:
        sweep = ["array.sbatch", "cases", "heat.toml", "--output", "u-%a.h5"]
        job = cluster.submit("--array=1-3 --nodes=2 --ntasks=2", *sweep)
        first, second, last = (f"{job}_{task}" for task in (1, 2, 3))
        wait_until_held(cluster, last, folder, 6)
        assert cluster.show(last)["JobId"] == job
        cluster.run("scancel", first)
        cluster.run("scancel", "--signal=USR1", last)
        cluster.wait_until(lambda: cluster.show(last)["Restarts"] == "1" or cluster.has_ended(last))
        cluster.wait_for_end(first)
        (folder / "hold").unlink()
        ends = [cluster.wait_for_end(task) for task in (first, second, last)]
        assert [(end["JobState"], end["Restarts"]) for end in ends] == [
            ("CANCELLED", "0"),
            ("COMPLETED", "0"),
            ("COMPLETED", "1"),
        ]
        assert "stopped: " in log_of(folder, first)
        assert "resuming after step" in log_of(folder, last)
        check_solution(folder / "u-2.h5", a=20)
        check_solution(folder / "u-3.h5", a=30)


def test_a_scaling_sweep_spreads_over_the_nodes(folder):
    with running(folder, 3) as cluster:
        options = "--nodes=3 --ntasks-per-node=2 --export=ALL,SLABMPI_SCALING_SIZE=8"
        job = cluster.submit(options, "weak-scaling.sbatch", "growing", "study")
        assert cluster.wait_for_end(job)["JobState"] == "COMPLETED"
        steps = [
            cluster.shell(f'grep -l "StepId={job}.{n} " "$LOCAL_SLURM"/node?.log') for n in range(4)
        ]
        assert [len(nodes.split()) for nodes in steps] == [1, 1, 2, 3]
        for ranks in (1, 2, 4, 6):
            report = json.loads((folder / "study" / f"ranks-{ranks}.json").read_text())
            assert (report["ranks"], report["converged"]) == (ranks, True)
        assert len((folder / "study" / "scaling.csv").read_text().splitlines()) == 5


# For each trouble: the nodes of its job, and more options for sbatch.
TROUBLES = {
    "warned": ("node[1-3]", ""),
    "killed": ("node[4-6]", ""),
    "cut": ("node[7-9]", "--no-requeue"),
    "parted": ("node[10-11]", ""),
}


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Four jobs that meet their troubles at once, since SLURM takes a minute to deal with each."""
    top = tmp_path_factory.mktemp("troubles")
    with running(top, 12) as cluster:
        jobs = {}
        for name, (nodes, options) in TROUBLES.items():
            cluster.run("scontrol", "create", f"PartitionName={name}", f"Nodes={nodes}")
            size = f"--nodes={2 if name == 'parted' else 3} --ntasks-per-node=1"
            where = f"--partition={name} --chdir={prepare(top / name).name}"
            jobs[name] = cluster.submit(f"{size} {where} {options}", *SOLVE)
        for name, job in jobs.items():
            wait_until_held(cluster, job, top / name, 2 if name == "parted" else 3)
        assert cluster.show(jobs["killed"])["BatchHost"] == "node4"  # with srun and rank 0
        cluster.run(SCRIPT, "--kill", "node4")
        cluster.run("scontrol", "update", "PartitionName=killed", "Nodes=node[4-6,12]")
        cluster.run(SCRIPT, "--cut", "node9")
        cluster.run(SCRIPT, "--cut", "node10", "node11")
        assert (top / "killed" / "u.h5").read_text() == EARLIER
        for name in ("killed", "cut", "parted"):
            (top / name / "hold").unlink()
        cluster.run("scontrol", "update", f"JobId={jobs['parted']}", "EndTime=now+5")
        cluster.run("scontrol", "update", f"JobId={jobs['warned']}", "TimeLimit=5")
        cluster.wait_until(lambda: "stopped: " in log_of(top / "warned", jobs["warned"]))
        cluster.run("scontrol", "update", f"JobId={jobs['warned']}", "TimeLimit=60")
        yield cluster, jobs


def test_a_job_that_nears_its_time_limit_is_requeued_and_resumes(troubled):
    cluster, jobs = troubled
    with cluster.showing_logs():
        assert cluster.wait_for_end(jobs["warned"])["JobState"] == "COMPLETED"
        check_resumed(cluster.folder / "warned", jobs["warned"])


def test_after_a_node_dies_the_job_resumes_on_a_spare_one(troubled):
    cluster, jobs = troubled
    with cluster.showing_logs():
        end = cluster.wait_for_end(jobs["killed"])
        assert (end["JobState"], end["NodeList"]) == ("COMPLETED", "node[5-6,12]")
        check_resumed(cluster.folder / "killed", jobs["killed"])


@pytest.mark.parametrize(
    ("name", "state", "left"),
    [
        ("cut", "NODE_FAIL", "--nodes=2 --ntasks=4"),
        ("parted", "TIMEOUT", "--nodes=1 --ntasks=3"),  # SLURM still reaches both, and MPI waits
    ],
    ids=["to one node", "between two"],
)
def test_after_a_link_is_cut_the_job_ends_and_another_resumes(troubled, name, state, left):
    cluster, jobs = troubled
    folder, kept = cluster.folder / name, f"checkpoint-{jobs[name]}"
    with cluster.showing_logs():
        assert cluster.wait_for_end(jobs[name])["JobState"] == state
        assert (folder / "u.h5").read_text() == EARLIER

        where = f"--partition={name} --chdir={name}"
        again = cluster.submit(f"{left} {where}", *SOLVE, "--checkpoint", kept)
        assert cluster.wait_for_end(again)["JobState"] == "COMPLETED"
        check_resumed(folder, again)
