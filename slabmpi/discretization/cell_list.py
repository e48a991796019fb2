"""The order in which a spectral scheme takes its cells: patch by patch, and equal ones together."""

from collections.abc import Iterable, Iterator
from itertools import product
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell import Cell
from slabmpi.discretization.condensation import batch_size
from slabmpi.discretization.grid import Grid
from slabmpi.integration import Moments
from slabmpi.linalg.lanes import all_nodes
from slabmpi.linalg.stencil import Lattice

GROUP_ENTRIES = 10**5  # of the maps of the cells that are condensed together; they fit the cache
# A group's calls take as long as solving in some 16 large cells. So those may outgrow the cache, up
# to so many cells and entries, as long as that leaves some groups for the threads.
ENOUGH_CELLS, MOST_ENTRIES, FEWEST_GROUPS = 64, 4 * 10**5, 8


class CellList:
    """The live cells of a slab. Those with the same one of `labels` (cells,) have equal matrices.

    Patches that are made of equal cells come first. Where there are enough of them to fill half a
    group, they make a group of their own, for which one cell is condensed.
    """

    def __init__(self, grid: Grid, cell: Cell, lattice: Lattice, labels: Array) -> None:
        self._each, size = grid.patch**grid.dimension, 2 * grid.dimension * cell.block
        together = max(GROUP_ENTRIES // size**2, batch_size(cell.inner.stop, size))
        more = min(ENOUGH_CELLS, MOST_ENTRIES // size**2, len(labels) // FEWEST_GROUPS)
        self._step = max(1, max(together, more) // self._each)

        cells = by_patch(grid).reshape(-1, self._each)
        patches = np.flatnonzero(np.broadcast_to(grid.live, grid.cells).ravel()[cells[:, 0]])
        own = labels[cells[patches]]
        plain = (own == own[:, :1]).all(axis=1)
        members = self._each * np.bincount(own[plain, 0], minlength=len(labels))
        shared = plain & (members[own[:, 0]] >= min(max(together // 2, 2), own.size))
        keys = np.where(shared, own[:, 0], len(labels) + patches)
        order = np.argsort(keys, kind="stable")
        _, self._firsts, self.kinds = np.unique(keys[order], True, True)  # for each patch
        self._shared = len(np.unique(keys[shared]))

        self.cells = cells[patches[order]].ravel()  # their flat indices
        self.sites = sites_of_patches(grid, lattice)[patches[order]]
        nodes = nodes_of_cells(grid)[self.cells]
        self.active, self.inactive = nodes.take(cell.active, 1), nodes.take(cell.inactive, 1)
        self.stand_ins = np.arange(len(labels))  # by flat index, the cell that is condensed for it
        for _, run, (first,) in list(self.groups())[: self._shared]:
            self.stand_ins[self.cells[run]] = first

    def groups(self) -> Iterator[tuple[slice, slice, Array]]:
        """Give runs of patches, their runs of cells, and the flat indices of those to condense."""
        firsts = [*self._firsts[: self._shared], *self._firsts[self._shared :: self._step]]
        for number, (start, stop) in enumerate(zip(firsts, [*firsts[1:], len(self.sites)])):
            run = slice(start * self._each, stop * self._each)
            yield slice(start, stop), run, self.cells[run][: 1 if number < self._shared else None]


def label_equal_cells(grid: Grid, arrays: Iterable[Array], integrals: Iterable[Moments]) -> Array:
    """Give the same number (cells,) to those with the same shape, the same values in arrays that
    broadcast to (*cells, *nodes), and the same moments. A last digit tells two apart."""
    labels = np.zeros(prod(grid.cells), int)

    def parts() -> Iterator[Array]:
        for values in (*grid.widths, *arrays):
            if prod(shape := np.shape(values)[: grid.dimension]) > 1:
                own = _label_rows(values.reshape(prod(shape), -1)).reshape(shape)
                yield np.broadcast_to(own, grid.cells).ravel()
        for cells, coefficients, rough, *_ in (one for one in integrals if len(one.cells)):
            for values in (rough, *coefficients):
                own = np.zeros_like(labels)
                own[cells] = 1 + _label_rows(values.reshape(len(cells), -1))
                yield own

    for own in parts():
        kinds, labels = np.unique(labels * (len(labels) + 1) + own, return_inverse=True)
        if len(kinds) == len(labels):
            break
    return labels


def _label_rows(rows: Array) -> Array:
    rows = np.ascontiguousarray(rows)
    if rows.itemsize % 8 == 0:  # mostly they all differ, which the sums of their bits show sooner
        sums, labels = np.unique(rows.view(np.uint64).sum(axis=1), return_inverse=True)
        if len(sums) == len(rows):
            return labels
    whole = rows.view(f"V{rows[0].nbytes}").ravel()
    return np.unique(whole, return_inverse=True)[1]


def by_patch(grid: Grid) -> Array:
    """Give the flat indices of all cells, patch by patch."""
    shape = [n for count in grid.patches for n in (count, grid.patch)]
    numbers = np.arange(prod(grid.cells)).reshape(shape)
    return numbers.transpose(*range(0, numbers.ndim, 2), *range(1, numbers.ndim, 2)).ravel()


def sites_of_patches(grid: Grid, lattice: Lattice) -> Array:
    """Give those on the faces of all patches, (patches, 2d)."""
    centres = 2 * np.indices(grid.patches).reshape(grid.dimension, -1).T + 1
    return lattice.number(centres, lattice.stencil.to_faces)


def nodes_of_cells(grid: Grid) -> Array:
    """Give their flat indices, (cells, nodes)."""
    return all_nodes(grid.shape, [grid.order] * grid.dimension)


def interleaved(values: Array, dimension: int) -> Array:
    """From (*cells, *nodes, ...) to the nodes of each axis right after its cells."""
    return np.moveaxis(values, range(dimension, 2 * dimension), range(1, 2 * dimension, 2))


def add_up(values: Array) -> Array:
    """From (*cells, *nodes) to the grid's nodes, with the sum where cells meet."""
    values = interleaved(values, values.ndim // 2)
    cells, nodes = values.shape[::2], values.shape[1::2]
    total = np.zeros([count * (n - 1) + 1 for count, n in zip(cells, nodes)], values.dtype)
    # Along each axis, all nodes of a cell but the last, and then the last.
    kinds = ([(np.s_[:-1], np.s_[:-1]), (np.s_[-1:], np.s_[n - 1 :: n - 1 or 1])] for n in nodes)
    for chosen in product(*kinds):
        own = values[*(part for which, _ in chosen for part in (slice(None), which))]
        target = total[*(place for _, place in chosen)].reshape(own.shape)
        target += own
    return total


def by_cell(lines: list[Array]) -> tuple[Array, ...]:
    """An open grid of shape (*cells, *nodes) from each axis's (cells, nodes)."""
    dimension = len(lines)
    return tuple(
        np.expand_dims(line, [k for k in range(2 * dimension) if k % dimension != axis])
        for axis, line in enumerate(lines)
    )
