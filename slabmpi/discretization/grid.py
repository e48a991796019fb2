"""The tensor grid of nodes that all schemes give their solution on."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization import chebyshev
from slabmpi.problem import Problem


@dataclass(frozen=True)
class Axis:
    """A run of equal cells, each with `order` Chebyshev nodes; neighbours share an end node.

    Order 2 gives the vertices of finite differences. A periodic axis has both its end nodes.
    """

    low: float
    high: float
    total: int  # cells between low and high
    order: int
    periodic: bool
    span: range  # the cells in view: all of them, or a slab's

    @property
    def cells(self) -> int:
        return len(self.span)

    @property
    def width(self) -> float:
        """The length of one cell."""
        return (self.high - self.low) / self.total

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
        fraction = (np.array(self.span)[:, None] + chebyshev.nodes(self.order)) / self.total
        return self.low * (1 - fraction) + self.high * fraction

    @property
    def edges(self) -> Array:
        """Of the cells in view, (cells + 1,)."""
        fraction = np.arange(self.span.start, self.span.stop + 1) / self.total
        return self.low * (1 - fraction) + self.high * fraction

    @property
    def nodes(self) -> Array:
        """The coordinates (size,)."""
        by_cell = self.cell_nodes
        return np.append(by_cell[:, :-1], by_cell[-1, -1])

    @property
    def weights(self) -> Array:
        """Quadrature weights (size,) over the cells in view."""
        by_cell = np.tile(chebyshev.quadrature(self.order) * self.width, self.cells)
        return np.bincount(self.cell_indices.ravel(), by_cell)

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

    @classmethod
    def of(cls, problem: Problem) -> "Grid":
        domain, settings = problem.domain, problem.discretization
        sides = zip(domain.bounds, settings.cells, domain.periodic, strict=True)
        return cls(
            tuple(Axis(*ends, n, settings.order, wraps, range(n)) for ends, n, wraps in sides)
        )

    def part(self, cells: range, patch: int = 1) -> "Grid":
        """The nodes of these cells of the first axis, both bounding planes included."""
        return Grid((replace(self.axes[0], span=cells), *self.axes[1:]), patch)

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
