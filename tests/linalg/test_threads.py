"""Threads on whole slabs and cells."""

import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import slabmpi
from slabmpi.interface.factors import LocalFactors
from slabmpi.linalg import threads
from slabmpi.linalg.threads import blas, blas_threads, in_threads
from slabmpi.planning import plan
from tests.launch import mpirun
from tests.problems import Wave, error, grid, mixed, solve, unit_box

pytestmark = pytest.mark.usefixtures("all_cores")


@pytest.fixture
def three_in_blas():
    with blas().limit(limits=3):
        yield


@pytest.fixture
def three(monkeypatch):
    """Threads that take even the smallest slabs. Gives the names of those that factorized."""
    limits, factorize, names = plan.__globals__["LIMITS"], LocalFactors.factorize, set()

    def noted(*arguments):
        names.add(threading.current_thread().name)
        return factorize(*arguments)

    monkeypatch.setitem(plan.__globals__, "LIMITS", limits._replace(threads_from_entries=0))
    monkeypatch.setattr(LocalFactors, "factorize", noted)
    monkeypatch.setattr(threads, "SHARED_ENTRIES", 1)
    # BLAS itself keeps one: its threads spin, which takes minutes on fewer free cores than three.
    monkeypatch.setattr(threads, "blas_threads", lambda: 1 if threads.is_worker() else 3)
    return names


def test_workers_run_at_once_and_have_no_threads_of_their_own(three_in_blas):
    meeting = threading.Barrier(3, timeout=20)
    found = in_threads(lambda item: (item, meeting.wait() < 3, blas_threads()), range(6))
    assert list(found) == [(item, True, 1) for item in range(6)]
    assert blas_threads() == 3


def test_a_lone_item_keeps_the_threads_of_blas(three_in_blas):
    assert list(in_threads(lambda _: (threads.is_worker(), blas_threads()), [0])) == [(False, 3)]


def test_threads_are_taken_from_blas_and_lent_back(three_in_blas):
    with pytest.raises(ZeroDivisionError), threads.own_threads():
        assert (blas_threads(), threads.rank_threads()) == (1, 3)
        with threads.threads_for_blas():
            assert list(in_threads(lambda _: blas_threads(), range(3))) == [1, 1, 1]
            assert (blas_threads(), threads.rank_threads()) == (3, 3)
        assert (blas_threads(), threads.rank_threads()) == (1, 3)
        with threads.threads_for_blas():
            raise ZeroDivisionError
    assert (blas_threads(), threads.rank_threads()) == (3, 3)


def test_a_failure_ends_the_workers(three_in_blas):
    begun, ended = [], []

    def work(item):
        begun.append(item)
        time.sleep(0.02 * min(item, 3))
        ended.append(item)
        return 1 / item

    with pytest.raises(ZeroDivisionError), closing(in_threads(work, range(500))) as found:
        list(found)
    assert sorted(begun) == sorted(ended) and len(begun) < 500
    assert blas_threads() == 3


def test_workers_treat_overflow_as_their_caller_does(three_in_blas):
    for way in "ignore", "raise":
        with np.errstate(over=way):
            assert list(in_threads(lambda _: np.geterr()["over"], range(5))) == [way] * 5


def test_a_forked_process_has_workers_of_its_own():
    script = """if True:
        import os, signal
        from slabmpi.linalg import threads
        threads.blas_threads = lambda: 2
        total = lambda: sum(threads.in_threads(abs, range(-9, 0)))
        total()
        if not os.fork():
            signal.alarm(20)
            os._exit(total())
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert run.stdout.split() == ["45"], run.stderr


@pytest.mark.parametrize(
    ("count", "entries", "parts"), [(0, 9, 1), (2, 1e9, 2), (7, 1e9, 3), (9, 9, 1)]
)
def test_shares_hold_each_item_once(three_in_blas, count, entries, parts):
    found = [range(count)[share] for share in threads.shares(count, int(entries))]
    assert len(found) == parts and [item for one in found for item in one] == list(range(count))


@pytest.mark.slow_except(
    "solver0-mixed-periodic0",
    "solver1-hps-periodic1",
    "solver2-hps-periodic0",
    "solver3-mixed-periodic1",
)
@pytest.mark.parametrize("periodic", [(), (0,)])
@pytest.mark.parametrize("method", ["mixed", "hps"])
@pytest.mark.parametrize(
    "solver", [{}, {"operator": "matrix-free"}, {"method": "direct"}, {"closure": "absorbing"}]
)
def test_against_a_closed_form(three, periodic, method, solver):
    wave = Wave(2, tensor=True, reaction=-150 - 40j, periodic=periodic)
    sections = wave.sections([7, 20], tolerance=1e-10, **solver)
    solution = solve(**sections | {"discretization": grid([7, 20], 13, 7, method)})
    assert error(solution) < 1e-8
    assert len(three - {"MainThread"}) > 1
    seconds = solution.report["seconds"]
    assert 0 < seconds["factor"] < sum(seconds.values()) - seconds["total"] <= seconds["total"]


def test_a_resonant_slab_is_repaired(three):
    k = np.pi * np.hypot(4, 1)  # of a double slab
    exact, sections = f"cos({k}*x + 1)", {"domain": {"bounds": [[0, 7 / 8], [0, 1]]}}
    sections |= {"equation": {"wavenumber": k, "exact": exact}}
    sections |= {"boundary": {"default": {"dirichlet": exact}}}
    solution = solve(**sections, discretization=mixed([14, 4], 12, 7))
    assert solution.report["repairs"]
    assert error(solution) < 1e-7


def test_a_checkpoint_is_written_and_read(three, tmp_path):
    problem = slabmpi.Problem(
        domain=unit_box(2), equation={"source": 1}, discretization=mixed([8, 8], 10, 8)
    )
    for resumed in (False, True):
        with slabmpi.Solver(problem, checkpoint=tmp_path) as solver:
            solution = solver.solve()
        assert solution([[0.5, 0.5]]) == pytest.approx(0.0736713532815138, 1e-7)
        assert (solution.report["seconds"]["sample"] == 0) == resumed


def test_tight_memory_allows_fewer_slabs_at_once():
    problem = slabmpi.Problem(domain=unit_box(3), discretization=grid([64] * 3, 2, 16))
    roomy = plan(problem, 1, 2**40)
    assert roomy.strategy.at_once == 15
    assert plan(problem, 1, roomy.bytes / 0.8 + 1).strategy.at_once == 1


def test_two_threads_on_each_of_two_ranks():
    script = """
import slabmpi
problem = slabmpi.Problem(domain={"bounds": [[0, 1]] * 3}, equation={"source": 1},
                          discretization={"cells": [5, 5, 5], "order": 8})
solver = slabmpi.Solver(problem)
assert solver._inverse.plan.strategy.at_once > 1
assert abs(solver.solve()([[0.5] * 3])[0] / 0.05621282982944 - 1) < 1e-6
"""
    result = mpirun(2, "-m", "mpi4py", "-c", script, env={"OPENBLAS_NUM_THREADS": "2"})
    assert result.returncode == 0, result.stderr
