"""A direct solver for block-tridiagonal systems, cyclic or not, spread over the ranks.

Each rank first eliminates its inner rows, with no messages. Cyclic reduction then halves the
chain of the ranks' first and last rows in every round.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.dense import adjoint, invert
from slabmpi.parallel.chain import Chain, share

Row = dict[int, Array]  # blocks by their column
Route = tuple[int, int]  # from one row to another

# A pivot that amplifies more is nudged away from singular; the caller's iteration makes up for it.
MOST_GROWTH = 1e5
TAG = 2


class Step(NamedTuple):
    row: int
    neighbours: list[int]  # the rows that are next to it when it is eliminated


class BlockTridiagonal:
    """Factorizes the owned `rows`, which it takes over. Blocks may differ in size. Collective."""

    def __init__(self, chain: Chain, rows: dict[int, Row]) -> None:
        self._chain = chain
        self._rounds = list(_rounds(chain))
        self._inverses: dict[int, Array] = {}
        self._uppers: dict[Route, Array] = {}  # the pivot's inverse times its row
        self._lowers: dict[Route, Array] = {}  # a neighbour's block in the pivot's column
        for steps in self._rounds:
            for row, neighbours in steps:
                if row in rows:
                    blocks = rows.pop(row)
                    self._inverses[row], uppers = _pivot(blocks[row], *map(blocks.pop, neighbours))
                    self._uppers.update({(row, n): upper for n, upper in zip(neighbours, uppers)})
            wanted = [(row, target, n) for row, near in steps for target in near for n in near]
            sent = [self._uppers.get((row, n)) for row, _, n in wanted]
            for (row, target, n), upper in zip(
                wanted, self._deliver([w[:2] for w in wanted], sent)
            ):
                if upper is not None:
                    if row in rows[target]:
                        self._lowers[row, target] = rows[target].pop(row)
                    rows[target][n] = rows[target].get(n, 0) - self._lowers[row, target] @ upper

    @property
    def nbytes(self) -> int:
        parts = (self._inverses, self._uppers, self._lowers)
        return sum(block.nbytes for part in parts for block in part.values())

    def solve(self, loads: list[Array]) -> list[Array]:
        """For the owned rows' loads (size of the row, columns). Collective."""
        values = dict(zip(self._chain.owned, loads))
        for steps in self._rounds:
            for row, _ in steps:
                if row in values:
                    values[row] = self._inverses[row] @ values[row]
            routes = [(row, target) for row, neighbours in steps for target in neighbours]
            for route, part in zip(
                routes, self._deliver(routes, [values.get(row) for row, _ in routes])
            ):
                if part is not None:
                    values[route[1]] = values[route[1]] - self._lowers[route] @ part
        for steps in reversed(self._rounds):
            routes = [(source, row) for row, neighbours in steps for source in neighbours]
            parts = self._deliver(routes, [values.get(source) for source, _ in routes])
            for (source, row), part in zip(routes, parts):
                if part is not None:
                    values[row] -= self._uppers[row, source] @ part
        return list(values.values())

    def solve_adjoint(self, loads: list[Array]) -> list[Array]:
        """The steps of `solve` in reverse, each by its adjoint. Collective."""
        values = dict(zip(self._chain.owned, loads))

        def subtract(blocks: dict[Route, Array], keys: list[Route], routes: list[Route]) -> None:
            parts = [
                adjoint(blocks[key]) @ values[source] if source in values else None
                for key, (source, _) in zip(keys, routes)
            ]
            for (_, target), part in zip(routes, self._deliver(routes, parts)):
                if part is not None:
                    values[target] = values[target] - part

        pairs = [[(row, n) for row, near in steps for n in near] for steps in self._rounds]
        for keys in pairs:
            subtract(self._uppers, keys, keys)
        for steps, keys in zip(reversed(self._rounds), reversed(pairs)):
            subtract(self._lowers, keys, [(n, row) for row, n in keys])
            values |= {r: adjoint(self._inverses[r]) @ values[r] for r, _ in steps if r in values}
        return list(values.values())

    def _deliver(self, routes: list[Route], arrays: list[Array | None]) -> list[Array | None]:
        """Move each array, which its sender has, to the rank of its receiver; None elsewhere."""
        owned, owner = self._chain.owned, self._chain.owner
        sends = [
            (owner(target), TAG, array)
            for (_, target), array in zip(routes, arrays)
            if array is not None and target not in owned
        ]
        receives = [
            (owner(source), TAG)
            for source, target in routes
            if target in owned and source not in owned
        ]
        received = iter(self._chain.team.exchange_arrays(sends, receives))
        return [
            None if target not in owned else array if source in owned else next(received)
            for (source, target), array in zip(routes, arrays)
        ]


def _rounds(chain: Chain) -> Iterator[list[Step]]:
    """The eliminations that concern this rank; those of one round are independent."""
    owned = chain.owned
    for row in owned[1:-1]:
        yield [Step(row, [owned[0], row + 1])]
    parts = (share(chain.count, chain.busy, rank) for rank in range(chain.busy))
    alive = sorted({row for part in parts for row in (part[0], part[-1])})
    while len(alive) > 1:
        steps = []
        for place in range(1, len(alive), 2):
            after = alive[place + 1 : place + 2] or alive[: chain.cyclic]
            steps.append(Step(alive[place], sorted({alive[place - 1], *after})))
        yield [step for step in steps if any(row in owned for row in (step.row, *step.neighbours))]
        alive = alive[::2]
    yield [Step(row, []) for row in alive]


def _pivot(block: Array, *others: Array) -> tuple[Array, list[Array]]:
    """The inverse of a diagonal block, and its products with the other blocks of the row."""
    try:
        inverse = invert(block[None])[0]
        products = [inverse @ other for other in others]
        if all(np.abs(product).max(initial=0) <= MOST_GROWTH for product in products):
            return inverse, products
    except np.linalg.LinAlgError:
        pass
    left, values, right = np.linalg.svd(block)
    scale = max([1.0, *(np.abs(other).max(initial=0) for other in others)])
    floor = scale / MOST_GROWTH if others else np.finfo(float).eps
    inverse = (adjoint(right) / np.maximum(values, floor)) @ adjoint(left)
    return inverse, [inverse @ other for other in others]
