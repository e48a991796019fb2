"""Solutions a block of right-hand sides at a time, and the Solution that they make up."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.receivers import Receivers
from slabmpi.interface.slabs import Slabs, Volume
from slabmpi.limits import LIMITS
from slabmpi.problem import Problem
from slabmpi.solution.solution import Digest, Solution
from slabmpi.solving.inverse import Inverse


class Block(NamedTuple):
    columns: range
    volume: Volume
    fluxes: Array | None  # (d, 2, columns), if the scheme conserves them

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """Put the columns of all together, and count them anew."""
        parts = [one.volume for one in blocks]
        volume = {i: np.concatenate([part[i] for part in parts], -1) for i in parts[0]}
        return cls(range(sum(len(one.columns) for one in blocks)), volume, _fluxes(blocks))


def _fluxes(blocks: Sequence[Block]) -> Array | None:
    found = [block.fluxes for block in blocks if block.fluxes is not None]
    return np.concatenate(found, -1) if found else None


def steady_blocks(inverse: Inverse, problem: Problem) -> Iterator[Block]:
    """Solve a steady problem that has the inverse's operator. Collective."""
    for first in range(0, problem.count, LIMITS.columns):
        columns = range(first, min(first + LIMITS.columns, problem.count))
        volume, load = inverse.solve_steady(problem, columns)
        inverse.run.progress.count("sources", columns.stop, problem.count)
        yield Block(columns, volume, inverse.slabs.fluxes(volume, load.data))
        del volume, load  # or two blocks would be held at once


def steady_solution(
    inverse: Inverse, problem: Problem, volume: bool, watch: Callable[[Block, int], None]
) -> Solution:
    """Solve for all right-hand sides, and let `watch` see each block and their count. Without
    `volume`, only the probes and the fluxes are kept. Collective."""
    slabs, blocks, digest = inverse.slabs, [], Digest(problem, inverse.run.team)
    receivers = None if volume else Receivers(slabs, problem.domain.locate(problem.probes))
    for block in steady_blocks(inverse, problem):
        watch(block, problem.count)
        if not receivers:
            blocks.append(block)
            continue
        fluxes, error = block.fluxes, {}
        if fluxes is None or problem.equation.exact:
            whole = solution_of(slabs, problem.selected(block.columns), [block])
            fluxes, error = whole.all_fluxes(), whole.error() if problem.equation.exact else {}
        with slabs.run.timer("reconstruct"):
            digest.add(receivers.read(block.volume, len(block.columns)), fluxes, error)
        del block
    return solution_of(slabs, problem, blocks) if volume else digest


def solution_of(
    slabs: Slabs, problem: Problem, blocks: Sequence[Block], time: float | None = None
) -> Solution:
    """Join all blocks of a problem. Collective."""
    with slabs.run.timer("reconstruct"):
        cells, values = slabs.join([block.volume for block in blocks], problem.count)
    return Solution(problem, cells, values, slabs.run.team, time, _fluxes(blocks))
