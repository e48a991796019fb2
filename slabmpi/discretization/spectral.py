"""What the spectral schemes share: a polynomial in each cell, condensed to the faces of patches.

The inner nodes are eliminated first, and then the faces inside each patch of cells. That leaves a
block stencil on the faces of the patches.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from math import gcd, log2, prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.cell import Cell
from slabmpi.discretization.cell_factors import pays_to_invert
from slabmpi.discretization.coefficients import HETEROGENEOUS, NOT_UNIFORM, CellCoefficients
from slabmpi.discretization.condensation import Assembler, Condensation, batch_size
from slabmpi.discretization.grid import NEGLIGIBLE, Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import CellCost, CondensedLoad, Growth, Keep, Scheme
from slabmpi.discretization.vertex import VertexScheme
from slabmpi.integration import Moments, legendre
from slabmpi.integration.cells import ROUGH
from slabmpi.linalg.patches import Patches
from slabmpi.linalg.stencil import Stencil
from slabmpi.linalg.threads import in_threads
from slabmpi.problem.settings import MAX_ORDER, DiscretizationSettings

GROUP_ENTRIES = 10**5  # of the maps of the cells that are condensed together; they fit the cache
WIDEST_PATCH = 100  # unknowns on a face; larger patches cost more flops than they save the slabs
THREADS_FROM = 100  # inner nodes; smaller cells spend their time under Python's lock
LOWER_ORDER = 0.74  # of a second solve, over the first's; in 2D it then costs a third as much


class Group(NamedTuple):
    patches: slice
    cells: slice
    condensation: Condensation


class SpectralScheme(Scheme):
    """`along` (order - 2,) are the weights of a face's rows along a unit side."""

    has_weak_form, thinnest_slab = True, 1
    remedy = remedy_for_jumps = "raise discretization.order or discretization.cells"
    _weighs_loads: bool  # a row inside a cell is an integral, and not a value at its node

    def __init__(self, medium: Medium, grid: Grid, cell: Cell, along: Array) -> None:
        super().__init__(medium, grid)
        self.cell = cell
        self.coefficients = CellCoefficients(medium, grid)
        self.shares = np.pad(along, 1)
        on_face = outer([along / cell.quadrature] * (grid.dimension - 1)).ravel()
        self._face_scale = np.tile(on_face, 2 * grid.dimension)
        self.release()

        unit = np.eye(grid.dimension, dtype=int)
        self._to_faces = np.array([sign * normal for normal in unit for sign in (-1, 1)])
        centres = 2 * np.indices(grid.patches).reshape(grid.dimension, -1).T + 1
        self._sites = self.lattice.number(centres[:, None] + self._to_faces)  # (patches, faces)
        self._cells = _by_patch(grid)
        indices = by_cell([axis.cell_indices for axis in grid.axes])
        nodes = np.ravel_multi_index(indices, grid.shape).reshape(prod(grid.cells), -1)
        nodes = nodes[self._cells]
        self._active, self._inactive = nodes[:, cell.active], nodes[:, cell.inactive]
        self.unknown_at = np.full(grid.shape, -1)
        block = self.lattice.stencil.block
        patches = Patches(grid.dimension, cell.block, grid.patch)
        on_faces = patches.outer(self._active[:, cell.faces, None])
        self.unknown_at.flat[on_faces] = self._sites[..., None] * block + np.arange(block)
        if grid.holes:  # then each cell is a patch
            lists = self._cells, self._sites, self._active, self._inactive
            live = grid.live.ravel()
            self._cells, self._sites, self._active, self._inactive = (one[live] for one in lists)

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        block = (grid.patch * (grid.order - 2)) ** (grid.dimension - 1)
        return Stencil(grid.dimension, block, staggered=True)

    @staticmethod
    def widest_patch(grid: Grid) -> int:
        """In 3D a cell's faces are large enough for BLAS already. A hole's faces must stay."""
        if grid.dimension > 2 or grid.holes:
            return 1
        most = max(WIDEST_PATCH // (grid.order - 2), 1)
        return gcd(2 ** (most.bit_length() - 1), *grid.cells)

    @staticmethod
    def cell_cost(grid: Grid, keep: Keep, symmetric: bool) -> CellCost:
        block, loads = (grid.order - 2) ** (grid.dimension - 1), keep is Keep.LOAD
        inner, faces = block * (grid.order - 2), 2 * grid.dimension * block
        if symmetric and pays_to_invert(inner, faces):
            return CellCost(0.56 * inner**2, 4 * (inner + faces) ** 2, inner**3 / 0.6)
        merged = 7 * log2(grid.patch) * block**2
        kept = inner * (faces + loads * inner) + (2.2 if loads and not symmetric else 1.2) * merged
        flops = 2 / 3 * inner**3 + 2 * inner * faces * (inner + faces)
        return CellCost(kept, 4 * merged, flops / 0.35 + 200 * (grid.patch - 1) * block**3)

    @staticmethod
    def least_transfer(grid: Grid, cells: float) -> float:
        """A polynomial cannot decay as fast as they do."""
        return 0.3 * grid.axes[1].size ** 0.5 * (0.75 / (grid.order - 1) ** 2) ** cells

    @staticmethod
    def cheaper(settings: DiscretizationSettings) -> tuple[DiscretizationSettings, float]:
        if settings.order <= 4:
            return VertexScheme.cheaper(settings)
        return replace(settings, order=max(round(LOWER_ORDER * settings.order), 4)), 1.0

    @staticmethod
    def finer(settings: DiscretizationSettings) -> DiscretizationSettings:
        return replace(settings, method="mixed", order=min(settings.order + 2, MAX_ORDER + 2))

    @abstractmethod
    def _assembler(self, dtype: np.dtype) -> tuple[Assembler, bool]:
        """The cells' equations, and whether all cells have the same."""

    def release(self) -> None:
        self._groups: list[Group] = []
        self._takes_loads = False

    @property
    def nbytes(self) -> int:
        return sum(group.condensation.nbytes for group in self._groups)

    def matrix(self, dtype: np.dtype, keep: Keep) -> Array:
        stencil, faces = self.lattice.stencil, len(self._to_faces)
        values = np.zeros((self.lattice.size, stencil.block, stencil.slots, stencil.block), dtype)
        slots = [
            [stencil.slot(other - own, kind=face // 2) for other in self._to_faces]
            for face, own in enumerate(self._to_faces)
        ]
        self.release()
        self._takes_loads = keep is Keep.LOAD
        own = np.result_type(float, *{np.asarray(one).dtype for one in chain(*self.samples)})
        own = own if dtype.kind == "c" else dtype
        assemble, uniform = self._assembler(own)

        def condense(run: tuple[slice, slice]) -> tuple[Group, Array]:
            numbers = self._cells[:1] if uniform else self._cells[run[1]]
            condensation = Condensation(self.cell, self.grid.patch, self.symmetric, own != dtype)
            maps = condensation.maps(assemble, numbers, own, self._takes_loads)
            return Group(*run, condensation), maps

        runs = list(self._in_groups(uniform))
        most = len(runs) if self.cell.inner.stop >= THREADS_FROM else 1
        for group, maps in in_threads(condense, runs, most):
            patches, _, condensation = group
            if keep:
                self._groups.append(group)
            self.growth = Growth(*map(max, self.growth, condensation.growth))
            by_face = maps.reshape(len(maps), faces, stencil.block, faces, stencil.block)
            for row, column in np.ndindex(faces, faces):
                sites, entries = self._sites[patches, row], by_face[:, row, :, column]
                # Only a face's own block has a share from both sides.
                slot = slots[row][column]
                values[sites, :, slot] = entries if slot else entries + values[sites, :, 0]
        return values

    def _in_groups(self, uniform: bool) -> Iterator[tuple[slice, slice]]:
        """Runs of patches, with their cells."""
        each, size = self.grid.patch**self.grid.dimension, len(self._to_faces) * self.cell.block
        cells = max(GROUP_ENTRIES // size**2, batch_size(self.cell.inner.stop, size))
        step = max(1, len(self._sites) if uniform else cells // each)
        for start in range(0, len(self._sites), step):
            yield slice(start, start + step), slice(start * each, (start + step) * each)

    def load(self, source: Array, residual: Array | None, transposed: bool) -> CondensedLoad:
        columns, cell = source.shape[-1], self.cell
        transposed = transposed and not self.symmetric
        rows = np.zeros((self.lattice.size, self.lattice.stencil.block, columns), source.dtype)
        sourced = transposed or bool(source.any())
        if not sourced and residual is None:
            return CondensedLoad(rows, [])
        if (sourced or self.medium.convects) and not self._takes_loads:
            self.matrix(source.dtype, Keep.LOAD)  # for the factors that it leaves
        source, particular = source.reshape(-1, columns), []
        for patches, cells, condensation in self._groups:
            measure = self._measure(cells)
            loads = source[self._active[cells, cell.inner]] * measure**self._weighs_loads
            if residual is None:
                inside, fluxes = condensation.solve_inside(loads, transposed)
            else:
                shares = self._residual_by_cell(residual.reshape(-1, columns), cells)
                inside, fluxes = self._solve_for_residual(
                    condensation, loads, shares, measure, transposed
                )
            scale = self._face_scale[: cell.block]
            fluxes, on_faces = condensation.pass_up(fluxes, scale, transposed)
            particular.append([inside, *on_faces])
            for face, flux in enumerate(np.split(fluxes, len(self._to_faces), axis=1)):
                rows[self._sites[patches, face]] -= flux
        return CondensedLoad(rows, particular, transposed)

    def _measure(self, cells: slice) -> Array:
        """The weights (cells, inner nodes, 1) of a quadrature."""
        chosen = self._cells[:1] if self.grid.equal else self._cells[cells]
        unit = outer([self.cell.quadrature] * self.grid.dimension).reshape(-1, 1)
        return self.grid.widths_of(chosen).prod(axis=0)[:, None, None] * unit

    def _residual_by_cell(self, residual: Array, cells: slice) -> Array:
        """Each cell's share of it on its active nodes, (cells, active nodes, columns)."""
        active, inactive = (
            residual[nodes[cells]] * shares[cells]
            for nodes, shares in zip((self._active, self._inactive), self._shares)
        )
        return active + self.cell.to_inactive.T @ inactive

    def _solve_for_residual(
        self,
        condensation: Condensation,
        loads: Array,
        residual: Array,
        measure: Array,
        transposed: bool,
    ) -> tuple[Array, Array]:
        """Without factors, the solution inside the cells is left out: it reaches no further."""
        inner, on_faces = residual[:, self.cell.inner], residual[:, self.cell.faces]
        as_loads = inner if self._weighs_loads else inner / measure
        scale = self._face_scale[:, None]
        if self._takes_loads and (self.symmetric or self.medium.convects or transposed):
            inside, fluxes = condensation.solve_inside(loads + as_loads, transposed)
            return inside, fluxes - scale * on_faces
        # Collocation takes a rough load amiss; the transposed extension does not.
        inside, fluxes = np.zeros(()), scale * (condensation.extension_transposed(inner) - on_faces)
        if self._takes_loads:
            both, more = condensation.solve_inside(np.concatenate([loads, as_loads], axis=-1))
            inside = np.add(*np.split(both, 2, axis=-1))
            fluxes = fluxes + more[..., : loads.shape[-1]]
        return inside, fluxes

    def _active_values(self, unknowns: Array, load: CondensedLoad) -> Iterator[tuple[slice, Array]]:
        """Runs of cells, with the solution (cells, active nodes, columns) in them."""
        assert self._groups or not len(self._cells), "`matrix` kept nothing"
        for index, (patches, cells, condensation) in enumerate(self._groups):
            faces = unknowns[self._sites[patches]]
            faces = faces.reshape(len(faces), -1, unknowns.shape[-1])
            particular = load.inner[index] if load.inner else []
            yield cells, condensation.hand_down(faces, particular, load.transposed)

    def is_heterogeneous(self) -> bool:
        plain = self.coefficients
        if self.medium.convects:  # a flow that speeds up within a cell acts as a jump in G does
            drift, axes = plain.drift[1], range(self.grid.dimension)
            if any(_varies_along(drift, axis, self.grid.order - 2) for axis in axes):
                return True
        if self.medium.geometry.layers or self.medium.geometry.revolution:
            plain = CellCoefficients(self.medium.without_layers(), self.grid)
        least = HETEROGENEOUS if self.integrates else NOT_UNIFORM
        return plain.conductivity.is_heterogeneous(least)

    @cached_property
    def cell_conductivity(self) -> Array:
        dimension = self.grid.dimension
        diagonal, nodes = self.coefficients.plain_conductivity[:dimension], range(-dimension, 0)
        means = sum(np.abs(entry).mean(axis=tuple(nodes)) for entry in diagonal)
        return np.broadcast_to(means, self.grid.cells).copy()

    @property
    def _stiffness(self) -> Array:
        return self.cell_conductivity * (self.grid.live + NEGLIGIBLE)

    @cached_property
    def _node_stiffness(self) -> Array:
        """The sum of `_stiffness` over the cells at each node, of grid.shape."""
        shape = (*self.grid.cells, *self.cell.numbers.shape, 1)
        each = self._stiffness.reshape(self.grid.cells + (1,) * (self.grid.dimension + 1))
        return self.add_up(np.broadcast_to(each, shape))[..., 0]

    @cached_property
    def _shares(self) -> list[Array]:
        """Each cell's part of that at its active and at its inactive nodes, (cells, nodes, 1)."""
        own, total = self._stiffness.ravel()[self._cells, None], self._node_stiffness.ravel()
        return [(own / total[nodes])[..., None] for nodes in (self._active, self._inactive)]

    def by_cell(self, values: Array) -> Array:
        """From (*grid.shape, columns) to (*cells, *nodes, columns)."""
        return values[by_cell([axis.cell_indices for axis in self.grid.axes])]

    def add_up(self, values: Array) -> Array:
        """The reverse, with the sum where cells meet, across a period too."""
        values = interleaved(values, self.grid.dimension)
        for index, wraps in enumerate(self.lattice.periodic):
            lines = np.moveaxis(values, (index, index + 1), (0, 1))
            total = np.zeros((self.grid.shape[index], *lines.shape[2:]), values.dtype)
            total[:-1].reshape(len(lines), -1, *lines.shape[2:])[:] = lines[:, :-1]
            total[self.grid.order - 1 :: self.grid.order - 1] += lines[:, -1]
            if wraps:
                total[0] = total[-1] = total[0] + total[-1]
            values = np.moveaxis(total, 0, index)
        return np.ascontiguousarray(values)

    def local_error(self, values: Array) -> Array:
        """From the last Legendre coefficients along each axis, and how fast they fall."""
        order, dimension = self.grid.order, self.grid.dimension
        size = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
        by_cell, nodes = self.by_cell(values), range(dimension, 2 * dimension)
        total = np.zeros((dimension, *self.grid.cells, len(size)))
        modes = [-1, -3, -2, -4] if order > 4 else [-1, max(order - 3, 1)]
        for axis, own in enumerate(nodes):
            found = legendre.along(self.cell.basis[modes], by_cell, own)
            others = tuple(other for other in nodes if other != own)
            for other in others:
                found = legendre.along(self.cell.basis, found, other)
            lines = ((np.abs(found) / np.where(size > 0, size, 1)) ** 2).sum(axis=others)
            last, before = (lines[..., first::2, :].sum(axis=-2) for first in (0, 1))
            fall = np.minimum(last / np.maximum(before, 1e-300), 1)
            # Those beyond fall likewise; if they hardly do, many of them count.
            total[axis] = last * fall ** (1 if order < 5 else 0.75) * (1 + 3 * fall)
        return np.sqrt(total) * size


def _varies_along(moments: Moments, axis: int, nodes: int) -> bool:
    """Whether a vector's component along an axis is rough along that axis, in some cell."""
    rough = moments.coefficients[:, moments.rough >> axis & 1 > 0]
    if not rough.size:
        return False
    beyond = np.abs(np.moveaxis(rough[axis], 1 + axis, 0)[nodes:]).max()
    return bool(beyond > ROUGH * np.abs(rough).max())


def _by_patch(grid: Grid) -> Array:
    """The numbers of the cells, listed patch by patch."""
    shape = [n for count in grid.patches for n in (count, grid.patch)]
    numbers = np.arange(prod(grid.cells)).reshape(shape)
    return numbers.transpose(*range(0, numbers.ndim, 2), *range(1, numbers.ndim, 2)).ravel()


def interleaved(values: Array, dimension: int) -> Array:
    """From (*cells, *nodes, ...) to the nodes of each axis right after its cells."""
    return np.moveaxis(values, range(dimension, 2 * dimension), range(1, 2 * dimension, 2))


def by_cell(lines: list[Array]) -> tuple[Array, ...]:
    """An open grid of shape (*cells, *nodes) from each axis's (cells, nodes)."""
    dimension = len(lines)
    return tuple(
        np.expand_dims(line, [k for k in range(2 * dimension) if k % dimension != axis])
        for axis, line in enumerate(lines)
    )
