"""A schedule of fronts in the form that `kernels/tree.h` describes."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import Structures
from slabmpi.linalg.compiled_factors import entries_in_strips
from slabmpi.linalg.dense import strip_ends
from slabmpi.linalg.fronts import Link
from slabmpi.linalg.schedule import Batch, Child, Port, Schedule

Node = tuple[int, int]  # a batch, and one of its boxes


class Entries(NamedTuple):
    """Those of the matrix that enter a batch's fronts, as in a Front."""

    rows: Array
    slots: Array
    columns: Array
    sites: Array  # (boxes, sites of a front), in the lattice


class FrontTree:
    """It serves all matrices that are as `symmetric`. `table` holds the kernels' batches."""

    def __init__(self, schedule: Schedule, symmetric: bool) -> None:
        self._batches = batches = schedule.batches
        self._structure, self._ports = Structures(), WeakKeyDictionary[Port, tuple[Array, Array]]()
        self._children = [[_boxes(one, child) for child in one.children] for one in batches]
        self.block, self.root = schedule.lattice.stencil.block, (len(batches) - 1, 0)
        self.entries = [_entries(schedule, one, symmetric) for one in batches]

        counts = np.array([len(one.corners) for one in batches], int)
        sizes = self.block * np.array([len(one.front.separator) for one in batches], int)
        self.borders = self.block * np.array([len(one.front.border) for one in batches], int)
        self.fronts, coupling = sizes + self.borders, sizes * self.borders
        self._firsts = np.cumsum([np.r_[0, counts], np.r_[0, counts * sizes]], axis=1).T
        self.boxes, self.unknowns = self._firsts[-1].tolist()
        strips = [_strip(size, symmetric) for size in sizes]
        own = [*map(entries_in_strips, sizes, strips)]
        kept = np.array([own, coupling, coupling * (not symmetric)])
        self.kept, places, rows = int(np.sum(counts * kept)), self._places(kept.T), []
        for index, (batch, size) in enumerate(zip(batches, sizes)):
            each = zip(batch.front.links, batch.children, self._children[index])
            links = [self._link(link, child.batch, boxes, size) for link, child, boxes in each]
            shape = counts[index], size, self.borders[index], strips[index], *self._firsts[index]
            rows.append(self._structure(*shape, places[index], len(links), np.array(links)))
        self.table = np.array(rows)

    def _places(self, kept: Array) -> list[Array]:
        """Give where each box's three matrices begin, from their sizes (batches, 3).

        Each kind lies together, with children before parents: a sweep then reads memory in order.
        """
        within: list[Array] = []  # the entries of each box with all that lie in it
        for index, batch in enumerate(self._batches):
            within.append(np.tile(kept[index], (len(batch.corners), 1)))
            for child, boxes in zip(batch.children, self._children[index]):
                within[index][boxes >= 0] += within[child.batch][child.boxes]
        places = [one.cumsum(axis=1) - one for one in within]  # right for the root
        for index in reversed(range(len(places))):
            for child, boxes in zip(self._batches[index].children, self._children[index]):
                places[child.batch][child.boxes] = places[index][boxes >= 0]
                places[index][boxes >= 0] += within[child.batch][child.boxes]
        return places

    def _link(self, link: Link, batch: int, boxes: Array, separator: int) -> Array:
        runs = [
            (child.start, before + parent.start, child.stop - child.start)
            for before, some in ((0, link.to_separator), (separator, link.to_border))
            for child, parent in some
        ]
        return self._structure(batch, boxes, len(runs), np.array(runs, np.intp))

    def below(self, node: Node) -> list[Node | None]:
        """Give the child at each of its links."""
        index, box = node
        each = zip(self._batches[index].children, self._children[index])
        return [(child.batch, int(own[box])) if own[box] >= 0 else None for child, own in each]

    def parts(self, count: int) -> list[Node]:
        """Give the highest level that has so many boxes, or the lowest that all branches reach."""
        level = [self.root]
        while len(level) < count:
            below = [[child for child in self.below(node) if child] for node in level]
            if not all(below):
                break
            level = [child for children in below for child in children]
        return level

    def port(self, port: Port) -> tuple[Array, Array]:
        """Give its `rows` and the boxes that are `reached`, as `kernels/sweeps.c` has them."""
        if port not in self._ports:
            rows = np.full(self.unknowns // self.block, -1, np.intc)
            reached = np.zeros(self.boxes, bool)
            for index in port.batches:
                batch, (first_box, first) = self._batches[index], self._firsts[index]
                own = reached[first_box:][: len(batch.corners)]
                if index in port.places:
                    given, boxes, positions = port.places[index]
                    sites = first // self.block + boxes * len(batch.front.separator) + positions
                    rows[sites], own[boxes] = given, True
                for child, boxes in zip(batch.children, self._children[index]):
                    own |= (boxes >= 0) & reached[self._firsts[child.batch, 0] + boxes]
            self._ports[port] = rows, reached
        return self._ports[port]


_trees = WeakKeyDictionary[Schedule, dict[bool, FrontTree]]()


def tree_of(schedule: Schedule, symmetric: bool) -> FrontTree:
    """It is kept for as long as the schedule is."""
    trees = _trees.setdefault(schedule, {})
    return trees.get(symmetric) or trees.setdefault(symmetric, FrontTree(schedule, symmetric))


def _entries(schedule: Schedule, batch: Batch, symmetric: bool) -> Entries:
    front = batch.front
    chosen = (front.entries[0] < len(front.separator)) | (not symmetric)
    rows, slots, columns = (one[chosen].astype(np.intp) for one in front.entries)
    sites = schedule.lattice.number(batch.corners, front.sites)
    return Entries(rows, slots, columns, sites.astype(np.int32))


def _boxes(batch: Batch, child: Child) -> Array:
    """For each box of a batch, give the number of its child, or -1."""
    found = np.full(len(batch.corners), -1, np.intp)
    having = slice(None) if child.parents is None else child.parents
    found[having] = np.arange(child.boxes.start, child.boxes.stop)
    return found


def _strip(size: int, symmetric: bool) -> int:
    """Give the number of rows in a strip of an inverse."""
    return max(-(-size // (len(strip_ends(size)) - 1)) if symmetric else size, 1)
