"""Where the unknowns of a box of cells sit, and which of them are coupled."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from slabmpi.arrays import Array


@dataclass(frozen=True)
class Stencil:
    """Unknowns come in *sites* of `block` each, at integer coordinates. Sites are the vertices of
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
        if self.staggered:
            return 4 * self.dimension - 1
        return 1 + 2 * self.dimension ** (1 + self.diagonals)

    def slot(self, step: Array, kind: int = 0) -> int:
        return int(np.flatnonzero((self.offsets[kind] == step).all(axis=1))[0])

    @cached_property
    def to_faces(self) -> Array:
        """The steps (2d, d) from a cell's centre to its faces: axis by axis, the low one first."""
        unit = np.eye(self.dimension, dtype=int)
        return np.array([sign * normal for normal in unit for sign in (-1, 1)])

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
        """With a margin of one cell all around."""
        numbers, margin = np.full(self.extent, -1, np.int64), self.stencil.stride
        numbers[tuple(self.coordinates.T)] = np.arange(self.size)
        for axis, wraps in enumerate(self.periodic):
            widths = [(margin * (k == axis),) * 2 for k in range(numbers.ndim)]
            numbers = (
                np.pad(numbers, widths, "wrap")
                if wraps
                else np.pad(numbers, widths, constant_values=-1)
            )
        return numbers

    def number(self, origins: Array, steps: Array) -> Array:
        """The numbers (origins, steps) of the sites that some steps (steps, d) reach from the
        origins (origins, d). They may lie a cell outside the box, where the number is -1."""
        strides = np.array(self._numbers.strides) // self._numbers.itemsize
        return self._numbers.take(
            np.add.outer((origins + self.stencil.stride) @ strides, steps @ strides)
        )

    @cached_property
    def numbers_of_vertices(self) -> Array:
        """If those are the sites: one more along each axis than cells, the last of a periodic axis
        being its first."""
        numbers = self._numbers[tuple(slice(1, count + 2) for count in self.cells)].copy()
        numbers.flags.writeable = False  # all slabs of this shape share them
        return numbers

    @cached_property
    def columns(self) -> Array:
        """The `neighbours` of every site."""
        return self.neighbours(slice(None))

    def neighbours(self, sites: Array | slice) -> Array:
        """Give the numbers (sites, slots) of theirs; a site's own where there is none."""
        origins, slots = self.coordinates[sites], self.stencil.slots
        numbers = np.empty((len(origins), slots), np.int32 if self.size * slots < 2**31 else int)
        kinds = np.broadcast_to(self.stencil.kinds(origins), len(origins))
        for kind, steps in enumerate(self.stencil.offsets):
            found = self.number(origins[kinds == kind], steps)
            numbers[kinds == kind] = np.where(found < 0, found[:, :1], found)
        return numbers

    def plane(self, cell: int) -> slice:
        """The sites on the plane that lies `cell` cells along the first axis."""
        position = cell * self.stencil.stride
        start, stop = np.searchsorted(self.coordinates[:, 0], [position, position + 1])
        return slice(int(start), int(stop))

    @cached_property
    def end(self) -> "Lattice":
        """That of one plane across the first axis."""
        return Lattice(self.stencil, (0, *self.cells[1:]), self.periodic)
