"""What a discretization provides: a range of cells in, a local system out."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Collection, Mapping
from enum import IntEnum
from functools import cached_property, lru_cache
from importlib import import_module
from itertools import product
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Axis, Grid
from slabmpi.discretization.impedance import impedance_terms
from slabmpi.discretization.medium import Medium
from slabmpi.errors import InputError
from slabmpi.integration import Integrand
from slabmpi.linalg.matrix import DiagonalMatrix, HeldMatrix, StoredMatrix
from slabmpi.linalg.stencil import Lattice, Stencil
from slabmpi.problem import DiscretizationSettings, Problem
from slabmpi.problem.settings import METHODS

FaceKey = tuple[int, int]  # the axis, and the side: 0 for min, 1 for max


class Keep(IntEnum):
    """For which later calls `Scheme.matrix` keeps what it found; each includes those before."""

    NOTHING = 0
    ON_NODES = 1
    LOAD = 2  # of a source; only a hint, since `load` can make up for it


class Delta(NamedTuple):
    """A function that vanishes on all but a few nodes."""

    nodes: Array  # their flat indices
    values: Array


class Deltas(NamedTuple):
    """Sources that vanish on all but a few nodes. Written out, they are `values[rows]`."""

    rows: Array  # of grid.shape; zero at the other nodes
    values: Array  # (1 + those few, columns); the first row is zero


def written_out(source: Array, deltas: Deltas | None) -> Array:
    """Give the sum of the two, which broadcasts to (*grid.shape, columns)."""
    return source + deltas.values[deltas.rows] if deltas else source


class CondensedLoad(NamedTuple):
    rows: Array  # the right-hand side, (sites, block, columns)
    inner: list[list[Array]]  # whatever else the scheme needs to give the values at all nodes
    transposed: bool = False  # whether it is for the transposed matrix


class Growth(NamedTuple):
    """How much the eliminations inside a slab amplify; huge next to a resonance."""

    cell: float = 1.0
    patch: float = 0.0  # zero if there are none


class Coupling(IntEnum):
    """How the nodes of the cells are coupled, for the planner. All but the first are symmetric."""

    ANY = 0
    DENSE_INSIDE = 1  # a face's node only with those on its line
    ON_LINES = 2  # every node likewise


class CellCost(NamedTuple):
    """Of eliminating what lies inside one cell, for the planner."""

    kept: float = 0.0  # matrix entries
    moved: float = 0.0  # those that are copied on the way
    flops: float = 0.0  # at the rate of a large matrix product


class Samples(NamedTuple):
    """The coefficients where the scheme took them. For each axis, the three broadcast together,
    and go cell by cell along it."""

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


class Scheme(ABC):
    """The equations of one single slab, on all sites of its closed box.

    A row on the box's surface holds this slab's share alone: its outward flux, times the product
    of `weights` along the other axes. So two slabs join by adding their rows, and a boundary
    condition is imposed in the same way for all schemes.

    Arrays on nodes have the shape (*grid.shape, columns). The nodes are the scheme's own, and so
    is the meaning of a value there, but all ones stand for the constant one. Removed cells add
    nothing to the rows; the coefficients there are those of some live cell.
    """

    keeps_symmetry: ClassVar[bool] = True  # a self-adjoint equation gives a symmetric matrix
    conserves: ClassVar[bool] = False  # it has `outflow`
    has_weak_form: ClassVar[bool] = False  # its error is estimated by a residual, not a second grid
    leaks: ClassVar[bool] = False  # across the field lines of a strongly anisotropic diffusion
    thinnest_slab: ClassVar[int]  # in cells, for the transfer blocks to be smooth
    layer_nodes: ClassVar[int]  # where a layer damps, to keep the grid's reflection near 1e-4
    remedy: ClassVar[str]  # what a user is told to do about a large error,
    remedy_for_jumps: ClassVar[str]  # and about one that jumps in the coefficients cause

    samples: Samples  # they tell the solver of waves, contrast, complex numbers and a null space
    symmetric: bool  # this slab's matrix
    integrates: bool  # its data; otherwise `project` only samples them
    nodes: list[Array]  # along each axis, their reference coordinates
    shares: Array  # (order,), of a cell's side; zero at a node where no equation is enforced
    unknown_at: Array  # for each node, its index among the sites' unknowns, or -1
    growth = Growth()  # set by `matrix`

    def __init__(self, medium: Medium, grid: Grid) -> None:
        """Sample the coefficients, which finds bad input. The heavy work waits for `matrix`."""
        self.medium, self.grid = medium, grid
        periodic = (False, *(axis.periodic for axis in grid.axes[1:]))  # slabs are cut open
        self.lattice = _lattice(self.stencil(grid, medium.mixed), grid.patches, periodic)

    @cached_property
    def weights(self) -> list[Array]:
        """For each axis, the nodes' shares of its length."""
        return [axis.spread(axis.widths, self.shares) for axis in self.grid.axes]

    def volumes(self, between: Collection[int] = ()) -> Array:
        """Give the nodes' shares of the live cells. Along the axes `between`, go cell by cell."""
        if not (self.grid.holes or between):
            return outer(self.weights)
        found = self.grid.live * prod(self.grid.widths)
        for index, axis in enumerate(self.grid.axes):
            found = found if index in between else axis.spread(found, self.shares, index)
        return found

    def areas(self, normal: int, side: int, cells: Array) -> Array:
        """Give the nodes' shares, of grid.shape, of the faces on that side, weighed by `cells`."""
        found = cells * prod(one for k, one in enumerate(self.grid.widths) if k != normal)
        for index, axis in enumerate(self.grid.axes):
            shares = np.eye(axis.order)[-side] if index == normal else self.shares
            found = axis.spread(found, shares, index)
        return found

    def sum_across_periods(self, values: Array) -> None:
        """Give both ends of each periodic axis their sum, in place, for values on the nodes."""
        for axis in np.flatnonzero(self.lattice.periodic):
            along = np.moveaxis(values, axis, 0)
            along[0] = along[-1] = along[0] + along[-1]

    # What is asked before there is a slab.

    @staticmethod
    @abstractmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        """Say where the unknowns sit. `mixed` is true if G has entries off its diagonal."""

    @staticmethod
    def widest_patch(grid: Grid) -> int:
        """Give the side, in cells, of the largest squares that are worth condensing."""
        return 1

    @staticmethod
    def cell_cost(grid: Grid, keep: Keep, coupling: Coupling) -> CellCost:
        return CellCost()

    @staticmethod
    def least_transfer(grid: Grid, cells: float) -> float:
        """Estimate how much of the finest modes crosses so many cells."""
        return 0.0

    @staticmethod
    def quadrature_error(grid: Grid) -> float:
        """Estimate the relative error of the integrals of smooth data, unless it is negligible."""
        return 0.0

    @staticmethod
    @abstractmethod
    def cheaper(settings: DiscretizationSettings) -> tuple[DiscretizationSettings, float]:
        """Give a discretization that errs otherwise, and the ratio of the difference between the
        two solutions to the error of this one."""

    @staticmethod
    @abstractmethod
    def finer(settings: DiscretizationSettings) -> DiscretizationSettings:
        """Give a more accurate discretization."""

    # From the data to the equations.

    @abstractmethod
    def matrix(self, dtype: np.dtype, keep: Keep) -> StoredMatrix:
        """Make the matrix on `lattice`, as yet without boundary conditions."""

    @abstractmethod
    def project(self, integrand: Integrand, face: FaceKey | None = None) -> list[Array]:
        """Give each component as the equations see it, on the nodes that have a weight. The arrays
        broadcast to grid.shape, or to that of a face."""

    def face_mass(self, integrand: Integrand, face: FaceKey) -> tuple[Array, Array] | None:
        """Where `project` times the weights is too rough a mass matrix for a face, give groups of
        unknowns (groups, size) and the blocks (groups, size, size) to add for them."""
        return None

    def impedance(self, side: int, outgoing: int) -> tuple[HeldMatrix, Array]:
        """Give what an absorbing condition adds to the matrix on one end of the slab, and the
        size (sites, block, 1) of its term without derivatives.

        That term alone will do for slabs that are thick beside the spacing of their nodes.
        """
        stencil, numbers = self.lattice.stencil, self.unknown_at[0]
        level = impedance_terms(self.medium, self.grid, side, self.nodes[1:], outgoing)[0]
        diagonal = np.zeros((self.lattice.plane(0).stop, stencil.block, 1), complex)
        level = level * outer(self.weights[1:])
        np.add.at(diagonal.reshape(-1), numbers[numbers >= 0], level[numbers >= 0])
        return DiagonalMatrix(self.lattice.end, diagonal), np.abs(diagonal)

    def reaction(self) -> Array:
        """Give the source whose solution is one, if the faces are insulated."""
        return self.project(self.medium.reaction_integrand())[0]

    @cached_property
    def capacity(self) -> Array:
        """|J| times the capacity, as `project` gives it, with an axis for columns."""
        return self.project(self.medium.capacity_integrand())[0][..., None]

    def stored(self, values: Array, factor: float) -> Array:
        """Give a multiple of the heat that these values hold, as a source."""
        return factor * self.capacity * values

    def holding(self, heat: Array) -> Array:
        """Undo `stored`, on the nodes that have a weight."""
        return heat / np.where(self.volumes()[..., None] > 0, self.capacity, 1)

    def point_source(self, reference: Array) -> Delta | None:
        """Give a unit delta function at a point (d,); None outside the slab."""
        raise NotImplementedError("its entry in METHODS must refuse point sources")

    @abstractmethod
    def load(
        self,
        source: Array,
        deltas: Deltas | None,
        residual: Array | None,
        dtype: np.dtype,
        transposed: bool,
    ) -> CondensedLoad:
        """Condense φ on the nodes, which is the sum of the first two, and a load on their test
        functions. Needs `matrix` first."""

    def outer_values(self, values: Array) -> Array:
        """Give what `convection` needs of a neighbour, with the slab's two ends along axis 0."""
        return values[:, :0]

    @abstractmethod
    def convection(self, drift: list[Array], values: Array, neighbours: Neighbours) -> Array:
        """Give β·∇u as a source, for β from `project`."""

    # From the solution of the equations to that of the problem.

    @abstractmethod
    def on_nodes(self, unknowns: Array, load: CondensedLoad) -> Array:
        """Give the solution on the nodes, from that on the sites (sites, block, columns)."""

    def seam_weights(self) -> Array:
        """Weigh this slab's values on its two ends, (2, *plane), against its neighbours'."""
        return np.ones((2, *[1] * (self.grid.dimension - 1)))

    @property
    def to_grid(self) -> Array:
        """The matrix from the values along a cell's side to those at the Grid's nodes there."""
        return np.eye(self.grid.order)

    def without_lost_layers(self, values: Array) -> Array:
        """Give the solution without the boundary layers that are too thin for its cells."""
        return values

    def on_grid(self, values: Array) -> Array:
        """Give the solution at the Grid's nodes, between which it is a polynomial in each cell."""
        return values

    def outflow(
        self, values: Array, source: Array, deltas: Deltas | None, faces: Mapping[FaceKey, FaceFlux]
    ) -> dict[FaceKey, Array]:
        """Give this slab's share (columns,) of the flux through each outer face, and through the
        bared ones if `faces` has them, from the discrete equations. A face that fixes no node may
        be left out. Needs `matrix` first."""
        raise NotImplementedError("a scheme that conserves must have it")

    # How wrong it is.

    @abstractmethod
    def local_error(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Estimate the root mean square of what each cell cannot hold, (d, *cells, columns): the
        part for which it is too long along each axis. Give the values' norms (columns,) too, for
        these weights of the nodes, since one pass may serve for both."""

    def is_heterogeneous(self) -> bool:
        """Say if G, or β along itself, is far from uniform in a cell that does not resolve it."""
        return False

    @property
    @abstractmethod
    def cell_conductivity(self) -> Array:
        """The size of G in each cell, (*cells), leaving absorbing layers out."""

    def release(self) -> None:  # noqa: B027
        """Free what `matrix` keeps."""

    @property
    def nbytes(self) -> int:
        """The size of what `matrix` keeps."""
        return 0


_lattice = lru_cache(maxsize=8)(Lattice)


def scheme_of(problem: Problem) -> type[Scheme]:
    module, name = METHODS[problem.discretization.method].scheme.split(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def delta(
    grid: Grid, reference: Array, density: Callable[[float], Array], per_volume: bool = True
) -> Delta | None:
    """A delta function, or None on another slab. Cells that meet at it share it equally.

    `density` gives it on the nodes (order,) of a unit cell, from its place in that cell. Unless
    it is `per_volume`, the cells' sizes do not enter.
    """
    first, *others = grid.axes
    along = _homes(first, reference[0])
    if not (grid.holes or any(cell in first.span for cell, _ in along)):
        return None
    homes = list(product(along, *map(_homes, others, reference[1:])))
    if grid.holes:
        homes = [one for one in homes if not grid.holes.removed[*(cell for cell, _ in one)]]
    if not homes:  # on another grid than the problem's own
        raise InputError("a point source lies in a cell that domain.exclude removes")
    if not (own := [one for one in homes if one[0][0] in first.span]):
        return None
    places, values = [], []
    for home in own:
        nodes, shares = np.zeros((), int), np.array(1 / len(homes))
        for axis, (cell, fraction) in zip(grid.axes, home):
            width = axis.all_edges[cell + 1] - axis.all_edges[cell] if per_volume else 1
            corner = (cell - axis.span.start) * (axis.order - 1)
            nodes = np.add.outer(axis.size * nodes, np.arange(corner, corner + axis.order))
            shares = np.multiply.outer(shares / width, density(fraction))
        places.append(nodes.ravel())
        values.append(shares.ravel())
    if len(own) == 1:
        return Delta(places[0], values[0])
    distinct, index = np.unique(places, return_inverse=True)
    return Delta(distinct, np.bincount(index.ravel(), np.ravel(values)))


def _homes(axis: Axis, position: float) -> list[tuple[int, float]]:
    """List the cells that a position lies in or on, with its place in each."""
    cell = bisect(axis.all_edges, position, 1, axis.total) - 1
    (low, high), position = axis.all_edges[cell : cell + 2].tolist(), float(position)
    if min(abs(position - low), abs(high - position)) > 8 * axis.nudge:
        return [(cell, (position - low) / (high - low))]
    nearest = cell + (high - position < position - low)
    both = (nearest - 1, 1.0), (nearest, 0.0)
    return [(c % axis.total, at) for c, at in both if axis.periodic or 0 <= c < axis.total]
