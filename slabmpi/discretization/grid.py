"""The tensor grid of nodes that all schemes give their solution on."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization import chebyshev
from slabmpi.problem import Problem
from slabmpi.problem.cells import edges_of
from slabmpi.problem.holes import Holes

NEGLIGIBLE = 1e-30  # the weight of a removed cell in a mean: it counts only where no other does


@dataclass(frozen=True)
class Axis:
    """A run of cells, each with `order` Chebyshev nodes; neighbours share an end node.

    Order 2 gives the vertices of finite differences. A periodic axis has both its end nodes.
    """

    low: float
    high: float
    total: int  # cells between low and high
    order: int
    periodic: bool
    span: range  # the cells in view: all of them, or a slab's
    stated: tuple[float, ...] = ()  # the edges of all cells, unless they are equal

    @property
    def cells(self) -> int:
        return len(self.span)

    @property
    def widths(self) -> Array:
        """The lengths (cells,) of the cells in view, or (1,) if all cells are equal."""
        return np.diff(self.edges) if self.stated else np.array([self.mean_width])

    @property
    def mean_width(self) -> float:
        """Of all cells."""
        return (self.high - self.low) / self.total

    def width_at(self, position: float) -> float:
        """The length of the cell in which a position lies, be it in view or not."""
        if not self.stated:
            return self.mean_width
        return float(np.diff(self.all_edges)[self.all_edges[1:-1].searchsorted(position)])

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.cells * (self.order - 1) + 1

    @property
    def cell_indices(self) -> Array:
        """For each cell, the indices (cells, order) of its nodes."""
        return np.arange(self.cells)[:, None] * (self.order - 1) + np.arange(self.order)

    @property
    def cell_nodes(self) -> Array:
        """For each cell, the coordinates (cells, order) of its nodes."""
        if self.stated:
            edges, within = self.edges[:, None], chebyshev.nodes(self.order)
            return edges[:-1] * (1 - within) + edges[1:] * within
        fraction = (np.array(self.span)[:, None] + chebyshev.nodes(self.order)) / self.total
        return self.low * (1 - fraction) + self.high * fraction

    @property
    def edges(self) -> Array:
        """Of the cells in view, (cells + 1,)."""
        return self.all_edges[self.span.start : self.span.stop + 1].copy()

    @cached_property
    def all_edges(self) -> Array:
        return edges_of(self.low, self.high, self.total, self.stated)

    @property
    def nodes(self) -> Array:
        """The coordinates (size,)."""
        by_cell = self.cell_nodes
        return np.append(by_cell[:, :-1], by_cell[-1, -1])

    @property
    def weights(self) -> Array:
        """Quadrature weights (size,) over the cells in view."""
        return self.spread(self.widths, chebyshev.quadrature(self.order))

    def spread(self, values: Array, shares: Array, axis: int = 0) -> Array:
        """From the cells along an axis of `values` to the nodes, each of which takes these
        `shares` (order,) of the cells that it lies in."""
        values, step = np.moveaxis(values, axis, 0), self.order - 1
        total = np.zeros((self.size, *values.shape[1:]), np.result_type(values, shares))
        for node, share in enumerate(shares):
            total[node::step][: self.cells] += share * values
        return np.moveaxis(total, 0, axis)

    @property
    def nudge(self) -> float:
        """A step just long enough to leave a cell's edge, whatever the rounding."""
        return 2.0**-45 * max(abs(self.low), abs(self.high))

    def beside(self, points: Array, direction: int) -> Array:
        """Just above (1) or just below (-1) the points, yet inside the cells in view."""
        first, last = self.cell_nodes[[0, -1], [0, -1]]
        return np.clip(points + direction * self.nudge, first + self.nudge, last - self.nudge)


@dataclass(frozen=True)
class Grid:
    """The nodes of the whole box of reference coordinates, or of a part cut across axis 0.

    A spectral scheme condenses *patches* of `patch` cells a side to their surfaces.
    """

    axes: tuple[Axis, ...]
    patch: int = 1
    holes: Holes | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Grid":
        domain, settings = problem.domain, problem.discretization
        sides = zip(domain.bounds, settings.cells, domain.periodic, settings.edges, strict=True)
        axes = (Axis(*ends, n, settings.order, wraps, range(n), at) for ends, n, wraps, at in sides)
        return cls(tuple(axes), holes=domain.holes)

    def part(self, cells: range, patch: int = 1) -> "Grid":
        """The nodes of these cells of the first axis, both bounding planes included."""
        return Grid((replace(self.axes[0], span=cells), *self.axes[1:]), patch, self.holes)

    @cached_property
    def live(self) -> Array:
        """True for the cells that are not removed; broadcasts to `cells`."""
        if not self.holes:
            return np.ones([1] * self.dimension, bool)
        return ~self.holes.removed[self.axes[0].span]

    def bared(self, axis: int, side: int) -> Array:
        """True for the live cells, (*cells), whose neighbour on that side is removed."""
        assert self.holes
        return self.live & self.holes.beside(self.axes[0].span, axis, side)

    def at_nodes(self, values: Array) -> Array:
        """From the cells to the nodes, each of which takes the largest value around it."""
        values = np.broadcast_to(values, self.cells)
        for index, axis in enumerate(self.axes):
            around = (np.arange(axis.size) - [[1], [0]]) // (self.order - 1)
            values = np.maximum(*(values.take(cells, index, mode="clip") for cells in around))
        return values

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def order(self) -> int:
        return self.axes[0].order

    @property
    def spectral(self) -> bool:
        """Whether the cells have inner nodes, as all but those of finite differences have."""
        return self.order > 2

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def equal(self) -> bool:
        """Whether all cells have one shape."""
        return not any(axis.stated for axis in self.axes)

    @property
    def widths(self) -> tuple[Array, ...]:
        """For each axis, the cells' lengths along it, which broadcast to `cells`."""
        return np.ix_(*(axis.widths for axis in self.axes))

    def widths_of(self, cells: Array) -> Array:
        """The same (d, cells) for the cells with these flat indices."""
        return np.array([np.broadcast_to(along, self.cells).flat[cells] for along in self.widths])

    @property
    def patches(self) -> tuple[int, ...]:
        return tuple(axis.cells // self.patch for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def edges(self, face: tuple[int, int] | None = None) -> list[Array]:
        """Of the cells along each axis; on a face (axis, side), only its own along that axis."""
        edges = [axis.edges for axis in self.axes]
        if face:
            edges[face[0]] = edges[face[0]][[-face[1]]]
        return edges

    def cell_shape(self, nodes: int, face: tuple[int, int] | None = None) -> tuple[int, ...]:
        """That of an array (*cells, *nodes) with so many nodes a side, or of one on a face."""
        sizes = enumerate((*self.cells, *[nodes] * self.dimension))
        return tuple(1 if face and k % self.dimension == face[0] else size for k, size in sizes)

    def outer_faces(self) -> list[tuple[int, int]]:
        """The faces (axis, side) that lie on those of the whole box, periodic ones included."""
        first = self.axes[0]
        at_end = (first.span.start == 0, first.span.stop == first.total)
        return [(i, side) for i in range(self.dimension) for side in (0, 1) if i or at_end[side]]

    @property
    def mesh(self) -> tuple[Array, ...]:
        """The nodes as an open grid: one array for each axis, which broadcast to `shape`."""
        return np.ix_(*(axis.nodes for axis in self.axes))

    @property
    def weights(self) -> Array:
        """Quadrature weights in reference coordinates, of `shape`."""
        return outer(axis.weights for axis in self.axes)
