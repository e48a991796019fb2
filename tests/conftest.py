"""What all tests share."""

import os
import sys
from pathlib import Path

import pytest

# Test problems are small: BLAS threads would only compete with the ranks for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))


@pytest.fixture
def mpirun():
    """`tests.launch.mpirun`, for tests that prefer a fixture to an import."""
    from tests.launch import mpirun

    return mpirun
