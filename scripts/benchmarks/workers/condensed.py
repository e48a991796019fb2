"""One global sparse LU of the condensed HPS system, for a problem with Dirichlet data.

The cells are condensed and filled in by slabmpi's own code, each rank taking an equal share. With
PETSc `options` the solver is PETSc's; without, SciPy's SuperLU, on one rank.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.bench import Result, Task
from benchmarks.workers import Clock, petsc, serve
from benchmarks.workers.ours import problem_of, sample_points
from benchmarks.workers.petsc import WORLD
from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.nodal import Nodal
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.linalg.boxes import dissection_order
from slabmpi.linalg.stencil import Lattice, StencilMatrix


def solve(task: Task) -> Result:
    clock = Clock(WORLD)
    problem = problem_of(task)
    grid, options = Grid.of(problem), task.get("options")
    cells = range(*(rank * grid.cells[0] // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
    slab = SingleSlab(problem, medium_of(problem), grid.part(cells))
    lattice = slab.scheme.lattice
    matrix = StencilMatrix(lattice, slab.matrix(np.dtype(float)), False)
    data = slab.data(problem)
    load, values = slab.load(data)
    clock.lap("condense")

    numbers, count = _number_sites(lattice, grid, cells, dissect=not options)
    sites = np.flatnonzero(numbers >= 0)
    sites = sites[np.argsort(numbers[sites])]
    rows = _rows(matrix, sites, numbers, count)
    right = (load.rows - matrix @ values)[sites].ravel()
    del matrix
    block = lattice.stencil.block
    if options:
        rows, right = _pass_on_last_plane(rows, right, block * np.prod(grid.cells[1:]))
        rows = petsc.matrix_of(rows)
        clock.lap("assemble")
        solver = petsc.solver_for(rows, options)
        clock.lap("factor")
        solution = np.concatenate(WORLD.allgather(petsc.solve(solver, right)))
    else:
        clock.lap("assemble")
        factors = splu(rows.T, **task["superlu"])
        clock.lap("factor")
        solution = factors.solve(right, "T")
    clock.lap("solve")

    values[sites] = solution.reshape(count, block, 1)[numbers[sites]]
    volume = slab.on_nodes(values, load, data)
    clock.lap("reconstruct")
    result = clock.stop()
    terms = Nodal(grid, cells, np.moveaxis(volume, -1, 0)).at(sample_points(task, problem))
    return result | {"samples": WORLD.allreduce(terms)[0]}


def _number_sites(lattice: Lattice, grid: Grid, cells: range, dissect: bool) -> tuple[Array, int]:
    """The global numbers of a rank's sites, -1 on the boundary, and how many there are in all."""
    inner = lattice.stencil.sites([np.arange(1, 2 * count) for count in grid.cells])
    if dissect:
        inner = inner[np.argsort(dissection_order(grid.cells, None, 2)[tuple(inner.T)])]
    numbers = np.full([2 * count + 1 for count in grid.cells], -1, np.int32)
    numbers[tuple(inner.T)] = np.arange(len(inner))
    return numbers[2 * cells.start :][tuple(lattice.coordinates.T)], len(inner)


def _rows(matrix: StencilMatrix, sites: Array, numbers: Array, count: int) -> sparse.csr_array:
    neighbours, block = matrix.lattice.columns[sites], matrix.lattice.stencil.block
    columns = numbers[neighbours]
    columns[:, 1:][neighbours[:, 1:] == sites[:, None]] = -1
    slots = np.argsort(columns, axis=1)
    row, place = np.nonzero(np.take_along_axis(columns, slots, 1) >= 0)
    slot = slots[row, place]
    starts = np.searchsorted(row, np.arange(len(sites) + 1)).astype(np.int32)
    blocks = (matrix.values[sites[row], :, slot, :], columns[row, slot], starts)
    return sparse.bsr_array(blocks, (len(sites) * block, count * block)).tocsr()


def _pass_on_last_plane(
    rows: sparse.csr_array, right: Array, size: int
) -> tuple[sparse.csr_array, Array]:
    """Two ranks each hold a share of the rows on the plane between them: the later one adds up."""
    if WORLD.rank > 0:
        their_rows, their_right = WORLD.recv(source=WORLD.rank - 1)
        rows = sparse.vstack([rows[:size] + their_rows, rows[size:]], format="csr")
        right[:size] += their_right
    if WORLD.rank < WORLD.size - 1:
        WORLD.send((rows[-size:], right[-size:]), WORLD.rank + 1)
        rows.resize(rows.shape[0] - size, rows.shape[1])
        right = right[:-size]
    return rows, right


if __name__ == "__main__":
    serve(solve, WORLD)
