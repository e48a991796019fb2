"""Sweeps over open slabs: block Gauss-Seidel in the order in which the waves travel.

The waves go in from the ends of the chain to a turning point, and out again. The way out carries
what the way in has reflected, so only its own reflections are left to the Krylov method. Turning
in the middle keeps two ranks busy; turning at an end leaves fewer reflections.
"""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.system import System

TAG = 3  # and one more for each direction of each group


class Pass(NamedTuple):
    """One wave's way through one rank's slabs."""

    start: int  # in such passes; it waits only for those that start earlier
    group: int
    direction: int
    outward: int  # the direction of that group's way out, on this rank


def turns_at_ends(ranks: int, groups: int) -> bool:
    """Enough groups keep all ranks busy even so. Two ranks save a third of the iterations that
    way, which repays the waiting if they share their memory's bandwidth."""
    return groups >= ranks or ranks == 2


def schedule(ranks: int, rank: int, groups: int) -> list[Pass]:
    passes = []
    for group in range(groups):
        turn, delay = (ranks + 1) // 2, group
        if turns_at_ends(ranks, groups):
            turn, delay = ranks * (1 - group % 2), group - group % 2
        inward, longest = int(rank < turn), max(turn, ranks - turn)
        before, after = (rank, turn - 1 - rank) if inward else (ranks - 1 - rank, rank - turn)
        passes.append(Pass(delay + before, group, inward, 1 - inward))
        passes.append(Pass(delay + longest + after, group, 1 - inward, 1 - inward))
    return sorted(passes)


@cache
def stages(ranks: int, groups: int) -> int:
    """Count the passes on the longest chain of dependent ones in a sweep."""
    passes = sorted((one, rank) for rank in range(ranks) for one in schedule(ranks, rank, groups))
    free, done = [0] * ranks, dict[tuple[int, int, int], int]()
    for (_, group, direction, _), rank in passes:
        arrival = done.get((group, direction, rank + 1 - 2 * direction), 0)
        free[rank] = done[group, direction, rank] = max(free[rank], arrival) + 1
    return max(free)


class Sweep:
    """The preconditioner of `system`, which has two traces on each interface. Collective.

    The columns of a block follow each other from rank to rank, in at most `groups` groups.
    """

    modes = nbytes = 0

    def __init__(self, system: System, groups: int = 1) -> None:
        self.system, self._groups = system, groups
        self._last: tuple[Array, Array] | None = None

    def apply(self, loads: Array) -> Array:
        chain, columns = self.system.chain, loads.shape[-1]
        traces = loads.reshape(len(loads), 2, loads.shape[1] // 2, columns).copy()
        product = traces.copy()
        # A ring is cut open: what crosses that place is taken as it stands.
        seam = chain.start_halo(traces)() if chain.cyclic else {}
        ends = np.linspace(0, columns, min(self._groups, columns) + 1, dtype=int)
        groups, waits = [slice(*pair) for pair in pairwise(ends)], []
        for one in schedule(chain.busy, chain.team.rank, len(groups)) if chain.owned else ():
            own = groups[one.group]
            across = seam[1 - one.direction][one.direction, :, own] if seam else None
            waits.append(self._carry(one, traces[..., own], product[..., own], across))
        for wait in waits:
            wait()
        self._last = traces.reshape(loads.shape), product.reshape(loads.shape)
        return self._last[0]

    def product(self, traces: Array) -> Array:
        """Multiply by S. The sweep has applied every block to its own result on the way."""
        last, self._last = self._last, None
        if self.system.chain.team.any(last is None or not np.array_equal(last[0], traces)):
            return self.system.apply(traces)
        return last[1] if last else traces

    def _carry(
        self, one: Pass, traces: Array, product: Array, incoming: Array | None
    ) -> Callable[[], None]:
        """Carry a wave through this rank's slabs, and start sending it on."""
        chain, direction, step = self.system.chain, one.direction, 2 * one.direction - 1
        owned, tag = chain.owned[::step], TAG + 2 * one.group + direction
        if 0 <= (before := owned[0] - step) < chain.count:
            incoming = np.empty(traces.shape[2:], traces.dtype)
            chain.team.start_exchange([], [(chain.owner(before), tag, incoming)])()
        for interface in owned:
            local = interface - chain.owned.start
            if incoming is not None:
                outgoing = self.system.rows[local].transfer((1 - direction,), incoming)
                for towards, wave in enumerate(np.split(outgoing, 2)):
                    at_seam = chain.cyclic and not 0 <= interface + 2 * towards - 1 < chain.count
                    # A trace that its neighbour has taken already must stay as it is.
                    if towards in (direction, one.outward) and not at_seam:
                        traces[local, towards] += wave
                    else:
                        product[local, towards] -= wave
            incoming = traces[local, direction]
        after, sent = owned[-1] + step, traces[local, direction].copy()
        sends = [(chain.owner(after), tag, sent)] if 0 <= after < chain.count else []
        return chain.team.start_exchange(sends, [])
