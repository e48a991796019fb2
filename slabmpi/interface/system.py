"""The equilibrium operator S = I - K, spread over the ranks.

A vector is an array (owned interfaces, unknowns of an interface, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.transfer import Transfer
from slabmpi.linalg.threads import in_threads, may_use_threads
from slabmpi.parallel.chain import Chain


@dataclass(frozen=True)
class System:
    """`rows` are those of the owned interfaces, unless S = I. Methods are collective."""

    chain: Chain
    rows: Sequence[Transfer]
    error: float = 0.0  # of the worst row on any rank, against the discretization
    at_once: int = 1  # as in a Strategy

    def transfers(self, traces: Array) -> list[Array]:
        """Each row times its neighbours' traces. Without threads, the inner rows overlap the halo
        exchange."""
        chain, count = self.chain, len(self.rows)
        finish, halo = chain.start_halo(traces), dict[int, Array]()

        def product(local: int) -> Array:
            sides = tuple(chain.neighbours(chain.owned[local]))
            around = np.concatenate(chain.incoming(local, traces, halo))
            return self.rows[local].transfer(sides, around)

        threaded = may_use_threads(self.at_once)
        products = {local: product(local) for local in range(1, count - 1) if not threaded}
        halo |= finish()
        rest = [local for local in range(count) if local not in products]
        products |= zip(rest, list(in_threads(product, rest, self.at_once)))
        return [products[local] for local in range(count)]

    def apply(self, traces: Array) -> Array:
        result = traces.copy()
        for row, product in zip(result, self.transfers(traces)):
            row -= product
        return result

    def transfers_adjoint(self, amounts: Sequence[Array] | Array, like: Array) -> Array:
        """The adjoint of `transfers`, for traces `like` these."""

        def product(local: int) -> list[Array]:
            sides = tuple(self.chain.neighbours(self.chain.owned[local]))
            return np.split(self.rows[local].transfer_adjoint(sides, amounts[local]), len(sides))

        sent = list(in_threads(product, range(len(self.rows)), self.at_once))
        return self.chain.collect(sent, like)

    def apply_adjoint(self, traces: Array) -> Array:
        return traces - self.transfers_adjoint(traces, traces)

    def norms(self, traces: Array) -> Array:
        """Of each column."""
        team, sizes = self.chain.team, np.abs(traces)
        largest = team.max(sizes.max(axis=(0, 1), initial=0))
        sizes /= np.where(largest > 0, largest, 1)  # lest the squares underflow or overflow
        return largest * np.sqrt(team.sum((sizes**2).sum(axis=(0, 1))))
