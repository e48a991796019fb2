"""jaxhps on the waveguide. It runs in its own environment, without slabmpi."""

from typing import Any

import jax.numpy as jnp
import jaxhps
import numpy as np

from benchmarks.workers import Clock, serve

WARM_CALLS = 3  # of each of its two ways to solve


def crystal(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """b: a 20 x 20 lattice of bumps, less those of the L-shaped channel."""
    centres = 0.12 + 0.04 * np.arange(20)
    present = np.ones((20, 20))
    present[10:12, :12] = present[:12, 10:12] = 0
    (xs, i), (ys, j) = (np.unique(along, return_inverse=True) for along in (x, y))
    bumps_x, bumps_y = (np.exp(-2500 * (along[:, None] - centres) ** 2) for along in (xs, ys))
    return 0.930655 * (bumps_x @ present @ bumps_y.T)[i, j].reshape(x.shape)


def once(task: dict[str, Any], fused: bool = False) -> tuple[dict[str, Any], Any, Any]:
    clock = Clock()
    square = jaxhps.DiscretizationNode2D(xmin=0.0, xmax=1.0, ymin=0.0, ymax=1.0)
    levels = task["cells"].bit_length() - 1
    domain = jaxhps.Domain(p=task["order"], q=task["order"] - 2, root=square, L=levels)
    x, y = np.moveaxis(np.asarray(domain.interior_points), -1, 0)
    ones = jnp.ones(x.shape)
    problem = jaxhps.PDEProblem(
        domain,
        source=0 * ones,
        D_xx_coefficients=ones,
        D_yy_coefficients=ones,
        I_coefficients=jnp.asarray(task["kappa"] ** 2 * (1 - crystal(x, y))),
    )
    boundary = jnp.ones(len(domain.boundary_points))
    clock.lap("discretize")
    if fused:
        solution = jaxhps.solve_subtree(problem, boundary, levels)
    else:
        jaxhps.build_solver(problem)
        solution = jaxhps.solve(problem, boundary)
    solution.block_until_ready()
    clock.lap("build and solve")
    return clock.stop(), domain, solution


def solve(task: dict[str, Any]) -> dict[str, Any]:
    """The time of the fastest warm call, and the peak memory up to the end of the first call."""
    first, domain, solution = once(task)
    calls = (once(task, fused)[0] for fused in (False, True) * WARM_CALLS)
    warm = min(calls, key=lambda call: call["seconds"])
    along = jnp.array(task["samples"])
    values, points = domain.interp_from_interior_points(solution, along, along)
    x, y = np.asarray(points).reshape(-1, 2).T
    samples = np.asarray(values).ravel()[np.lexsort((y, x))]
    return warm | {"bytes": first["bytes"], "first_call": first["seconds"], "samples": samples}


if __name__ == "__main__":
    serve(solve)
