"""The order in which nested dissection takes its fronts, and which of them holes make needless."""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.boxes import Box, elimination_cost
from slabmpi.linalg.fronts import Front
from slabmpi.linalg.stencil import Lattice

# A box whose Schur complements have up to this many entries in all is eliminated level by level,
# in batches; a larger one depth first, which bounds the workspace.
BATCH_ENTRIES = 12e6
SCALAR_BATCHES = 4  # times as large, if a site has one unknown: those fronts are the smallest


class Child(NamedTuple):
    """The boxes at the lower end of one link of a batch."""

    batch: int
    boxes: slice
    parents: Array | None = None  # true for the boxes that have this child, unless all do


@dataclass(frozen=True)
class Batch:
    """Equal boxes, with a child for each link of their front."""

    front: Front
    corners: Array  # (count, d)
    children: list[Child]


@dataclass(frozen=True, eq=False)
class Port:
    """Some sites at which a sweep takes data or gives results, so that it can skip the rest."""

    sites: Array
    # For each batch: the indices into `sites`, and the box and separator site of each.
    places: dict[int, tuple[Array, Array, Array]]
    batches: list[int]  # those that hold a site or lie above one that does


class Schedule:
    """The batches that eliminate a box, children first. Sites that are not `live` are no unknowns,
    even where a front holds them."""

    def __init__(self, batches: list[Batch], lattice: Lattice, live: Array | None = None) -> None:
        self.batches, self.lattice = batches, lattice
        self.last_reader = {
            child.batch: index for index, batch in enumerate(batches) for child in batch.children
        }
        self._homes = np.full((3, lattice.size), -1, np.int32)
        for index, batch in enumerate(self.batches):
            sites = lattice.number(batch.corners, batch.front.separator)
            self._homes[0, sites] = index
            self._homes[1:, sites] = np.indices(sites.shape)
        if live is not None:
            self._homes[0, ~live] = -1
        self.unknowns = self.port(np.flatnonzero(self._homes[0] >= 0))
        self._adopted = {self.unknowns: self.unknowns} if live is not None else None

    def is_unknown(self, sites: Array | slice) -> Array:
        return self._homes[0, sites] >= 0

    def port(self, sites: Array) -> Port:
        homes, boxes, positions = self._homes[:, sites]
        order = np.argsort(homes, kind="stable")
        found, starts = np.unique(homes[order], return_index=True)
        places = {
            int(home): (rows.astype(np.int32), boxes[rows], positions[rows])
            for home, rows in zip(found, np.split(order, starts[1:]))
            if home >= 0
        }
        reached = set(places)
        for index, batch in enumerate(self.batches):
            if any(child.batch in reached for child in batch.children):
                reached.add(index)
        return Port(sites, places, sorted(reached))

    def adopt(self, port: Port) -> Port:
        """Give the port here with the same sites as one of the schedule of the whole box."""
        if self._adopted is None:
            return port
        if port not in self._adopted:
            self._adopted[port] = self.port(port.sites)
        return self._adopted[port]


_in_use = WeakValueDictionary[Box, Front]()  # slabs of different widths have most boxes in common


class Ordering:
    """Lists the `batches` of a whole box. They serve all slabs of its shape.

    If they are `prunable`, they keep apart the boxes of which `pruned` might leave out more.
    """

    def __init__(self, root: Box, prunable: bool = False) -> None:
        root = replace(root, alike_up_to=(0,) * len(root.cells)) if prunable else root
        scalar = root.stencil.block == 1 and not prunable
        self._most = BATCH_ENTRIES * (SCALAR_BATCHES if scalar else 1)
        self.batches: list[Batch] = []
        self._fronts: dict[Box, Front] = {}
        if root.count():
            self._depth_first(root, np.zeros(len(root.cells), int))

    def _front(self, box: Box) -> Front:
        if box not in self._fronts:
            children = [(self._front(child), corner) for child, corner in box.children()]
            self._fronts[box] = _in_use[box] = _in_use.get(box) or Front(box, children)
        return self._fronts[box]

    def _depth_first(self, box: Box, corner: Array) -> int:
        if elimination_cost(box, True).moved <= self._most:
            self._level_by_level(box, corner)
        else:
            below = [self._depth_first(child, corner + shift) for child, shift in box.children()]
            children = [Child(index, slice(0, 1)) for index in below]
            self.batches.append(Batch(self._front(box), corner[None], children))
        return len(self.batches) - 1

    def _level_by_level(self, root: Box, corner: Array) -> None:
        waiting: dict[Box, list[Array]] = defaultdict(list, {root: [corner[None]]})
        found = []
        while waiting:
            # Largest first: all the parents of a shape have then asked for it.
            box = max(waiting, key=lambda box: prod(box.cells))
            corners = np.concatenate(waiting.pop(box))
            children = []
            for child, shift in box.children():
                start = sum(map(len, waiting[child]))
                waiting[child].append(corners + shift)
                children.append((child, slice(start, start + len(corners))))
            found.append((box, corners, children))
        numbers: dict[Box, int] = {}
        for box, corners, children in reversed(found):
            numbers[box] = len(self.batches)
            numbered = [Child(numbers[child], boxes) for child, boxes in children]
            self.batches.append(Batch(self._front(box), corners, numbered))


def pruned(whole: Schedule, live: Array) -> Schedule:
    """Leave out the boxes with no `live` site, and those sites of a front that are live in none
    of its boxes. The matrix must not couple a live site to any other kind."""
    batches: list[Batch] = []
    kept: dict[int, tuple[int, Array, Array]] = {}  # a batch's new number, boxes and border
    for index, batch in enumerate(whole.batches):
        front, split = batch.front, len(batch.front.separator)
        found = live[whole.lattice.number(batch.corners, front.sites)]
        boxes, below = found[:, :split].any(axis=1), {}
        for link, (child, part, _) in enumerate(batch.children):
            if child in kept and kept[child][1][part].any():
                below[link] = kept[child]
                boxes |= kept[child][1][part]
        if not boxes.any():
            continue
        sites, children = found[boxes].any(axis=0), []
        for link, (number, present, _) in below.items():
            part = batch.children[link].boxes
            start, parents = int(present[: part.start].sum()), present[part][boxes]
            part = slice(start, start + int(parents.sum()))
            children.append(Child(number, part, None if parents.all() else parents))
        front = front.trimmed(sites, {link: border for link, (_, _, border) in below.items()})
        kept[index] = len(batches), boxes, sites[split:]
        batches.append(Batch(front, batch.corners[boxes], children))
    return Schedule(batches, whole.lattice, live)
