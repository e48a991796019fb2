"""MKL's PARDISO for a real or complex symmetric matrix, in single precision."""

import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

KINDS = {"f": (-2, np.float32), "c": (6, np.complex64)}
FACTORIZE, SOLVE, OWN_ORDER = 12, 33, 4
# Of iparm, from 0: no defaults, threaded METIS, pivots perturbed below 1e-8, the two-level
# factorization, single precision, and indices from 0. Pivots of order one are the fastest.
CONTROLS = {0: 1, 1: 3, 9: 8, 23: 1, 27: 1, 34: 1}


def load_mkl() -> Any:
    """On AMD's processors MKL runs at full speed only if it takes them for Intel's."""
    if "AuthenticAMD" in Path("/proc/cpuinfo").read_text():
        with tempfile.TemporaryDirectory() as folder:
            source = b"int mkl_serv_intel_cpu_true(void) { return 1; }"
            command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", f"{folder}/vendor.so"]
            subprocess.run(command, input=source, check=True)
            ctypes.CDLL(f"{folder}/vendor.so", ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(str(Path(sys.prefix, "lib", "libmkl_rt.so.2")))


def call(routine: Any, *arguments: Any) -> None:
    """By reference, as Fortran takes them; integers have 32 bits."""
    arrays = [one if isinstance(one, np.ndarray) else np.array(one, "i4") for one in arguments]
    routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))


class Pardiso:
    """`order` lists the unknowns as they are to be eliminated; by default METIS chooses."""

    def __init__(self, library: Any, upper: sparse.csr_array, order: Any = None) -> None:
        self._kind, dtype = KINDS[upper.dtype.kind]
        self._values, self._size = upper.data.astype(dtype), upper.shape[0]
        self._pattern = [np.asarray(array, "i4") for array in (upper.indptr, upper.indices)]
        self._routine, self._handle = library.pardiso, np.zeros(64, np.int64)
        self._controls = np.zeros(64, np.int32)
        self._controls[list(CONTROLS)] = list(CONTROLS.values())
        self._controls[OWN_ORDER] = order is not None
        self._order = np.asarray([0] if order is None else order, "i4")
        self.solve(np.zeros(self._size), FACTORIZE)

    def solve(self, loads: np.ndarray, phase: int = SOLVE) -> np.ndarray:
        loads = np.asfortranarray(loads, self._values.dtype)
        solutions, status = np.empty_like(loads), np.zeros(1, "i4")
        matrix = self._kind, phase, self._size, self._values, *self._pattern, self._order
        rest = loads.size // self._size, self._controls, 0, loads, solutions, status
        call(self._routine, self._handle, 1, 1, *matrix, *rest)
        if status[0]:
            raise RuntimeError(f"PARDISO ended phase {phase} with error {status[0]}")
        return solutions
