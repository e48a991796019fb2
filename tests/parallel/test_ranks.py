"""Real mpiexec jobs: any number of ranks gives the same answer."""

import json

import numpy as np
import pytest

import slabmpi
from tests.launch import ROOT, mpirun, python
from tests.problems import Wave

pytestmark = pytest.mark.usefixtures("all_cores")

CASES = {
    "hbs in 3D": Wave(3, reaction=-20.0).sections([16, 22, 20], 2, 8, tolerance=1e-10),
    "complex ring": Wave(2, True, reaction=-40 + 3j, periodic=(0,)).sections([7, 12], 9, 7),
    "even ring, direct": Wave(2, periodic=(0,)).sections([12, 9], 2, 6, method="direct"),
    "ring of two": Wave(2, periodic=(0,)).sections([4, 3], 7, 2, operator="dense"),
    "dropped": Wave(2).sections([18, 90], 2, 9, {"xmax": "robin"}, factors="drop"),
    "the paper's": Wave(2).sections([18, 9], 2, 6, operator="matrix-free", coarse="none"),
    "bicgstab": Wave(2).sections([6, 9], 7, 6, {"xmin": "neumann"}, method="bicgstab"),
    "one slab": Wave(2).sections([6, 9], 2, 1),
}


def answers():
    found = {}
    for name, sections in CASES.items():
        problem = slabmpi.Problem(**sections)
        low, high = np.transpose(problem.domain.bounds)
        points = np.random.default_rng(0).uniform(low, high, (40, problem.dimension))
        with slabmpi.Solver(problem) as solver:
            solution = solver.solve()
        values = solution(points)
        found[name] = solution.report | {"values": [*values.real, *values.imag]}
    return found if solution.team.rank == 0 else None


def run(launch, preamble=""):
    script = f"{preamble}import json; from tests.parallel.test_ranks import answers\n"
    result = launch(
        "-c", script + "if found := answers(): print(json.dumps(found))", cwd=ROOT, timeout=200
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def alone():
    return run(lambda *arguments, **options: mpirun(1, *arguments, **options))


def assert_same_answers(found, expected):
    for name, report in found.items():
        tolerance = CASES[name]["solver"]["tolerance"]
        assert report["residual"] <= tolerance
        np.testing.assert_allclose(report["values"], expected[name]["values"], atol=100 * tolerance)
        assert report["error"] == pytest.approx(expected[name]["error"], abs=100 * tolerance)


@pytest.mark.slow_except("3")
@pytest.mark.parametrize("ranks", [2, 3, 5, 16])
def test_the_number_of_ranks_does_not_matter(ranks, alone):
    found = run(lambda *arguments, **options: mpirun(ranks, *arguments, **options))
    assert_same_answers(found, alone)
    for name, report in found.items():
        assert (report["engine"], report["ranks"]) == ("petsc", ranks)
        assert abs(report["iterations"] - alone[name]["iterations"]) <= 1
        assert report["messages_per_product"] <= 2
    assert found["hbs in 3D"]["resolved"]["operator"] == "hbs"
    assert ("9 of the 16 ranks are idle" in " ".join(found["hbs in 3D"]["warnings"])) == (
        ranks == 16
    )


def test_scipy_stands_in_without_mpi_or_petsc(alone):
    found = run(python, "import sys; sys.modules['mpi4py'] = sys.modules['petsc4py'] = None\n")
    assert_same_answers(found, alone)
    assert {report["engine"] for report in found.values()} == {"scipy"}
    assert found["the paper's"]["iterations"] == alone["the paper's"]["iterations"]


@pytest.mark.slow
def test_solvers_on_disjoint_communicators():
    script = """
from mpi4py import MPI
import slabmpi
from tests.problems import Wave

colour = min(MPI.COMM_WORLD.rank // 2, 2)
comm = MPI.COMM_WORLD.Split(colour)
if colour < 2:  # the last rank never touches slabmpi
    problem = slabmpi.Problem(**Wave(2, reaction=5.0 * colour).sections([4 + colour, 3], 12, 4))
    for _ in range(1 + 2 * colour):
        with slabmpi.Solver(problem, comm) as solver:
            report = solver.solve().report
        assert report["ranks"] == 2 and report["error"]["max"] < 1e-10
"""
    result = mpirun(5, "-c", script, cwd=ROOT)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("variables", "threads"),
    [({"OPENBLAS_NUM_THREADS": ""}, 1), ({"OPENBLAS_NUM_THREADS": "2"}, 2)],
)
def test_threads_are_a_ranks_share_unless_the_user_chose(variables, threads):
    script = """
import os
cores = sorted(os.sched_getaffinity(0))[:2]
os.sched_setaffinity(0, cores)
from slabmpi.linalg.threads import blas_threads
from tests.problems import Wave, solve
report = solve(**Wave(2).sections([8, 8], 2, 4)).report
os.write(1, f"{report['resolved']['threads']} {blas_threads()} {len(cores)} ".encode())
"""
    result = mpirun(2, "-c", script, cwd=ROOT, env=variables)
    during, after, cores = map(int, result.stdout.split()[:3])
    assert (during, after) == (min(threads, cores), cores)


def test_petsc_options_pass_through_and_unused_ones_are_named(tmp_path):
    options = ["-ksp_type", "bcgs", "-ksp_view", "-log_view", "-ksp_rtoll", "1e-3"]
    result = mpirun(
        2, "-m", "slabmpi", "solve", "poisson", "--set", "discretization.cells=[16,8,8]", *options
    )
    assert result.returncode == 0, result.stderr
    assert "type: bcgs" in result.stdout
    assert all(f" {phase}:" in result.stdout for phase in ("factor", "sample", "solve"))
    assert [line for line in result.stderr.splitlines() if "nothing used" in line] == [
        "warning: nothing used the PETSc option -ksp_rtoll; check its spelling"
    ]


@pytest.mark.parametrize(
    ("options", "status"), [(["-ksp_type", "nonsense"], 2), (["-ksp_max_it", "1"], 3)]
)
def test_petsc_options_that_cannot_work(options, status):
    result = mpirun(
        2, "-m", "slabmpi", "solve", "poisson", "--set", "discretization.cells=[16,8,8]", *options
    )
    assert result.returncode == status
    assert result.stderr.count("error: ") == 1
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("before", "variables", "level"),
    [
        ("", {}, "SERIALIZED"),
        ("import mpi4py; mpi4py.rc.thread_level = 'multiple'", {}, "MULTIPLE"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "funneled"}, "FUNNELED"),
    ],
)
def test_mpi_starts_with_the_threads_that_we_need_unless_the_user_chose(before, variables, level):
    script = f"""{before}
from slabmpi.parallel import runtime
MPI = runtime.mpi()
assert MPI.Query_thread() == MPI.THREAD_{level}, MPI.Query_thread()
"""
    result = mpirun(1, "-c", script, env=variables)
    assert result.returncode == 0, result.stderr
