"""What the direct solvers share: a geometric ordering, and GMRES around single precision."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

TOLERANCE, MOST_STEPS = 1e-8, 100


def dissection(indices: Sequence[np.ndarray], cells: int, stride: int = 1) -> np.ndarray:
    """List the nodes with these indices in the order of elimination. Only every `stride`-th plane
    may be a separator."""
    line = np.arange(cells * stride + 1)
    low, high = np.zeros_like(line), np.full_like(line, cells)
    keys, waiting = np.zeros(len(indices[0]), np.int64), np.ones(len(indices[0]), bool)
    while (wide := high - low > 1).any():
        cut = (low + high) // 2
        above = wide & (line > cut * stride)
        digits = above + 2 * (wide & (line == cut * stride))
        low, high = np.where(above, cut, low), np.where(wide & ~above, cut, high)
        for along in indices:
            keys = 3 * keys + (own := digits[along] * waiting)
            waiting &= own < 2
    return keys.argsort(kind="stable")


def flexible_gmres(
    upper: sparse.csr_array, load: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Solve with the symmetric matrix that has this upper triangle."""
    diagonal, size = upper.diagonal(), np.linalg.norm(load)
    vectors, corrections = [load.astype(upper.dtype) / size], []
    projected = np.zeros((MOST_STEPS + 1, MOST_STEPS), upper.dtype)
    for step in range(MOST_STEPS):
        corrections.append(new := precondition(vectors[-1]).astype(upper.dtype))
        image = upper @ new + new @ upper - diagonal * new
        for row, vector in enumerate(vectors):
            projected[row, step] = np.vdot(vector, image)
            image -= projected[row, step] * vector
        projected[step + 1, step] = np.linalg.norm(image)
        vectors.append(image / projected[step + 1, step])
        basis, triangle = np.linalg.qr(projected[: step + 2, : step + 1], "complete")
        if abs(basis[0, -1]) < TOLERANCE:
            weights = np.linalg.solve(triangle[:-1], basis[0, :-1].conj())
            return size * sum(weight * one for weight, one in zip(weights, corrections))
    raise RuntimeError("GMRES did not converge")
