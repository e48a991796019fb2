"""A matrix on the faces of a box of cells that is kept as each cell's own, and never assembled.

Equal cells then share their entries, and real cells stay real between complex faces.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.dense import transpose
from slabmpi.linalg.element_stacks import Elements, HalvedElements, is_halved
from slabmpi.linalg.matrix import CACHED_ENTRIES, StoredMatrix
from slabmpi.linalg.products import times
from slabmpi.linalg.stencil import Lattice, Stencil
from slabmpi.linalg.threads import in_threads, shares


class Faces(NamedTuple):
    """For each kind of site and each slot (kinds, slots), two faces of the cell between them."""

    own: Array  # the site itself; for slot 0, as the low face of the cell after it
    other: Array


class ElementMatrix(StoredMatrix):
    """Each cell has the `sites` (cells, 2d) as its faces, and the matrix of its number in `kinds`
    (cells,), which ascend from zero. The caller stores these `elements`, of the type `own`."""

    def __init__(
        self,
        lattice: Lattice,
        sites: Array,
        kinds: Array,
        own: np.dtype,
        dtype: np.dtype,
        symmetric: bool,
    ) -> None:
        self.lattice, self.dtype, self.symmetric = lattice, dtype, symmetric
        self._sites, self._kinds, block = sites, kinds, lattice.stencil.block
        count, faces = int(kinds.max(initial=-1)) + 1, sites.shape[1]
        halved = is_halved(symmetric, block)
        self.elements = (HalvedElements if halved else Elements)(count, faces, block, own)
        self._beside = np.full((lattice.size, 2), -1)  # the kinds after and before each site
        self._beside[sites, np.arange(faces) % 2] = kinds[:, None]
        self._normals = lattice.stencil.kinds(lattice.coordinates)

        # What the boundary conditions change.
        self._diagonal = np.zeros((lattice.size, block, 1), dtype)
        self._blocks, self._homes = np.zeros((0, block, block), dtype), np.full(lattice.size, -1)
        self._with_blocks = np.empty(0, int)
        self._free: Array | None = None  # (sites, block, 1), unless all rows are

    @property
    def nbytes(self) -> int:
        return self.elements.nbytes + self._blocks.nbytes + self._diagonal.nbytes

    def blocks(self, sites: Array, slots: Array) -> Array:
        own, other = (one[self._normals[sites], slots] for one in _faces(self.lattice.stencil))
        found = self.elements.blocks(self._beside[sites, own % 2], own, other)
        central = np.flatnonzero(slots == 0)
        if len(central):
            at, high = sites[central], own[central] + 1
            found = found.astype(self.dtype, copy=False)
            found[central] += self.elements.blocks(self._beside[at, 1], high, high)
            homes = self._homes[at]
            found[central[homes >= 0]] += self._blocks[homes[homes >= 0]]
        if self._free is not None:
            found *= self._free[sites]
        if len(central):
            np.einsum("cii->ci", found)[central] += self._diagonal[sites[central], :, 0]
        return found

    def terms(self, sites: Array, slots: Array) -> Iterator[tuple[Array, Array]]:
        """Only the central ones need be complex."""
        for chosen in map(np.flatnonzero, (slots == 0, slots != 0)):
            yield chosen, self.blocks(sites[chosen], slots[chosen])

    def product(self, vectors: Array, transposed: bool = False) -> Array:
        given = vectors * self._free if transposed and self._free is not None else vectors
        total, blocks = np.zeros(vectors.shape, self.dtype), self._blocks
        most = len(shares(len(self._sites), self.elements.size**2))
        runs = list(self._runs(vectors.shape[-1], most))

        def of(run: tuple[Array, slice]) -> Array:
            gathered = given[run[0]].reshape(len(run[0]), -1, vectors.shape[-1])
            return self.elements.times(run[1], gathered, transposed)

        for (sites, _), found in zip(runs, in_threads(of, runs, most), strict=True):
            _scatter(total, sites, found)
        blocks = transpose(blocks) if transposed else blocks
        total[self._with_blocks] += blocks @ given[self._with_blocks]
        if self._free is not None and not transposed:
            total *= self._free
        return np.add(total, self._diagonal * vectors, out=total)

    def differences(self, vectors: Array) -> Array:
        total, levels = np.zeros(vectors.shape, self.dtype), vectors[:, :1]
        faces, columns = self._sites.shape[1], vectors.shape[-1]
        for sites, kinds in self._runs(faces * columns):
            gathered = vectors[sites].reshape(len(sites), 1, -1, columns) - levels[sites]
            elements = self.elements.whole(kinds)
            by_face = elements.reshape(len(elements), faces, -1, elements.shape[-1])
            _scatter(total, sites, times(by_face, gathered))
        relative = vectors - levels
        total[self._with_blocks] += self._blocks @ relative[self._with_blocks]
        if self._free is not None:
            total *= self._free
        return np.add(total, self._diagonal * relative, out=total)

    def _runs(self, columns: int, least: int = 1) -> Iterator[tuple[Array, slice]]:
        """The sites of some cells, with their kinds or with one for all. The runs are short
        enough to keep at `least` so many threads busy."""
        step = CACHED_ENTRIES // (self.elements.size * columns)
        step = max(1, min(step, -(-len(self._sites) // least)))
        for first, last in self._stretches:
            for start in range(first, last, step):
                cells = slice(start, min(start + step, last))
                kinds = self._kinds[cells]
                yield self._sites[cells], slice(kinds[0], kinds[-1] + 1)

    @cached_property
    def _stretches(self) -> list[tuple[int, int]]:
        """Runs of cells that are all of one kind, or each of its own."""
        counts = np.bincount(self._kinds)
        begins = counts > 1
        begins[1:] |= counts[:-1] > 1
        ends = np.unique(np.r_[0, (counts.cumsum() - counts)[begins], len(self._kinds)]).tolist()
        return list(zip(ends, ends[1:]))

    def row_sizes(self) -> Array:
        return self._row_sizes

    @cached_property
    def _row_sizes(self) -> Array:
        total, each = np.zeros(self._diagonal.shape), self.elements.row_sizes()[..., None]
        for face, sites in enumerate(self._sites.T):
            total[sites] += each[self._kinds, face]
        total[self._with_blocks] += np.abs(self._blocks).sum(axis=2, keepdims=True)
        return total * (1 if self._free is None else self._free) + np.abs(self._diagonal)

    def add_diagonal(self, unknowns: Array, entries: Array) -> None:
        np.add.at(self._diagonal.reshape(-1), unknowns, entries)

    def add_blocks(self, unknowns: Array, blocks: Array) -> None:
        sites, within = np.divmod(unknowns, self.lattice.stencil.block)
        new = np.unique(sites[self._homes[sites] < 0])
        self._homes[new] = len(self._blocks) + np.arange(len(new))
        self._with_blocks = np.r_[self._with_blocks, new]
        self._blocks = np.pad(self._blocks, [(0, len(new)), (0, 0), (0, 0)])
        self._blocks[self._homes[sites][..., None], within[..., None], within[:, None]] += blocks

    def fix(self, unknowns: Array, scales: Array) -> None:
        if len(unknowns):
            self._free = np.ones(self._diagonal.shape, bool)
            self._free.flat[unknowns], self._diagonal.flat[unknowns] = False, scales


def _scatter(total: Array, sites: Array, products: Array) -> None:
    """Add the cells' products to the total."""
    found = products.reshape(*sites.shape, *total.shape[1:])
    for face in range(sites.shape[1]):  # no two cells have the same one in the same place
        total[sites[:, face]] += found[:, face]


@cache
def _faces(stencil: Stencil) -> Faces:
    found = Faces(*np.empty((2, stencil.dimension, stencil.slots), int))
    for own, start in reversed(list(enumerate(stencil.to_faces))):
        for other, end in enumerate(stencil.to_faces):
            place = own // 2, stencil.slot(end - start, kind=own // 2)
            found.own[place], found.other[place] = own, other
    return found
