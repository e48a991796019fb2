"""The closed cavity by finite differences, with factors in single precision inside GMRES.

The factors are those of MUMPS with a `block_error`, or else PARDISO's. Without MKL, sine transforms
stand in for them. The matrix owes nothing to slabmpi.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from benchmarks.workers import Clock, mkl, serve
from benchmarks.workers.direct import dissection, flexible_gmres

EXACT_SINES = 12  # along each axis

Inverse = Callable[[np.ndarray], np.ndarray]


def upper_triangle(cells: int, wavenumber: float) -> sparse.csr_array:
    """On the inner vertices, with the diffusion at the edges' midpoints."""
    inner = np.ix_(*[np.arange(1, cells) / cells] * 3)
    diagonal, bands = -(wavenumber**2), []
    for axis in range(3):
        angle = 3 * inner[0] + 2 * inner[1] + inner[2]
        below, above = (
            cells**2 * (1 + 0.5 * np.sin(angle + side * (3 - axis) / cells)) for side in (-0.5, 0.5)
        )
        diagonal = diagonal + below + above
        np.moveaxis(above, axis, 0)[-1] = 0
        bands.append(-above.ravel())
    offsets = [0, *((cells - 1) ** power for power in (2, 1, 0))]
    bands = [band[: band.size - at] for band, at in zip([diagonal.ravel(), *bands], offsets)]
    return sparse.csr_array(sparse.diags(bands, offsets))


def by_sines(upper: Any, cells: int) -> Inverse:
    """Scaled by the root of the diffusion, the operator is nearly a Laplacian plus a potential.
    That is inverted exactly on the longest sines, and on the others with its mean."""
    x, y, z = np.ix_(*[np.arange(1, cells) / cells] * 3)
    scale, count = (1 + 0.5 * np.sin(3 * x + 2 * y + z)) ** -0.5, min(EXACT_SINES, cells - 1)
    flat, waves = scale.ravel(), np.arange(1, cells)
    sums = flat * (upper @ flat + flat @ upper - upper.diagonal() * flat)
    potential = np.pad(sums.reshape(scale.shape)[1:-1, 1:-1, 1:-1], 1, "edge")
    squares = sum(np.ix_(*[(2 * cells * np.sin(np.pi * waves / (2 * cells))) ** 2] * 3))
    sines = np.sin(np.pi * np.outer(waves, waves) / cells) * (2 / cells) ** 0.5
    pairs, low = sines[:, :count, None] * sines[:, None, :count], (slice(count),) * 3
    matrix = np.einsum("xyz,xad,ybe,zcf->abcdef", potential, *[pairs] * 3, optimize=True)
    factors = lu_factor(matrix.reshape(count**3, -1) + np.diag(squares[low].ravel()))
    squares += potential.mean()

    def transform(values: np.ndarray) -> np.ndarray:
        return (sines @ (sines @ values @ sines).reshape(cells - 1, -1)).reshape(scale.shape)

    def solve(load: np.ndarray) -> np.ndarray:
        modes = transform(scale * load.reshape(scale.shape))
        solved = modes / squares
        solved[low].flat = lu_solve(factors, modes[low].ravel())
        return (scale * transform(solved)).ravel()

    return solve


def mumps_library() -> Any:
    """It needs MUMPS's headers: on Debian, the package libmumps-dev."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("mumps.c"), f"{folder}/mumps.so"
        subprocess.run(["cc", "-shared", "-fPIC", source, "-lsmumps", "-o", built], check=True)
        return ctypes.CDLL(built)


def mumps(library: Any, upper: Any, order: np.ndarray, error: float, comm: Any) -> Inverse:
    """Collective. The other ranks then serve the solves of rank 0, until it broadcasts False."""

    def pointer(array: np.ndarray) -> Any:
        return array.ctypes.data_as(ctypes.c_void_p)

    entries = upper.tocoo()
    arrays = [(one + 1).astype("i4") for one in (entries.row, entries.col, order.argsort())]
    arrays.insert(2, entries.data.astype("f4"))
    if library.factorize(len(order), entries.nnz, *map(pointer, arrays), ctypes.c_float(error)) < 0:
        raise RuntimeError("MUMPS failed")

    def solve(load: np.ndarray, held: Any = arrays) -> np.ndarray:
        comm.bcast(True)
        library.solve(pointer(values := load.astype("f4")))
        return values

    while comm.rank and comm.bcast(None):
        library.solve(None)
    return solve


def solve(task: dict[str, Any]) -> dict[str, Any]:
    cells, error = task["cells"], task.get("block_error")
    library = mumps_library() if error else mkl.load_mkl() if task.get("mkl") else None
    clock, leads = Clock(COMM), not COMM or COMM.rank == 0
    size = cells if leads else 3
    upper = upper_triangle(size, task["wavenumber"])
    clock.lap("assemble")
    if error:
        nodes = 1 + np.indices([size - 1] * 3).reshape(3, -1)
        # Diagonal planes separate with fewer nodes, which saves MUMPS two fifths of its time.
        order = dissection(nodes.sum(axis=0) - 2 * nodes + size, 3 * size)
        inverse = mumps(library, upper, order, error, COMM)
    else:
        inverse = mkl.Pardiso(library, upper).solve if library else by_sines(upper, cells)
    samples = np.zeros(0)
    if leads:
        values = flexible_gmres(upper, np.ones(upper.shape[0]), inverse).reshape([cells - 1] * 3)
        samples = values[np.ix_(*[[round(x * cells) - 1 for x in task["samples"]]] * 3)].ravel()
        if COMM:
            COMM.bcast(False)
    clock.lap("factor and solve")
    return clock.stop() | {"samples": samples}


if __name__ == "__main__":
    try:
        from mpi4py.MPI import COMM_WORLD as COMM
    except ImportError:  # MKL's environment has no MPI
        COMM = None
    serve(solve, COMM)
