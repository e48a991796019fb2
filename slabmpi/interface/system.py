"""The equilibrium operator S = I - K, spread over the ranks.

A vector is an array (owned interfaces, unknowns of an interface, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.transfer import Transfer
from slabmpi.parallel.chain import Chain


@dataclass(frozen=True)
class System:
    """`rows` are those of the owned interfaces, unless S = I. Methods are collective."""

    chain: Chain
    rows: Sequence[Transfer]
    error: float = 0.0  # of the worst row on any rank, against the discretization

    def transfers(self, traces: Array) -> list[Array]:
        """Each row times its neighbours' traces. The inner rows overlap the halo exchange."""
        chain, count = self.chain, len(self.rows)
        finish = chain.start_halo(traces)

        def product(local: int, halo: dict[int, Array]) -> Array:
            sides = tuple(chain.neighbours(chain.owned[local]))
            around = np.concatenate(chain.incoming(local, traces, halo))
            return self.rows[local].transfer(sides, around)

        products = {local: product(local, {}) for local in range(1, count - 1)}
        halo = finish()
        return [products[j] if j in products else product(j, halo) for j in range(count)]

    def apply(self, traces: Array) -> Array:
        result = traces.copy()
        for row, product in zip(result, self.transfers(traces)):
            row -= product
        return result

    def transfers_adjoint(self, amounts: Sequence[Array] | Array, like: Array) -> Array:
        """The adjoint of `transfers`, for traces `like` these."""
        sides = [tuple(self.chain.neighbours(interface)) for interface in self.chain.owned]
        parts = zip(self.rows, sides, amounts)
        sent = [np.split(row.transfer_adjoint(own, x), len(own)) for row, own, x in parts]
        return self.chain.collect(sent, like)

    def apply_adjoint(self, traces: Array) -> Array:
        return traces - self.transfers_adjoint(traces, traces)

    def norms(self, traces: Array) -> Array:
        """Of each column."""
        team, sizes = self.chain.team, np.abs(traces)
        largest = team.max(sizes.max(axis=(0, 1), initial=0))
        sizes /= np.where(largest > 0, largest, 1)  # lest the squares underflow or overflow
        return largest * np.sqrt(team.sum((sizes**2).sum(axis=(0, 1))))
