"""What all tests share."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Test problems are small: BLAS threads would only compete with the ranks for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def pytest_configure(config):
    """Keep the workers of pytest-xdist, and the jobs that they start, out of each other's way."""
    if not (worker := getattr(config, "workerinput", None)):
        return
    # A waiting rank spins. On cores of its own, a job spins only against itself.
    if CORES:
        number = int(worker["workerid"].removeprefix("gw"))
        shares = min(worker["workercount"], len(CORES))
        os.sched_setaffinity(0, CORES[number % shares :: shares])
    # Open MPI's jobs share a folder in TMPDIR, which one may remove while another starts.
    os.environ["TMPDIR"] = folder = tempfile.mkdtemp(prefix="worker-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Turn `slow_except(ID...)` into `slow` on a test's other cases."""
    made = yield
    cases = made if isinstance(made, list) else []
    if cases and (marker := cases[0].get_closest_marker("slow_except")):
        if unknown := set(marker.args) - {case.callspec.id for case in cases}:
            pytest.fail(f"{cases[0].originalname} has no case {unknown}", pytrace=False)
        for case in cases:
            if case.callspec.id not in marker.args:
                case.add_marker(pytest.mark.slow)
    return made


def pytest_collection_modifyitems(items):
    """Give the slow tests time for several ranks on one core."""
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(900))


@pytest.fixture(scope="module")
def all_cores():
    """Every core and not only this worker's, for threads and ranks that must run at once."""
    if not CORES:
        yield
        return
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    yield
    os.sched_setaffinity(0, own)


NARROWER = [pytest.param(size, marks=pytest.mark.slow, id=f"{size}-bytes") for size in (16, 32)]


@pytest.fixture(scope="module", params=["compiled", "numpy", *NARROWER])
def twins(request):
    """Run each test with the compiled kernels, with those for lesser processors, and with their
    twins in NumPy."""
    from slabmpi import kernels

    if request.param != "numpy" and not kernels.are_built():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the kernels are not compiled")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(kernels, "LETTERS", {})
        elif request.param != "compiled":
            if request.param >= kernels.vector_bytes():
                pytest.skip("this processor has no wider vectors")
            patch.setattr(kernels, "vector_bytes", lambda: request.param)
        kernels.kernels_for.cache_clear()
        yield request.param
    kernels.kernels_for.cache_clear()


@pytest.fixture
def mpirun():
    """`tests.launch.mpirun`, for tests that prefer a fixture to an import."""
    from tests.launch import mpirun

    return mpirun
