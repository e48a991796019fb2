"""-Δu - k²u = f on the unit square or cube, by Gauss-Lobatto spectral elements and PARDISO.

The elements' insides are eliminated on two threads, in double precision, since one may be near a
resonance of its own.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from benchmarks.workers import Clock, mkl, serve
from benchmarks.workers.direct import dissection, flexible_gmres

BATCH_ENTRIES = 2**18


class Elements:
    """So many along each axis. Numbers count through all nodes, or through an element's own."""

    def __init__(self, dimension: int, count: int, degree: int) -> None:
        self.dimension, self.count, self.degree = dimension, count, degree
        top = legendre.Legendre.basis(degree)
        self._points = points = np.r_[-1, np.sort(top.deriv().roots().real), 1]
        self._to_modes = np.linalg.inv(legendre.legvander(points, degree))
        slopes = legendre.legvander(points, degree - 1) @ legendre.legder(self._to_modes)
        self.shares = 1 / (degree * (degree + 1) * count * top(points) ** 2)
        self._stiffness = (2 * count) ** 2 * slopes.T @ (self.shares[:, None] * slopes)
        self.size = count * degree + 1
        own = degree * np.arange(count)[:, None] + np.arange(degree + 1)
        self.line, self.lengths = np.zeros(self.size), np.zeros(self.size)
        self.line[own] = (np.arange(count)[:, None] + (points + 1) / 2) / count
        np.add.at(self.lengths, own, np.broadcast_to(self.shares, own.shape))
        corners, inside = (self._numbers(one) for one in (own[:, 0], own[0]))
        self.nodes = corners[:, None] + inside

    def _numbers(self, indices: np.ndarray) -> np.ndarray:
        mesh = np.ix_(*[indices] * self.dimension)
        return np.ravel_multi_index(mesh, [self.size] * self.dimension).ravel().astype("i4")

    def planes(self, size: int, step: int) -> np.ndarray:
        """For each node of a grid, on how many of every `step`-th planes it lies."""
        marks = (np.arange(size) % step == 0).astype("i1")
        return reduce(np.add.outer, [marks] * self.dimension).ravel()

    def laplacian(self) -> sparse.csr_array:
        """Of one element."""
        mass, axes = sparse.diags(self.shares), range(self.dimension)
        terms = ([self._stiffness if k == axis else mass for k in axes] for axis in axes)
        return sparse.csr_array(sum(reduce(sparse.kron, term) for term in terms))

    def value(self, values: np.ndarray, point: list[float]) -> complex:
        values = values.reshape([self.size] * self.dimension)
        for x in point:
            element = min(int(x * self.count), self.count - 1)
            basis = legendre.legvander(2 * (x * self.count - element) - 1, self.degree)[0]
            own = values[element * self.degree :][: self.degree + 1]
            values = np.tensordot(basis @ self._to_modes, own, 1)
        return complex(values)


