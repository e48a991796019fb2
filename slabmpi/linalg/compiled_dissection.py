"""Nested dissection by the compiled kernels."""

from contextlib import nullcontext
from functools import partial

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import Kernels, Structures
from slabmpi.linalg.front_tree import Node, tree_of
from slabmpi.linalg.matrix import LatticeMatrix
from slabmpi.linalg.schedule import Port, Schedule
from slabmpi.linalg.threads import (
    evenly,
    in_threads,
    own_threads,
    rank_threads,
    shares,
    threads_for_scipy,
)

# Unknowns in a front. The boxes within a smaller one take a single call, during which no signal is
# heeded, and would not repay the threads of BLAS.
LARGE_FRONT = 1500
THREAD_ENTRIES = 3e5  # of the factors, times the columns; with fewer, starting it takes longer
# Bytes in a row of the load. Threads that get so many are not bound by reading the factors, and
# share the columns: that leaves none idle at the root, or in a branch without a load.
THREAD_ROW = 256


class CompiledDissection:
    """Serves as a `Dissection` does: the factors of a matrix times `scale`, in the kernels' type.

    Raises LinAlgError if a front is singular.
    """

    def __init__(
        self, matrix: LatticeMatrix, schedule: Schedule, kernels: Kernels, scale: float = 1.0
    ) -> None:
        self._schedule, self.dtype, self._kernels = schedule, kernels.dtype, kernels
        self._symmetric, self._structure = bool(matrix.symmetric), Structures()
        self._tree = tree = tree_of(schedule, self._symmetric)
        entries = np.empty(tree.kept, self.dtype)  # `zeros` would not ask for huge pages
        list(in_threads(lambda share: entries[share].fill(0), shares(tree.kept, 1)))
        self.nbytes = entries.nbytes
        joined = np.zeros(tree.unknowns + 1, bool)
        self._factors = self._structure(tree.table, tree.block, self._symmetric, entries, joined)
        if tree.boxes:
            self._place_entries(matrix, scale)
            self._factorize()
            self._room = kernels.ask("room_to_sweep", self._factors, tree.root[0])

    def _place_entries(self, matrix: LatticeMatrix, scale: float) -> None:
        def place(index: int) -> None:
            rows, slots, columns, sites = self._tree.entries[index]
            wanted = sites.take(rows, 1).ravel(), np.tile(slots, len(sites))
            for chosen, blocks in matrix.terms(*wanted):
                parts = 1 + (blocks.dtype.kind == "c")
                assert parts == 1 or self.dtype.kind == "c"
                blocks = np.ascontiguousarray(blocks, complex if parts > 1 else float)
                given = len(chosen), chosen, blocks, parts, np.array([scale], float)
                entries = Structures()(len(rows), rows, columns, *given)
                self._kernels.call("place_entries", self._factors, index, entries)

        list(in_threads(place, range(len(self._tree.entries)), self._threads(1)))

    def _threads(self, columns: int) -> int:
        return int(max(min(rank_threads(), self._tree.kept * columns / THREAD_ENTRIES), 1))

    def _factorize(self) -> None:
        """Threads take a part of the tree each, and then serve BLAS on the fronts above those."""
        parts = self._tree.parts(self._threads(1))
        done = dict(zip(parts, list(in_threads(partial(self._eliminate, {}), parts))))
        with threads_for_scipy() if self._tree.fronts.max() > LARGE_FRONT else nullcontext():
            self._eliminate(done, self._tree.root)

    def _eliminate(self, done: dict[Node, Array], node: Node) -> Array:
        """Factorize a box, and give its Schur complement. Those that are `done` are used up."""
        if node in done:
            return done.pop(node)
        kernels, tree, name, below = self._kernels, self._tree, "eliminate_tree", []
        # The root has no border, so its front says little of its size.
        if done or tree.fronts[node[0]] > LARGE_FRONT or node == tree.root:
            complements = [child and self._eliminate(done, child) for child in tree.below(node)]
            name, below = "eliminate_front", [Structures()(*complements)]
        complement = kernels.room(tree.borders[node[0]] ** 2)
        room = kernels.room_by(f"room_to_{name}", self._factors, node[0])
        if not kernels.call(name, self._factors, *node, *below, complement, room):
            raise np.linalg.LinAlgError("singular matrix")
        return complement

    def solve(self, load: Array, source: Port, target: Port, transposed: bool = False) -> Array:
        """The solution at the target's sites for a load (sites, block, columns) at the source's."""
        kernels, tree, columns = self._kernels, self._tree, load.shape[-1]
        assert load.shape[:-1] == (len(source.sites), tree.block)
        load = np.ascontiguousarray(load, self.dtype)
        result = np.zeros((len(target.sites), tree.block, columns), self.dtype)
        if not tree.boxes:
            return result
        taken, given = (tree.port(self._schedule.adopt(port)) for port in (source, target))
        transposed = transposed and not self._symmetric

        def sweep(run: slice) -> None:
            first, count = run.start, run.stop - run.start
            ports = *taken, load.ravel()[first:], *given, result.ravel()[first:]
            solved = kernels.room(tree.unknowns * count), np.zeros(tree.boxes, bool)
            threads, share = self._threads(count), self._room * count
            own = Structures()(*self._factors, count, columns, transposed, share, *ports, *solved)
            kernels.call("sweep_tree", own, tree.root[0], threads, kernels.room(threads * share))

        parts = self._threads(columns)
        parts = parts if columns * self.dtype.itemsize >= parts * THREAD_ROW else 1
        with own_threads():
            list(in_threads(sweep, evenly(columns, parts)))
        return result
