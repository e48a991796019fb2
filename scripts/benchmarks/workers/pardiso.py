"""The salt body by finite differences and the PARDISO of MKL. The matrix owes nothing to slabmpi.

The factors are complex symmetric, in single precision. Iterative refinement in double precision
brings all shots to the tolerance together.
"""

import ctypes
import subprocess
import sys
import tempfile
from functools import reduce
from math import pi
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from benchmarks.workers import Clock, serve

LAYER, DECAY, FASTEST_IN_LAYERS = 0.125, 9.0, 1.6
TOLERANCE, MOST_STEPS = 1e-8, 10
COMPLEX_SYMMETRIC, FACTORIZE, SOLVE = 6, 12, 33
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


class Pardiso:
    def __init__(self, library: Any, matrix: sparse.csr_array) -> None:
        self._upper = sparse.triu(matrix, format="csr").astype(np.complex64)
        self._routine, self._handle = library.pardiso, np.zeros(64, np.int64)
        self._controls = np.zeros(64, np.int32)
        self._controls[list(CONTROLS)] = list(CONTROLS.values())
        self.run(FACTORIZE, np.zeros((matrix.shape[0], 1)))

    def run(self, phase: int, loads: np.ndarray) -> np.ndarray:
        upper, loads = self._upper, np.asfortranarray(loads, np.complex64)
        solutions, (size, columns), status = np.empty_like(loads), loads.shape, np.zeros(1, "i4")
        numbers = [np.array([n], "i4") for n in (1, COMPLEX_SYMMETRIC, phase, size, columns, 0)]
        one, kind, step, rows, count, zero = numbers
        pattern = [np.asarray(array, "i4") for array in (upper.indptr, upper.indices)]
        arrays = [self._handle, one, one, kind, step, rows, upper.data, *pattern, zero, count]
        arrays += [self._controls, zero, loads, solutions, status]
        self._routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        if status[0]:
            raise RuntimeError(f"PARDISO ended phase {phase} with error {status[0]}")
        return solutions


def system(cells: int, omega: float, shots: list[list[float]]) -> tuple[Any, np.ndarray]:
    """On the inner vertices. Without shots, the load is one narrow bump."""
    nodes = np.arange(1, cells) / cells

    def stretch(points: np.ndarray, axis: int) -> np.ndarray:
        depth = np.maximum(points - 1 + LAYER, (LAYER - points) * (axis < 2)).clip(0) / LAYER
        return 1 + 4j * DECAY * FASTEST_IN_LAYERS / (omega * LAYER) * depth**3

    x, y, z = np.ix_(nodes, nodes, nodes)
    salt = (x - 0.5) ** 2 + (y - 0.45) ** 2 + (z - 0.65) ** 2 < 0.04
    speed = np.where(z > 0.3 + 0.1 * np.sin(5 * x + 3 * y), np.where(salt, 3, 1.6), 1)
    volume = stretch(x, 0) * stretch(y, 1) * stretch(z, 2)
    matrix = sparse.diags(-(volume * (omega / speed) ** 2).ravel(), format="csr")
    difference = sparse.diags([cells, -cells], [0, -1], (cells, cells - 1), dtype=float)
    for axis in range(3):
        edges = sparse.diags(1 / stretch((np.arange(cells) + 0.5) / cells, axis))
        lines = [sparse.diags(stretch(nodes, other)) for other in range(3)]
        lines[axis] = difference.T @ edges @ difference
        matrix = matrix + reduce(lambda a, b: sparse.kron(a, b, "csr"), lines)
    loads = [np.exp(-2000 * ((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.15) ** 2))]
    if shots:
        hats = [
            [cells * (1 - cells * abs(s - c)).clip(0) for s, c in zip((x, y, z), p)] for p in shots
        ]
        loads = [a * b * c for a, b, c in hats]
    return matrix, np.stack([(volume * load).ravel() for load in loads], axis=1)


def solve(task: dict[str, Any]) -> dict[str, Any]:
    library, cells = load_mkl(), task["cells"]
    clock = Clock()
    matrix, loads = system(cells, 2 * pi * task["wavelengths"], task["shots"])
    clock.lap("assemble")
    factors = Pardiso(library, matrix)
    clock.lap("factor")
    solutions, residuals, sizes = np.zeros_like(loads), loads, np.linalg.norm(loads, axis=0)
    for _ in range(MOST_STEPS):
        solutions += factors.run(SOLVE, residuals)
        residuals = loads - matrix @ solutions
        if (np.linalg.norm(residuals, axis=0) <= TOLERANCE * sizes).all():
            break
    else:
        return clock.stop() | {"failure": "the refinement did not converge"}
    clock.lap("solve")
    result, last = clock.stop(), np.pad(solutions[:, -1].reshape((cells - 1,) * 3), 1)
    values = RegularGridInterpolator([np.linspace(0, 1, cells + 1)] * 3, last)(task["receivers"])
    return result | {"samples": values.view(float)}


if __name__ == "__main__":
    serve(solve)
