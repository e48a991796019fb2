"""Sweeps over open slabs: block Gauss-Seidel in the order in which the waves travel.

The waves go from both ends of the chain to its middle, and from there out again. The way out
carries what the way in has reflected, so only the reflections of the way out are left to the
Krylov method.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.system import System

TAG = 3


class Sweep:
    """The preconditioner of `system`, which has two traces on each interface. Collective.

    The columns of a block follow each other from rank to rank, in at most `groups` groups.
    """

    modes = nbytes = 0

    def __init__(self, system: System, groups: int = 1) -> None:
        self.system, self._groups, chain = system, groups, system.chain
        # One rank loses nothing by going all the way there and back, which needs fewer iterations.
        self._inward = int(chain.team.rank < (chain.busy + 1) // 2)
        self._last: tuple[Array, Array] | None = None

    def apply(self, loads: Array) -> Array:
        chain, columns = self.system.chain, loads.shape[-1]
        shape = (len(loads), 2, loads.shape[1] // 2, columns)
        traces, transferred = loads.reshape(shape).copy(), np.zeros(shape, loads.dtype)
        # A ring is cut open: what crosses that place is taken as it stands.
        seam = chain.start_halo(traces)() if chain.cyclic else {}
        count = min(self._groups, columns)
        groups = [slice(*ends) for ends in pairwise(np.arange(count + 1) * columns // count)]
        waits = []
        for direction in (self._inward, 1 - self._inward) if chain.owned else ():
            for group in groups:
                own = traces[..., group], transferred[..., group]
                waits.append(
                    self._pass(direction, *own, {k: v[..., group] for k, v in seam.items()})
                )
        for wait in waits:
            wait()
        self._last = traces.reshape(loads.shape), (traces - transferred).reshape(loads.shape)
        return self._last[0]

    def product(self, traces: Array) -> Array:
        """Multiply by S. The sweep has applied every block to its own result on the way."""
        last, self._last = self._last, None
        if self.system.chain.team.any(last is None or not np.array_equal(last[0], traces)):
            return self.system.apply(traces)
        return last[1] if last else traces

    def _pass(
        self, direction: int, traces: Array, transferred: Array, seam: dict[int, Array]
    ) -> Callable[[], None]:
        """Carry a wave through this rank's slabs, and start sending it on."""
        chain, side, step = self.system.chain, 1 - direction, 2 * direction - 1
        owned = chain.owned[::step]
        incoming = seam[side][direction] if chain.cyclic else None
        if 0 <= (before := owned[0] - step) < chain.count:
            incoming = np.empty(traces.shape[2:], traces.dtype)
            chain.team.start_exchange([], [(chain.owner(before), TAG + direction, incoming)])()
        for interface in owned:
            local = interface - chain.owned.start
            if incoming is not None:
                outgoing = (
                    self.system.rows[local].transfer((side,), incoming).reshape(traces.shape[1:])
                )
                transferred[local] += outgoing
                # A trace that a neighbour has already taken must stay as it is.
                for towards in {direction, 1 - self._inward}:
                    if 0 <= interface + 2 * towards - 1 < chain.count or not chain.cyclic:
                        traces[local, towards] += outgoing[towards]
            incoming = traces[local, direction]
        after = owned[-1] + step
        sends = [(chain.owner(after), TAG + direction, traces[local, direction].copy())] * (
            0 <= after < chain.count
        )
        return chain.team.start_exchange(sends, [])
