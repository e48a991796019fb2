"""What a discretization provides: a range of cells in, a local system out."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.integration import Integrand
from slabmpi.linalg.stencil import Lattice, Stencil

FaceKey = tuple[int, int]  # the axis, and the side: 0 for min, 1 for max


class Keep(IntEnum):
    """For which later calls `Scheme.matrix` keeps what it found; each includes those before."""

    NOTHING = 0
    ON_NODES = 1
    LOAD = 2  # of a source; only a hint, since `load` can make up for it


class Load(NamedTuple):
    rows: Array  # the right-hand side, (sites, block, columns)
    inner: list[list[Array]]  # whatever else the scheme needs to give the values at all nodes


class Samples(NamedTuple):
    """The coefficients where the scheme took them. For each axis, the three broadcast together."""

    conductivity: list[Array]  # Gᵢᵢ
    drift: list[Array]  # βᵢ; empty without convection
    reaction: list[Array]  # ρ
    others: list[Array]  # all else that the matrix is made of


class FaceFlux(NamedTuple):
    """What a boundary condition knows of the flux, on all nodes of its face."""

    fixed: Array  # where u is given instead
    flux: Array  # through each node's share of the face, (*nodes, columns); zero where fixed


# From a slab's values on the planes of its two ends to its neighbours' there; None on a boundary.
Neighbours = tuple[Array | None, Array | None]


class Scheme(Protocol):
    """The equations of one single slab, on all sites of its closed box.

    A row on the box's surface holds this slab's share alone: its outward flux, times the product
    of `weights` along the other axes. So two slabs join by adding their rows, and a boundary
    condition is imposed in the same way for all schemes.

    Arrays on nodes have the shape (*grid.shape, columns). The nodes are the scheme's own, and so
    is the meaning of a value there, but all ones stand for the constant one.
    """

    lattice: Lattice
    samples: Samples
    symmetric: bool
    integrates: bool  # its data; otherwise `project` only samples them
    nodes: list[Array]  # along each axis, their reference coordinates
    weights: list[Array]  # for each axis and node; zero where no equation is enforced
    unknown_at: Array  # for each node, its index among the sites' unknowns, or -1
    # How much eliminating inner nodes amplifies; huge for a resonant cell. Set by `matrix`.
    growth: float
    patch_growth: float  # the same, for the faces inside patches; zero if there are none

    def __init__(self, medium: Medium, grid: Grid) -> None:
        """Samples the coefficients, which finds bad input; the heavy work waits for `matrix`."""

    # What the planner asks before there is a slab.

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil: ...

    @staticmethod
    def keeps_symmetry() -> bool:
        """Whether a self-adjoint equation gives a symmetric matrix."""

    # From the data to the equations.

    def matrix(self, dtype: np.dtype, keep: Keep) -> Array:
        """Values for a StencilMatrix."""

    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        """Each component on the nodes that have a weight, as the equations see it. The arrays
        broadcast to grid.shape, or to that of a face."""

    def face_mass(self, integrand: Integrand, face: FaceKey) -> tuple[Array, Array] | None:
        """Where `project` times the weights is too rough a mass matrix for a face: groups of
        unknowns (groups, size), and the blocks (groups, size, size) to add for them."""

    def reaction(self) -> Array:
        """The source whose solution is one, if the faces are insulated."""

    def point_source(self, reference: Array) -> Array | None:
        """A unit delta function at a point (d,), of grid.shape; None if it misses the slab."""

    def load(self, source: Array, residual: Array | None = None) -> Load:
        """For φ on the nodes, and a residual as `error_source` gives it. Needs `matrix` first."""

    def outer_values(self, values: Array) -> Array:
        """What `convection` needs of a neighbour: an array with its two ends along axis 0."""

    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        """β·∇u as a source, for β from `project`."""

    # From the solution of the equations to that of the problem.

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        """The solution on the nodes, from that on the sites (sites, block, columns)."""

    def seam_weights(self) -> Array:
        """(2, *plane): where two slabs' values on their interface differ, the weights of this
        one's at its two ends."""

    def on_grid(self, values: Array) -> Array:
        """The solution at the nodes of the Grid, between which it is a polynomial in each cell."""

    def outflow(
        self, values: Array, source: Array, faces: Mapping[FaceKey, FaceFlux]
    ) -> dict[FaceKey, Array] | None:
        """This slab's share (columns,) of the flux through each outer face, from the discrete
        equations; None if they do not conserve it. Needs `matrix` first."""

    # How wrong it is.

    def local_error(self, values: Array) -> Array:
        """For each cell, about the root mean square of what its polynomial cannot hold,
        (*cells, columns)."""

    def is_heterogeneous(self) -> bool:
        """Whether G, or β along itself, is far from uniform in a cell that does not resolve it."""

    @property
    def cell_conductivity(self) -> Array:
        """The size of G in each cell, (*cells), leaving absorbing layers out."""

    def release(self) -> None:
        """Free what `matrix` keeps."""

    @property
    def nbytes(self) -> int:
        """Of what `matrix` keeps."""


def lattice_of(grid: Grid, stencil: Stencil) -> Lattice:
    """Slabs are cut open along the first axis, even if it is periodic."""
    return _lattice(stencil, grid.patches, (False, *(axis.periodic for axis in grid.axes[1:])))


_lattice = lru_cache(maxsize=8)(Lattice)


def delta(grid: Grid, reference: Array, density: Callable[[float], Array]) -> Array | None:
    """A delta function on the nodes. On an edge, the cells that meet there share it equally.

    `density` gives it on the nodes (order,) of a unit cell, from its place in that cell.
    """
    lines = []
    for axis, position in zip(grid.axes, reference):
        place = (position - axis.low) / axis.width
        if abs(position - (axis.low + round(place) * axis.width)) > 8 * axis.nudge:
            homes = [(int(place), place % 1)]
        else:
            homes = [(round(place) - 1, 1.0), (round(place), 0.0)]
            homes = [
                (c % axis.total, at) for c, at in homes if axis.periodic or 0 <= c < axis.total
            ]
        line = np.zeros(axis.size)
        for cell, fraction in homes:
            if cell in axis.span:
                nodes = axis.cell_indices[cell - axis.span.start]
                line[nodes] += density(fraction) / (len(homes) * axis.width)
        if not line.any():
            return None
        lines.append(line)
    return outer(lines)
