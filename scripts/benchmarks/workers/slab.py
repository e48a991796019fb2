"""One double slab: its factorization, and the solves that sample its two transfer blocks.

There are `columns` products with the left block, with the right one, and with the adjoint of
both. With PETSc `options` the solver is PETSc's; without, slabmpi's, in double precision.
"""

import time

import numpy as np

from benchmarks.bench import Result, Task
from benchmarks.problems import DIFFUSION
from benchmarks.workers import Clock, petsc, serve
from benchmarks.workers.petsc import WORLD, PETSc
from benchmarks.workers.seven_point import Mesh
from slabmpi import Problem
from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.linalg.boxes import Box, Side, elimination_cost
from slabmpi.linalg.schedule import Port, Schedule
from slabmpi.linalg.slab_solver import SlabSolver


def solve(task: Task) -> Result:
    cells = task["cells"]
    shape = ((cells[1] - 1) * (cells[2] - 1), task["columns"])
    traces = np.random.default_rng(0).standard_normal(shape)
    result, products = (_theirs if "options" in task else _ours)(task, traces)
    return result | {"samples": np.concatenate(products).ravel()[:: traces.size // 100 + 1]}


def _ours(task: Task, traces: Array) -> tuple[Result, list[Array]]:
    cells = tuple(task["cells"])
    problem = Problem(
        domain={"bounds": [[0, count / cells[1]] for count in cells]},
        equation={"diffusion": DIFFUSION[3]},
        discretization={"method": "fd", "cells": list(cells)},
    )
    slab = SingleSlab(problem, medium_of(problem), Grid.of(problem))
    lattice = slab.scheme.lattice
    matrix = slab.matrix(np.dtype(float))
    box = Box(lattice.stencil, cells, ((Side.KNOWN, Side.KNOWN),) * 3, cells[0] // 2)

    clock = Clock()
    solver = SlabSolver(matrix, box)
    clock.lap("factor")
    products = [solver.transfer((side,), traces) for side in (0, 1)]
    products.append(solver.transfer_adjoint((0, 1), traces))
    clock.lap("sample")
    result = clock.stop()

    centre, coupling = solver.layout.centre, solver.layout.coupling
    sweeps = [(coupling((0,)).port, centre), (coupling((1,)).port, centre)]
    sweeps.append((centre, coupling((0, 1)).port))
    result["flops"] = {
        "factor": elimination_cost(box, slab.symmetric).flops,
        "sample": traces.shape[1] * sum(_flops(solver.layout.schedule, *ports) for ports in sweeps),
    }
    return result | {"dgemm": _dgemm_rate(task["dgemm"])}, products


def _flops(schedule: Schedule, source: Port, target: Port) -> int:
    """Of one column's sweeps: up from the source, and down to the target."""
    entries = 0
    for index, batch in enumerate(schedule.batches):
        up, down, size = (
            index in source.batches,
            index in target.batches,
            len(batch.front.separator),
        )
        entries += (
            len(batch.corners) * size * ((up + down) * len(batch.front.border) + up * down * size)
        )
    return 2 * entries


def _dgemm_rate(size: int) -> float:
    left, right, product = np.random.default_rng(0).standard_normal((3, size, size))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        np.matmul(left, right, out=product)
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def _theirs(task: Task, traces: Array) -> tuple[Result, list[Array]]:
    cells, (size, columns) = task["cells"], traces.shape
    mesh = Mesh(cells, 1 / cells[1], range(cells[0] - 1))
    matrix = petsc.matrix_of(mesh.rows())
    left, right = mesh.weight(0, -1)[0].reshape(-1, 1), mesh.weight(0, 1)[-1].reshape(-1, 1)
    centre = cells[0] // 2 - 1
    # The blocks are made before the clock starts, so that MUMPS pays for its own work alone.
    loads, solutions = (PETSc.Mat().createDense((matrix.size[0], columns)).setUp() for _ in "bx")
    load, solution = (block.getDenseArray() for block in (loads, solutions))
    load[:] = solution[:] = 0
    loads.assemble()
    solutions.assemble()

    def plane(index: int) -> slice:
        return slice(index * size, (index + 1) * size)

    def respond(index: int, values: Array) -> None:
        load[plane(index)] = values
        factors.matSolve(loads, solutions)
        load[plane(index)] = 0

    clock = Clock()
    solver = petsc.solver_for(matrix, task["options"])
    factors = solver.pc.getFactorMatrix()
    clock.lap("factor")
    products = []
    for index, weights in ((0, left), (cells[0] - 2, right)):
        respond(index, weights * traces)
        products.append(solution[plane(centre)].copy())
    respond(centre, traces)  # the matrix is its own adjoint
    products += [left * solution[plane(0)], right * solution[plane(cells[0] - 2)]]
    clock.lap("sample")
    return clock.stop(), products


if __name__ == "__main__":
    serve(solve, WORLD)
