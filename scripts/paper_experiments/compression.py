"""What HBS compression costs in accuracy, and what it saves."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from paper_experiments.common import Lines, beside, distance, example, gmres, header, row, solve
from paper_experiments.separable import Separable
from paper_experiments.stencils import point_source
from slabmpi.arrays import Array
from slabmpi.discretization.partition import Partition
from slabmpi.interface.factors import LocalFactors
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.transfer import hbs_blocks
from slabmpi.linalg import compression, hbs
from slabmpi.linalg.cluster_tree import ClusterTree
from slabmpi.parallel.run import Run
from slabmpi.policy.strategy import Strategy


def error_against_rank(toy: bool) -> Lines:
    """Laplace: the error on the interfaces that compressing S or T at a fixed rank leaves."""
    by_rank = [(32, 8, rank) for rank in (16, 32, 64, 128)]
    by_width = [(32, slabs, 64) for slabs in (4, 16)]
    yield header("Cells a side", "Slabs", "Rank", "Error with S", "Error with T")
    for cells, slabs, rank in [(12, 4, 16)] if toy else [*by_rank, *by_width, (64, 8, 64)]:
        system, load, problem = point_source(cells, slabs)
        reduced = system.reduced_loads(load)[0]
        exact = system.product(np.linalg.inv(system.t))(reduced)
        solution = solve(problem.with_settings(["solver.operator=hbs", f"solver.rank={rank}"]))[0]
        with_s = solution.values[0, 1:-1, 1:-1, 1:-1][system.cuts]
        with_t = gmres(_compressed_t(system, rank), reduced)[0]
        yield row(cells, slabs, rank, distance(with_s, exact), distance(with_t, exact))


def _tree(shape: tuple[int, ...]) -> ClusterTree:
    return ClusterTree(np.indices(shape).reshape(len(shape), -1).T)


def _compressed_t(system: Separable, rank: int) -> Callable[[Array], Array]:
    """For Laplace on equal slabs, whose T repeats two symmetric blocks."""
    shape = system.t.shape[:2]
    tree, count = _tree(shape), compression.samples_for(rank)
    random = np.random.default_rng(0)

    def compress(column: int) -> hbs.HBSMatrix:
        block = system.product(system.t[..., 0, column, None, None])
        omega, psi = random.standard_normal((2, count, *shape))
        y, z = (np.array([block(test[None]) for test in tests]) for tests in (omega, psi))
        return compression.compress(
            compression.Samples(*(part.reshape(count, -1).T for part in (omega, y, psi, z))),
            tree,
            rank,
        )

    diagonal, neighbour = compress(0), compress(1)

    def apply(traces: Array) -> Array:
        columns = traces.reshape(len(traces), -1).T
        padded = np.pad(columns, [(0, 0), (1, 1)])
        result = diagonal.apply(columns) + neighbour.apply(padded[:, :-2] + padded[:, 2:])
        return result.T.reshape(traces.shape)

    return apply


def against_matrix_free(toy: bool) -> Lines:
    """Laplace with 16 slabs: one block row at rank 64, against the factors of its double slab."""
    papers = {128: (14.76, 2.38, 35)}
    yield header("Cells a side", "Factors, GB", "HBS blocks, GB", "Matrix-free time / HBS time")
    for cells, count, rank in [(12, 4, 8)] if toy else [(64, 16, 64), (128, 16, 64)]:
        problem = example("poisson", discretization={"cells": [cells] * 3, "slabs": count})
        strategy = Strategy(Partition.whole(problem).even(count))
        slabs = Slabs(problem, strategy, Run(None, progress=False, stoppable=False))
        random = np.random.default_rng(0)
        with LocalFactors(slabs, strategy).of(1) as slab:
            tree = _tree((cells - 1, cells - 1))
            blocks = hbs_blocks(slab.solver, slab.sides, tree, rank, np.inf, random, nullcontext)
            traces = random.standard_normal((2 * tree.size, 1))
            free, stored = (
                _seconds(partial(operator.transfer, slab.sides, traces))
                for operator in (slab.solver, blocks)
            )
            # The first and the last row have only one block.
            sizes = (count - 1) * slab.solver.nbytes / 1e9, (count - 2) * blocks.nbytes / 1e9
        ours = (f"{sizes[0]:.3g}", f"{sizes[1]:.3g}", f"{free / stored:.0f}")
        yield row(cells, *map(beside, ours, papers.get(cells, [None] * 3)))


def _seconds(work: Callable[[], object], repeats: int = 10) -> float:
    """Of the CPU, in the mean, after one call to warm up."""
    work()
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats
