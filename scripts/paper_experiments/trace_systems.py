"""The non-overlapping systems of HPS, built from each slab's Dirichlet-to-Neumann map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import inv

import slabmpi
from paper_experiments.common import Lines, beside, distance, example, gmres, header, row, solve
from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import medium_of
from slabmpi.discretization.partition import Partition
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.linalg.boxes import Box, Side
from slabmpi.linalg.slab_solver import SlabSolver

COLUMNS_AT_ONCE = 128


class SlabMap(NamedTuple):
    """x → matrix x + offset, for values on some consecutive interfaces."""

    interfaces: slice
    matrix: Array
    offset: Array  # (interfaces, unknowns)

    def linear(self, traces: Array) -> Array:
        return (self.matrix @ traces.ravel()).reshape(traces.shape)


def neumann_maps(problem: slabmpi.Problem, slabs: int) -> Iterator[SlabMap]:
    """To outward fluxes, for a real problem in 2D with Dirichlet faces and no source."""
    partition, medium = Partition.whole(problem).even(slabs), medium_of(problem)
    for index in range(slabs):
        single = SingleSlab(problem, medium, Grid.of(problem).part(partition.cells(index)))
        lattice = single.scheme.lattice
        matrix = single.matrix(np.dtype(float))
        box = Box(lattice.stencil, lattice.cells, ((Side.KNOWN, Side.KNOWN),) * 2, None)
        solver = SlabSolver(matrix, box)
        planes = [0] * (index > 0) + [lattice.cells[0]] * (index < slabs - 1)
        sites = np.r_[tuple(map(lattice.plane, planes))]
        known = single.load(single.data(problem), matrix.dtype)[1]

        # One column for each unknown of the interfaces, and a last one for the boundary data.
        size = len(sites) * lattice.stencil.block
        given, fluxes = np.eye(size + 1), []
        for part in np.array_split(given, -(-size // COLUMNS_AT_ONCE), axis=1):
            values = known * part[-1]
            values[sites] = part[:-1].reshape(len(sites), -1, part.shape[1])
            solver.complete(values, np.zeros(()), 1e-9)
            flux = (matrix @ values)[sites]
            fluxes.append(flux.reshape(size, -1) / single.scheme.weights[1].max())
        whole = np.hstack(fluxes)
        interfaces = slice(max(index - 1, 0), min(index + 1, slabs - 1))
        yield SlabMap(interfaces, whole[:, :-1].copy(), whole[:, -1].reshape(len(planes), -1))


def solve_t(maps: list[SlabMap]) -> tuple[Array, int]:
    """The fluxes of two neighbours cancel. Gives the traces and the iterations."""
    load = np.zeros((len(maps) - 1, maps[0].offset.size))
    for slab in maps:
        load[slab.interfaces] -= slab.offset

    def apply(traces: Array) -> Array:
        result = np.zeros_like(traces)
        for slab in maps:
            result[slab.interfaces] += slab.linear(traces[slab.interfaces])
        return result

    return gmres(apply, load)


def solve_impedance(maps: list[SlabMap], eta: float) -> tuple[Array, int]:
    """What leaves one slab enters the next, with each interface's own two unknowns merged.

    The unknowns (interfaces, 2, size) are the traces g - iηu that enter the slab on the left and
    the one on the right. Gives u on the interfaces, and the iterations.
    """
    size = maps[0].offset.size
    slabs = [_cayley(slab, eta) for slab in maps]
    left = [slab.matrix[-size:, -size:] for slab in slabs[:-1]]
    right = [slab.matrix[:size, :size] for slab in slabs[1:]]
    merges = [inv(np.eye(size) - b @ a) for a, b in zip(left, right, strict=True)]

    def merged(j: int, from_left: Array, from_right: Array) -> list[Array]:
        """What enters the two slabs at interface j, if this leaves them for other reasons."""
        into_left = merges[j] @ (right[j] @ from_left - from_right)
        return [into_left, -from_left - left[j] @ into_left]

    def apply(traces: Array) -> Array:
        result, nothing = traces.copy(), np.zeros(size)
        for j in range(len(traces)):
            first, last = j == 0, j == len(traces) - 1
            from_left = nothing if first else slabs[j].matrix[size:, :size] @ traces[j - 1, 1]
            from_right = nothing if last else slabs[j + 1].matrix[:size, size:] @ traces[j + 1, 0]
            result[j] -= merged(j, from_left, from_right)
        return result

    load = [merged(j, slabs[j].offset[-1], slabs[j + 1].offset[0]) for j in range(len(merges))]
    traces, count = gmres(apply, np.array(load))
    return traces.sum(axis=1) / (-2j * eta), count


def _cayley(slab: SlabMap, eta: float) -> SlabMap:
    """From incoming traces g - iηu to outgoing ones g + iηu."""
    identity = np.eye(len(slab.matrix))
    part = 2j * eta * inv(slab.matrix - 1j * eta * identity)
    offset = -(part @ slab.offset.ravel()).reshape(slab.offset.shape)
    return SlabMap(slab.interfaces, identity + part, offset)


def iterations(toy: bool) -> Lines:
    """The waveguide on 96×96 cells of order 10: three systems for the traces, solved to 1e-8."""
    cells, order, slabs, kappa = (8, 6, 4, 9.0) if toy else (96, 10, 8, 157.01680082641786)
    problem = example(
        "waveguide",
        parameters={"kappa": kappa},
        discretization={"cells": [cells] * 2, "order": order, "slabs": slabs},
        solver={"operator": "matrix-free"},
    )
    solution, count = solve(problem)
    planes = solution.values[0, :: cells // slabs * (order - 1)][1:-1]
    traces = np.delete(planes, np.s_[:: order - 1], axis=1)
    maps = list(neumann_maps(problem, slabs))
    yield header("System", "Iterations", "Its traces differ from those of S by")
    for name, (found, needed), papers in [
        ("T", solve_t(maps), 762),
        ("impedance-to-impedance", solve_impedance(maps, kappa), 306),
    ]:
        yield row(name, beside(needed, None if toy else papers), distance(found, traces))
    yield row("S", beside(count, None if toy else 191), "")
