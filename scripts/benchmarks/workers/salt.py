"""The salt body by finite differences and the PARDISO of MKL. The matrix owes nothing to slabmpi.

The factors are complex symmetric, in single precision. Iterative refinement in double precision
brings all shots to the tolerance together.
"""

from functools import reduce
from math import pi
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator

from benchmarks.workers import Clock, serve
from benchmarks.workers.mkl import Pardiso, load_mkl

LAYER, DECAY, FASTEST_IN_LAYERS = 0.125, 9.0, 1.6
TOLERANCE, MOST_STEPS = 1e-8, 10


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
    factors = Pardiso(library, sparse.triu(matrix, format="csr"))
    clock.lap("factor")
    solutions, residuals, sizes = np.zeros_like(loads), loads, np.linalg.norm(loads, axis=0)
    for _ in range(MOST_STEPS):
        solutions += factors.solve(residuals)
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
