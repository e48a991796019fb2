"""Which rank owns which interface, and the exchange of traces between neighbours."""

from collections.abc import Callable, Sequence

import numpy as np

from slabmpi.arrays import Array
from slabmpi.parallel.team import Team


def share(count: int, ranks: int, rank: int) -> range:
    """A rank's contiguous part of `count` things. Ranks beyond `count` are idle.

    The last busy rank never gets a larger part, since it keeps the last slab's solution too.
    """
    busy = min(ranks, count)
    return range(*(-(-min(edge, busy) * count // busy) for edge in (rank, rank + 1)))


class Chain:
    """`count` interfaces in a row or a ring. Side 0 is towards lower numbers.

    If `directed`, the first half of a trace is for the left neighbour, and the rest for the right.
    """

    def __init__(self, team: Team, count: int, cyclic: bool, directed: bool = False) -> None:
        self.team, self.count, self.cyclic, self.directed = team, count, cyclic, directed
        self.busy = min(team.size, count)
        self.owned = share(count, team.size, team.rank)
        self.most_messages = 0  # that one `start_halo` has sent

    def owner(self, interface: int) -> int:
        return interface * self.busy // self.count

    def neighbours(self, interface: int) -> dict[int, int]:
        """By side."""
        found = {0: interface - 1, 1: interface + 1}
        return {
            side: j % self.count for side, j in found.items() if self.cyclic or 0 <= j < self.count
        }

    def _edges(self) -> list[tuple[int, int, int]]:
        """For each end of this rank's part that has a neighbour: side, local index, its rank."""
        ends = ((0, 0), (1, len(self.owned) - 1)) if self.owned else ()
        return [
            (side, local, self.owner(other))
            for side, local in ends
            if (other := self.neighbours(self.owned[local]).get(side)) is not None
        ]

    def start_halo(self, traces: Array) -> Callable[[], dict[int, Array]]:
        """Start sending the first and last of the owned traces. Collective.

        The result waits, and gives the traces beyond this rank's part, by side.
        """
        edges = self._edges()
        halo = {side: np.empty(traces.shape[1:], traces.dtype) for side, _, _ in edges}
        before = self.team.traffic["messages"]
        wait = self.team.start_exchange(
            [(rank, side, traces[local]) for side, local, rank in edges],
            [(rank, 1 - side, halo[side]) for side, _, rank in edges],
        )
        sent = int(self.team.traffic["messages"] - before)
        self.most_messages = max(self.most_messages, sent)

        def finish() -> dict[int, Array]:
            wait()
            return halo

        return finish

    def halo(self, arrays: Sequence[Array]) -> dict[int, Array]:
        """The same in one step, for arrays whose shapes differ. Collective."""
        edges = self._edges()
        received = self.team.exchange_arrays(
            [(rank, side, arrays[local]) for side, local, rank in edges],
            [(rank, 1 - side) for side, _, rank in edges],
        )
        return {side: array for (side, _, _), array in zip(edges, received)}

    def collect(self, sent: Sequence[Sequence[Array]], like: Array) -> Array:
        """The adjoint of `around`: each owned interface sends an array to each of its neighbours,
        left to right, and gets the sum of theirs. Collective."""
        outgoing = np.zeros((len(like), 2, *like.shape[1:]), like.dtype)
        for row, interface, arrays in zip(outgoing, self.owned, sent):
            for side, array in zip(self.neighbours(interface), arrays):
                row[side] = array
        halo, total = self.start_halo(outgoing)(), np.zeros_like(like)
        for local, interface in enumerate(self.owned):
            for side, pair in zip(self.neighbours(interface), self.around(local, outgoing, halo)):
                total[local] += pair[1 - side]
        return total

    def incoming(self, local: int, traces: Array, halo: dict[int, Array]) -> list[Array]:
        """Give those parts of the traces `around` it that are for the local-th owned interface."""
        pairs = zip(self.neighbours(self.owned[local]), self.around(local, traces, halo))
        return [np.split(both, 2)[1 - side] if self.directed else both for side, both in pairs]

    def around(
        self, local: int, owned: Sequence[Array] | Array, halo: dict[int, Array]
    ) -> list[Array]:
        """What the neighbours of the local-th owned interface hold, left to right."""
        return [
            owned[other] if 0 <= (other := local + 2 * side - 1) < len(owned) else halo[side]
            for side in self.neighbours(self.owned[local])
        ]
