"""Block-sparse matrices whose pattern is a stencil on a box of cells."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from slabmpi.arrays import Array
from slabmpi.linalg.dense import times


@dataclass(frozen=True)
class Stencil:
    """Where the unknowns sit, and which of them are coupled.

    Unknowns come in *sites* of `block` each, at integer coordinates. Sites are the vertices of
    the cells or, if `staggered`, their faces: a cell is then two steps long, and a site has
    exactly one even coordinate. A site's neighbours are numbered by *slot*; slot 0 is itself.
    """

    dimension: int
    block: int = 1
    staggered: bool = False
    diagonals: bool = False  # vertices are coupled across the cells' faces too

    @property
    def stride(self) -> int:
        """The length of a cell."""
        return 2 if self.staggered else 1

    @cached_property
    def offsets(self) -> Array:
        """The steps (kinds, slots, d) to a site's neighbours. A face's kind is its normal axis."""
        unit = np.eye(self.dimension, dtype=int)
        if self.staggered:
            to_faces = np.concatenate([-unit, unit])
            steps = [np.concatenate([to_faces - normal, to_faces + normal]) for normal in unit]
            return np.array([[0 * unit[0], *own[own.any(axis=1)]] for own in steps])
        reach = 2 if self.diagonals else 1
        every = product((0, -1, 1), repeat=self.dimension)
        return np.array([[step for step in every if np.count_nonzero(step) <= reach]])

    @property
    def slots(self) -> int:
        return self.offsets.shape[1]

    def slot(self, step: Array, kind: int = 0) -> int:
        return int(np.flatnonzero((self.offsets[kind] == step).all(axis=1))[0])

    def sites(self, ranges: list[Array]) -> Array:
        """The coordinates (sites, d) of the sites in a product of ranges, first axis slowest."""
        points = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, self.dimension)
        return points[(points % 2 == 0).sum(axis=1) == 1] if self.staggered else points

    def neighbours(self, sites: Array) -> Array:
        """The coordinates (sites, slots, d) of the neighbours of sites (sites, d)."""
        return sites[:, None] + self.offsets[self.kinds(sites)]

    def kinds(self, sites: Array) -> Array:
        """Of sites (sites, d); one for all if the stencil is not staggered."""
        return np.argmin(sites % 2, axis=1) if self.staggered else np.zeros(1, int)


@dataclass(frozen=True)
class Lattice:
    """The numbered sites of a box of cells, with those on its surface. Planes are contiguous."""

    stencil: Stencil
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]

    @property
    def extent(self) -> tuple[int, ...]:
        stride = self.stencil.stride
        return tuple(stride * n + (not wraps) for n, wraps in zip(self.cells, self.periodic))

    @cached_property
    def coordinates(self) -> Array:
        """Of every site, (sites, d)."""
        return self.stencil.sites([np.arange(length, dtype=np.int32) for length in self.extent])

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @cached_property
    def _numbers(self) -> Array:
        numbers = np.full(self.extent, -1, np.int64)
        numbers[tuple(self.coordinates.T)] = np.arange(self.size)
        return numbers

    def number(self, coordinates: Array) -> Array:
        """The numbers (...) of the sites at coordinates (..., d); -1 outside the box."""
        along = np.moveaxis(coordinates, -1, 0)
        numbers = self._numbers.take(np.ravel_multi_index(tuple(along), self.extent, mode="wrap"))
        for position, length, wraps in zip(along, self.extent, self.periodic):
            if not wraps:
                numbers[(position < 0) | (position >= length)] = -1
        return numbers

    @cached_property
    def columns(self) -> Array:
        """The neighbours (sites, slots) of every site; itself where there is none."""
        found = self.number(self.stencil.neighbours(self.coordinates))
        columns = np.where(found < 0, found[:, :1], found)
        return columns.astype(np.int32 if columns.size < 2**31 else np.int64)

    def plane(self, cell: int) -> slice:
        """The sites on the plane that lies `cell` cells along the first axis."""
        position = cell * self.stencil.stride
        start, stop = np.searchsorted(self.coordinates[:, 0], [position, position + 1])
        return slice(int(start), int(stop))


@dataclass(frozen=True)
class StencilMatrix:
    """`values[i, :, slot, :]` couples site i to its neighbour; it is zero where there is none.

    With exact `row_sums`, products are taken of differences. They then stay accurate where a
    vector is nearly constant, as it is in a very good conductor.
    """

    lattice: Lattice
    values: Array  # (sites, block, slots, block)
    symmetric: bool
    row_sums: Array | None = None  # (sites, block, 1)
    # Runs of rows that stand in for those of `values`, which is shared; each with its first site.
    replaced: list[tuple[int, Array]] = field(default_factory=list)

    def __matmul__(self, vectors: Array) -> Array:
        return self.product(vectors, range(len(vectors)))

    def merged(self, dtype: np.dtype, scale: float = 1.0) -> "StencilMatrix":
        """The matrix times `scale`, in that type and with all its rows in `values`."""
        if dtype == self.values.dtype and scale == 1 and not self.replaced:
            return self
        values = np.multiply(self.values, scale, out=np.empty(self.values.shape, dtype))
        for start, rows in self.replaced:
            values[start : start + len(rows)] = rows * scale
        return StencilMatrix(self.lattice, values, self.symmetric)

    def product(self, vectors: Array, wanted: range) -> Array:
        """With vectors (sites, block, columns). Sites that are not `wanted` may be left zero."""
        result = self._shared_product(vectors, wanted)
        for start, rows in self.replaced:
            part, columns = slice(start, start + len(rows)), self.lattice.columns
            if rows.shape[1] == 1:
                result[part, 0] = _sparse(rows, columns[part], len(vectors)) @ vectors[:, 0]
            else:
                gathered = vectors[columns[part]].reshape(len(rows), -1, vectors.shape[-1])
                result[part] = rows.reshape(*rows.shape[:2], -1) @ gathered
        return result

    def _shared_product(self, vectors: Array, wanted: range) -> Array:
        sites, block, slots, _ = self.values.shape
        if block == 1 and self.row_sums is None:
            return (_sparse(self.values, self.lattice.columns, sites) @ vectors[:, 0])[:, None]
        rows = self.values.reshape(sites, block, slots * block)
        result = np.zeros(vectors.shape, np.result_type(rows, vectors))
        step = max(1, 2**18 // (slots * vectors[0].size))
        for part in (slice(start, min(start + step, wanted.stop)) for start in wanted[::step]):
            gathered = vectors[self.lattice.columns[part]]
            gathered = gathered.reshape(len(gathered), slots * block, -1)
            if self.row_sums is None:
                result[part] = times(rows[part], gathered)
            else:
                level = vectors[part, :1]
                result[part] = rows[part] @ (gathered - level) + self.row_sums[part] * level
        return result

    def transposed_product(self, vectors: Array) -> Array:
        return (self.to_sparse().T @ vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)

    def row_sizes(self, sites: Array) -> Array:
        """The sums of moduli (sites, block, 1) along these sites' rows."""
        sizes, ones = np.empty((*self.values.shape[:2], 1)), np.ones((self.values[0, 0].size, 1))
        step = 1 + 2**16 // self.values[0].size
        runs = [(start, self.values[start : start + step]) for start in range(0, len(sizes), step)]
        for start, rows in runs + self.replaced:
            sizes[start : start + len(rows)] = np.abs(rows).reshape(*rows.shape[:2], -1) @ ones
        return sizes[sites]

    def to_sparse(self) -> sparse.csr_array:
        """The same matrix; it may hold zeros and repeated entries."""
        values = self.merged(self.values.dtype).values
        return _sparse(values, self.lattice.columns, len(values))


def _sparse(rows: Array, columns: Array, sites: int) -> sparse.csr_array:
    """Some rows of a matrix on so many sites, sharing their values."""
    count, block, slots, _ = rows.shape
    if block > 1:
        columns = np.broadcast_to(columns[:, None, :, None] * block + np.arange(block), rows.shape)
    starts = np.arange(0, rows.size + 1, slots * block, dtype=columns.dtype)
    return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (count * block, sites * block))