def solve_on(
    mesh: Elements, library: Any, squares: np.ndarray, source: np.ndarray, impedance: complex
) -> np.ndarray:
    """With ∂u/∂n = `impedance` u on the faces, or u = 0 if that is zero."""
    volumes = reduce(np.multiply.outer, [mesh.lengths] * mesh.dimension)
    reaction, load = (-squares * volumes).ravel(), (source * volumes).ravel()
    outer = mesh.planes(mesh.size, mesh.size - 1)
    kept = np.flatnonzero(mesh.planes(mesh.size, mesh.degree) * (bool(impedance) | (outer == 0)))
    unknown = np.full(load.size, len(kept), "i4")  # the others share a row that is cut off
    unknown[kept] = np.arange(len(kept))

    laplacian, planes = mesh.laplacian(), mesh.planes(mesh.degree + 1, mesh.degree)
    inner, faces, edges = (np.flatnonzero(one) for one in (planes == 0, planes == 1, planes > 1))
    square, coupling = (laplacian[rows][:, inner].toarray() for rows in (inner, faces))
    # Of the surface's upper triangle: all between faces, and the few that touch an edge.
    full = np.triu_indices(len(faces))
    few = sparse.triu(laplacian).tocoo()
    touching = (planes[few.row] > 0) & (planes[few.col] > 0)
    touching &= np.isin(few.row, edges) | np.isin(few.col, edges)
    rows, columns = (
        np.r_[faces[full[0]], few.row[touching]],
        np.r_[faces[full[1]], few.col[touching]],
    )
    entries = np.empty((len(mesh.nodes), len(rows)))
    entries[:, len(full[0]) :] = few.data[touching]
    between = laplacian[faces][:, faces].toarray()[full]
    places = np.ravel_multi_index(full, (len(faces),) * 2)
    solved = np.empty((len(mesh.nodes), len(faces) + 1, len(inner)))  # the load's comes last
    passed = np.empty((len(mesh.nodes), len(faces)))

    def eliminate(part: slice) -> None:
        own, rights, size = mesh.nodes[part, inner], solved[part], len(inner)
        matrices = np.repeat(square[None], len(own), 0)
        np.einsum("cii->ci", matrices)[:] += reaction[own]
        rights[:, :-1], rights[:, -1] = coupling, load[own]
        status, pivots = np.zeros(len(own), "i4"), np.empty(own.shape, "i4")
        stack, last = (matrices, size, size**2, pivots, size), (len(own), status)
        library.MKL_Set_Num_Threads_Local(1)
        mkl.call(library.dgetrf_batch_strided, size, size, *stack, *last)
        given = np.array(b"N"), size, len(faces) + 1, *stack, rights, size, rights[0].size
        mkl.call(library.dgetrs_batch_strided, *given, *last)
        products = (rights.reshape(-1, size) @ coupling.T).reshape(len(own), -1)
        entries[part, : len(places)] = between - products[:, places]
        passed[part] = products[:, -len(faces) :]

    step = max(1, BATCH_ENTRIES // square.size)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(eliminate, (slice(k, k + step) for k in range(0, len(solved), step))))

    numbers, count = unknown[mesh.nodes], len(kept)
    where = tuple(numbers.take(one, axis=1).ravel() for one in (rows, columns))
    upper = sparse.csr_array((entries.ravel(), where), (count + 1, count + 1))
    entries = where = None  # type: ignore[assignment]
    upper.resize(count, count)
    diagonal = reaction[kept]
    if impedance:
        diagonal = diagonal - impedance * (outer * volumes.ravel())[kept] / mesh.shares[0]
    upper = upper.astype(diagonal.dtype, copy=False)
    upper.data[upper.indptr[:-1]] += diagonal
    right = load[kept] - np.bincount(numbers[:, faces].ravel(), passed.ravel(), count + 1)[:count]
    order = dissection(np.unravel_index(kept, volumes.shape), mesh.count, mesh.degree)
    values = np.append(flexible_gmres(upper, right, mkl.Pardiso(library, upper, order).solve), 0)

    weights = np.c_[-values[numbers[:, faces]], np.ones(len(solved))]
    parts = weights[..., None].view(float).swapaxes(1, 2) @ solved  # real and imaginary
    values = values[unknown]
    values[mesh.nodes[:, inner]] = parts[:, 0] + 1j * parts[:, 1] if impedance else parts[:, 0]
    return values


def waveguide(mesh: Elements, library: Any, kappa: float) -> np.ndarray:
    """It is solved for u - 1, which vanishes on the faces."""
    bumps = np.exp(-2500 * np.subtract.outer(mesh.line, 0.12 + 0.04 * np.arange(20)) ** 2)
    i, j = np.indices((20, 20))
    channel = (np.maximum(i, j) // 2 == 5).astype(float)
    squares = kappa**2 * (1 - 0.930655 * bumps @ (1 - channel) @ bumps.T)
    return 1 + solve_on(mesh, library, squares, squares, 0)


def scattering(mesh: Elements, library: Any, kappa: float) -> np.ndarray:
    def bump(rate: float, centre: list[float]) -> np.ndarray:
        return reduce(np.multiply.outer, [np.exp(-rate * (mesh.line - x) ** 2) for x in centre])

    squares = kappa**2 * (1 - 0.5 * bump(30, [0.5] * 3))
    return solve_on(mesh, library, squares, bump(200, [0.3, 0.4, 0.5]), 1j * kappa)


def solve(task: dict[str, Any]) -> dict[str, Any]:
    library, probes = mkl.load_mkl(), task["probes"]
    library.MKL_Set_Num_Threads(2)  # NumPy's own BLAS keeps to the calling thread
    clock = Clock()
    mesh = Elements(len(probes[0]), *task["grid"])
    values = (waveguide if mesh.dimension == 2 else scattering)(mesh, library, task["kappa"])
    samples = np.array([mesh.value(values, point) for point in probes])
    return clock.stop() | {"samples": samples.view(float)}


if __name__ == "__main__":
    serve(solve)
