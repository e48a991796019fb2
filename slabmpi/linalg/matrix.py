"""Block-sparse matrices on the sites of a lattice: stored row by row, or as a sum of parts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.linalg.products import times
from slabmpi.linalg.stencil import Lattice

CACHED_ENTRIES = 2**18  # of the arrays that a product gathers at a time


class LatticeMatrix(ABC):
    """Vectors are arrays (sites, block, columns) of the matrix's `dtype`."""

    lattice: Lattice
    dtype: np.dtype
    symmetric: bool

    @abstractmethod
    def blocks(self, sites: Array, slots: Array) -> Array:
        """Copy those (count, block, block) that couple sites (count,) to the neighbours in slots
        (count,). They are zero where there is none, and may be real in a complex matrix."""

    @abstractmethod
    def product(self, vectors: Array, transposed: bool = False) -> Array: ...

    @abstractmethod
    def row_sizes(self) -> Array:
        """Give the sums of moduli (sites, block, 1) along the rows, before any terms cancel."""

    def __matmul__(self, vectors: Array) -> Array:
        return self.product(vectors)

    def terms(self, sites: Array, slots: Array) -> Iterator[tuple[Array, Array]]:
        """Give `blocks` as a sum, which spares copies: distinct indices, and their shares."""
        yield np.arange(len(sites)), self.blocks(sites, slots)

    def in_slot(self, sites: Array, slot: int) -> Array:
        return self.blocks(sites, np.full(len(sites), slot))

    def diagonal(self, unknowns: Array) -> Array:
        """Give its entries for these unknowns, which count through all sites."""
        return self._rows(unknowns, 0)[np.arange(len(unknowns)), unknowns % self._block]

    def largest_in(self, unknowns: Array) -> Array:
        """Give the largest modulus in each of these rows."""
        slots = range(self.lattice.stencil.slots if len(unknowns) else 1)
        return np.max([np.abs(self._rows(unknowns, slot)).max(axis=1) for slot in slots], axis=0)

    @property
    def _block(self) -> int:
        return self.lattice.stencil.block

    def _rows(self, unknowns: Array, slot: int) -> Array:
        sites, places = np.unique(unknowns // self._block, return_inverse=True)
        return self.in_slot(sites, slot)[places, unknowns % self._block]

    def gatherable(self) -> "LatticeMatrix":
        """Give the same matrix in the form that yields all its blocks the fastest."""
        return self

    def to_sparse(self) -> sparse.csr_array:
        """Give the same matrix; it may hold zeros and repeated entries."""
        sites, slots = np.arange(self.lattice.size), range(self.lattice.stencil.slots)
        values = np.stack([self.in_slot(sites, slot) for slot in slots], axis=2)
        return _sparse(values.astype(self.dtype, copy=False), self.lattice.columns)


class HeldMatrix(LatticeMatrix):
    """One that holds its own entries."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def differences(self, vectors: Array) -> Array:
        """Multiply each site's rows by the vectors less their first value at that site."""


class DiagonalMatrix(HeldMatrix):
    """`values` are (sites, block, 1)."""

    symmetric = True

    def __init__(self, lattice: Lattice, values: Array) -> None:
        self.lattice, self.values, self.dtype = lattice, values, values.dtype

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def blocks(self, sites: Array, slots: Array) -> Array:
        found = np.zeros((len(sites), self._block, self._block), self.dtype)
        np.einsum("cii->ci", found)[:] = self.values[sites, :, 0] * (slots == 0)[:, None]
        return found

    def terms(self, sites: Array, slots: Array) -> Iterator[tuple[Array, Array]]:
        central = np.flatnonzero(slots == 0)
        yield central, self.blocks(sites[central], slots[central])

    def product(self, vectors: Array, transposed: bool = False) -> Array:
        return np.asarray(self.values * vectors)

    def differences(self, vectors: Array) -> Array:
        return self.product(vectors - vectors[:, :1])

    def row_sizes(self) -> Array:
        return np.abs(self.values)


class StoredMatrix(HeldMatrix):
    """One that can take boundary conditions."""

    @abstractmethod
    def add_diagonal(self, unknowns: Array, entries: Array) -> None:
        """Add entries to the diagonal, for unknowns that may repeat."""

    @abstractmethod
    def add_blocks(self, unknowns: Array, blocks: Array) -> None:
        """Add blocks (groups, size, size) on groups (groups, size) of one site's unknowns each."""

    @abstractmethod
    def fix(self, unknowns: Array, scales: Array) -> None:
        """Replace these rows by multiples of the identity's. Nothing may be added afterwards."""


class StencilMatrix(StoredMatrix):
    """`values[i, :, slot, :]` couples site i to its neighbour. The last slots may be left out."""

    def __init__(self, lattice: Lattice, values: Array, symmetric: bool) -> None:
        self.lattice, self.values, self.symmetric = lattice, np.ascontiguousarray(values), symmetric
        self.dtype, self._slots = values.dtype, values.shape[2]

    @property
    def _columns(self) -> Array:
        return self.lattice.columns[:, : self._slots]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def blocks(self, sites: Array, slots: Array) -> Array:
        if self._slots == self.lattice.stencil.slots:
            return self.values[sites, :, slots]
        found, stored = np.zeros((len(sites), *[self._block] * 2), self.dtype), slots < self._slots
        found[stored] = self.values[sites[stored], :, slots[stored]]
        return found

    def product(self, vectors: Array, transposed: bool = False) -> Array:
        if self._block > 1 and not transposed:
            return self._by_sites(vectors, False)
        matrix = self._as_sparse.T if transposed else self._as_sparse
        return np.reshape(matrix @ vectors.reshape(-1, vectors.shape[-1]), vectors.shape)

    def differences(self, vectors: Array) -> Array:
        return self._by_sites(vectors, True)

    @cached_property
    def _as_sparse(self) -> sparse.csr_array:
        return _sparse(self.values, self._columns)

    def _by_sites(self, vectors: Array, relative: bool) -> Array:
        rows = self.values.reshape(len(vectors), self._block, -1)
        result = np.empty(vectors.shape, np.result_type(rows, vectors))
        step = max(1, CACHED_ENTRIES // (self._slots * vectors[0].size))
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            gathered = vectors[self._columns[part]].reshape(-1, rows.shape[2], vectors.shape[2])
            times(rows[part], gathered - vectors[part, :1] if relative else gathered, result[part])
        return result

    def row_sizes(self) -> Array:
        sizes = np.abs(self.values).reshape(*self.values.shape[:2], -1)
        return sizes @ np.ones((sizes.shape[-1], 1))

    def add_diagonal(self, unknowns: Array, entries: Array) -> None:
        np.add.at(
            np.einsum("sii->si", self.values[:, :, 0]), divmod(unknowns, self._block), entries
        )

    def add_blocks(self, unknowns: Array, blocks: Array) -> None:
        sites, within = np.divmod(unknowns, self._block)
        self.values[sites[..., None], within[..., None], 0, within[:, None]] += blocks

    def fix(self, unknowns: Array, scales: Array) -> None:
        self.values[np.divmod(unknowns, self._block)] = 0
        self.add_diagonal(unknowns, scales)


Part = tuple[int, HeldMatrix]  # a matrix on a run of the sites, after the number of its first


class JoinedMatrix(LatticeMatrix):
    """The sum of some parts, which it shares with whoever else holds them.

    With the exact `row_sums` (sites, block, 1), products are taken of differences. They then stay
    accurate where a vector is nearly constant, as it is in a very good conductor.
    """

    def __init__(
        self, lattice: Lattice, parts: Sequence[Part], row_sums: Array | None = None
    ) -> None:
        self.lattice, self._row_sums = lattice, row_sums
        self._parts = [(slice(start, start + one.lattice.size), one) for start, one in parts]
        self.dtype = np.result_type(*(one.dtype for _, one in parts))
        self.symmetric = all(one.symmetric for _, one in parts)

    def blocks(self, sites: Array, slots: Array) -> Array:
        found = np.zeros((len(sites), self._block, self._block), self.dtype)
        for chosen, blocks in self.terms(sites, slots):
            found[chosen] += blocks
        return found

    def terms(self, sites: Array, slots: Array) -> Iterator[tuple[Array, Array]]:
        for run, part in self._parts:
            if len(own := np.flatnonzero((run.start <= sites) & (sites < run.stop))):
                for chosen, blocks in part.terms(sites[own] - run.start, slots[own]):
                    yield own[chosen], blocks

    def product(self, vectors: Array, transposed: bool = False) -> Array:
        sums = None if transposed else self._row_sums
        total = np.zeros(vectors.shape, self.dtype) if sums is None else sums * vectors[:, :1]
        for run, part in self._parts:
            own = vectors[run]
            total[run] += part.product(own, transposed) if sums is None else part.differences(own)
        return total

    def row_sizes(self) -> Array:
        total = np.zeros((self.lattice.size, self.lattice.stencil.block, 1))
        for run, part in self._parts:
            total[run] += part.row_sizes()
        return total

    def gatherable(self) -> LatticeMatrix:
        stencil = self.lattice.stencil
        rows = [(run, part.values) for run, part in self._parts if isinstance(part, StencilMatrix)]
        if len(rows) < len(self._parts):
            return self
        shape = (self.lattice.size, stencil.block, stencil.slots, stencil.block)
        values = np.zeros(shape, self.dtype)
        for run, own in rows:
            values[run, :, : own.shape[2]] += own
        return StencilMatrix(self.lattice, values, self.symmetric)


def _sparse(values: Array, columns: Array) -> sparse.csr_array:
    """It shares the values."""
    sites, block, slots, _ = values.shape
    if block > 1:
        columns = columns[:, None, :, None] * block + np.arange(block)
        columns = np.broadcast_to(columns, values.shape)
    starts = np.arange(0, values.size + 1, slots * block, dtype=columns.dtype)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (sites * block,) * 2)
