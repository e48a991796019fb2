"""What the experiments share: the paper's settings, plain GMRES and the rows of a table."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lstsq

import slabmpi
from slabmpi.arrays import Array

Lines = Iterator[str]

AS_IN_THE_PAPER = {"coarse": "none", "refine": False}
MOST_ITERATIONS = 2000


def example(name: str, **sections: dict[str, Any]) -> slabmpi.Problem:
    """A built-in example with the paper's solver settings, and then these keys changed."""
    sections["solver"] = AS_IN_THE_PAPER | sections.get("solver", {})
    overrides = [
        f"{section}.{key}={str(value).lower()}"
        for section, keys in sections.items()
        for key, value in keys.items()
    ]
    return slabmpi.load(name, overrides)


def solve(problem: slabmpi.Problem) -> tuple[slabmpi.Solution, int]:
    """The solution, and the iterations that it took."""
    with slabmpi.Solver(problem) as solver:
        solution = solver.solve()
    assert solution.report is not None
    return solution, solution.report["iterations"]


def gmres(operator: Callable[[Array], Array], load: Array) -> tuple[Array, int]:
    """Unrestarted and from zero, to a relative residual of 1e-8: the solution and the iterations.

    Unlike SciPy's, it allocates the basis as it grows, which the unreduced systems need.
    """
    dot, add = get_blas_funcs(("dotc", "axpy"), (load,))
    size = np.linalg.norm(load)
    basis = [load.ravel() / size]
    hessenberg = np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS), load.dtype)
    # The residual is parallel to this left null vector of the Hessenberg matrix.
    null = np.ones(1, load.dtype)
    for count in range(1, MOST_ITERATIONS + 1):
        vector, column = operator(basis[-1].reshape(load.shape)).flatten(), hessenberg[:, count - 1]
        for index, earlier in enumerate(basis):
            column[index] = dot(earlier, vector)
            add(earlier, vector, a=-column[index])
        column[count] = np.linalg.norm(vector)
        null = np.append(null, -null @ column[:count] / column[count])
        if np.linalg.norm(null) >= 1e8:
            first = size * np.eye(count + 1, 1)[:, 0]
            weights = lstsq(hessenberg[: count + 1, :count], first, lapack_driver="gelsy")[0]
            terms = (weight * vector for weight, vector in zip(weights, basis, strict=True))
            return np.reshape(sum(terms), load.shape), count
        basis.append(vector / column[count])
    raise RuntimeError(f"GMRES did not converge in {MOST_ITERATIONS} iterations")


def distance(values: Array, reference: Array) -> str:
    return f"{np.linalg.norm(values - reference) / np.linalg.norm(reference):.1e}"


def beside(ours: object, papers: object) -> str:
    """Our figure, and the paper's in brackets if it has one."""
    return f"{ours}" if papers is None else f"{ours} [{papers}]"


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*titles: str) -> str:
    return f"{row(*titles)}\n{'|---' * len(titles)}|"
