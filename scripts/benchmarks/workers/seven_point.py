"""BoomerAMG on finite differences, with a matrix that owes nothing to slabmpi."""

from math import pi, prod

import numpy as np
from scipy import sparse

from benchmarks.bench import Result, Task
from benchmarks.workers import Clock, petsc, serve
from benchmarks.workers.petsc import WORLD, PETSc
from slabmpi.arrays import Array


def diffusion(x: Array, y: Array, z: Array) -> Array:
    return 1 + 0.5 * np.sin(3 * x + 2 * y + z)


def smooth_solution(x: Array, y: Array, z: Array) -> Array:
    return np.sin(0.7 * pi * x + 0.3) * np.sin(1.3 * pi * y + 0.7) * np.sin(0.9 * pi * z + 0.5)


def smooth_source(x: Array, y: Array, z: Array) -> Array:
    angles = 0.7 * pi * x + 0.3, 1.3 * pi * y + 0.7, 0.9 * pi * z + 0.5
    (sx, sy, sz), (cx, cy, cz) = map(np.sin, angles), map(np.cos, angles)
    slope = pi * (3 * 0.7 * cx * sy * sz + 2 * 1.3 * sx * cy * sz + 0.9 * sx * sy * cz)
    bending = (0.7**2 + 1.3**2 + 0.9**2) * pi**2 * sx * sy * sz
    return diffusion(x, y, z) * bending - 0.5 * np.cos(3 * x + 2 * y + z) * slope


class Mesh:
    """Some planes of the inner nodes of a box of cubic cells; the last axis is the fastest."""

    def __init__(self, cells: list[int], width: float, planes: range) -> None:
        self.width, self.inner = width, [count - 1 for count in cells]
        self.indices = np.ix_(planes, *map(range, self.inner[1:]))
        self.points = [(index + 1) * width for index in self.indices]

    def moved(self, axis: int, cells: float) -> list[Array]:
        return [x + (i == axis) * cells * self.width for i, x in enumerate(self.points)]

    def weight(self, axis: int, step: int) -> Array:
        """Of the edges to the neighbours on one side, with a at their midpoints."""
        return diffusion(*self.moved(axis, step / 2)) / self.width**2

    def at_boundary(self, axis: int, step: int) -> Array:
        return self.indices[axis] == (0 if step < 0 else self.inner[axis] - 1)

    def rows(self) -> sparse.csr_array:
        numbers = np.ravel_multi_index(self.indices, self.inner).astype(np.int32)
        values = np.zeros((*numbers.shape, 7))
        columns = np.repeat(numbers[..., None], 7, axis=-1)
        inside = np.ones(values.shape, bool)
        for axis in range(3):
            for step in (-1, 1):
                slot, weight = 3 + step * (3 - axis), self.weight(axis, step)
                values[..., 3] += weight
                values[..., slot] = -weight
                columns[..., slot] += step * prod(self.inner[axis + 1 :])
                inside[..., slot] = ~self.at_boundary(axis, step)
        starts = np.append(0, inside.sum(axis=-1).cumsum()).astype(np.int32)
        shape = (numbers.size, prod(self.inner))
        return sparse.csr_array((values[inside], columns[inside], starts), shape)

    def smooth_load(self) -> Array:
        load = smooth_source(*self.points)
        for axis in range(3):
            for step in (-1, 1):
                face = (*[slice(None)] * axis, self.at_boundary(axis, step).ravel())
                middle, beyond = (
                    [x[face] if i == axis else x for i, x in enumerate(self.moved(axis, distance))]
                    for distance in (step / 2, step)
                )
                load[face] += diffusion(*middle) / self.width**2 * smooth_solution(*beyond)
        return load.ravel()


def solve(task: Task) -> Result:
    cells = task["cells"]
    clock = Clock(WORLD)
    first, last = (rank * (cells - 1) // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1))
    mesh = Mesh([cells] * 3, 1 / cells, range(first, last))
    matrix = petsc.matrix_of(mesh.rows())
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    load = mesh.smooth_load()
    clock.lap("assemble")
    solver = petsc.solver_for(matrix, task["options"])
    clock.lap("set up")
    part = petsc.solve(solver, load).reshape(-1, cells - 1, cells - 1)
    clock.lap("solve")
    result = clock.stop()

    result["error"] = max(WORLD.allgather(np.abs(part - smooth_solution(*mesh.points)).max()))
    nodes = [round(x * cells) - 1 for x in task["samples"]]
    samples = np.concatenate(WORLD.allgather(part[:, nodes][:, :, nodes]))[nodes]
    return result | {"samples": samples.ravel(), "iterations": solver.getIterationNumber()}


if __name__ == "__main__":
    serve(solve, WORLD)
