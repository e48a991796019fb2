"""What the peers that live in PETSc share."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slabmpi.arrays import Array

WORLD = MPI.COMM_WORLD


def matrix_of(rows: sparse.csr_array) -> Any:
    """A square PETSc matrix from each rank's rows."""
    size = rows.shape
    starts, columns = (
        part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices)
    )
    matrix = PETSc.Mat().createAIJ((size, size), csr=(starts, columns, rows.data))
    matrix.assemble()
    return matrix


def solver_for(matrix: Any, options: dict[str, Any]) -> Any:
    """A KSP that is set up, and raises if it fails."""
    for name, value in (options | {"ksp_error_if_not_converged": True}).items():
        PETSc.Options()[name] = value
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setUp()
    return solver


def solve(solver: Any, load: Array) -> Array:
    """This rank's part of the solution."""
    solution, right = solver.getOperators()[0].createVecs()
    right.array[:] = load
    solver.solve(right, solution)
    return solution.array.copy()
