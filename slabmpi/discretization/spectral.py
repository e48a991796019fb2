"""What the spectral schemes share: a polynomial in each cell, condensed to the faces of patches.

The inner nodes are eliminated first, and then the faces inside each patch of cells. That leaves a
block stencil on the faces of the patches.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain
from math import gcd, log2
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, in_parts, outer, roots_of
from slabmpi.discretization.cell import Cell
from slabmpi.discretization.cell_factors import CHEQUERED_FROM, pays_to_invert
from slabmpi.discretization.cell_list import (
    CellList,
    add_up,
    by_patch,
    nodes_of_cells,
    sites_of_patches,
)
from slabmpi.discretization.coefficients import HETEROGENEOUS, NOT_UNIFORM, CellCoefficients
from slabmpi.discretization.condensation import Assembler, Condensation
from slabmpi.discretization.grid import NEGLIGIBLE, Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import (
    CellCost,
    CondensedLoad,
    Coupling,
    Deltas,
    Growth,
    Keep,
    Scheme,
)
from slabmpi.discretization.tails import tail_squares
from slabmpi.discretization.vertex import VertexScheme
from slabmpi.integration import Moments
from slabmpi.integration.cells import ROUGH
from slabmpi.kernels import aligned, are_built
from slabmpi.linalg.compiled_factors import FACTORS_FROM
from slabmpi.linalg.elements import ElementMatrix
from slabmpi.linalg.patches import Patches
from slabmpi.linalg.stencil import Stencil
from slabmpi.linalg.threads import in_threads
from slabmpi.problem.settings import MAX_ORDER, DiscretizationSettings

WIDEST_PATCH = 100  # unknowns on a face; larger patches cost more flops than they save the slabs
THREADS_FROM = 100  # inner nodes; without the kernels, smaller cells wait for Python's lock
HALF = 0.56  # of a symmetric matrix, what its strips up to the diagonal take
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
        # Rows that are integrals have the weights of the cell's own quadrature already.
        ratios = np.ones_like(along) if self._weighs_loads else along / cell.quadrature
        on_face = outer([ratios] * (grid.dimension - 1)).ravel()
        self._face_scale = np.tile(on_face, 2 * grid.dimension)
        self.release()

        self.unknown_at, block = np.full(grid.shape, -1), self.lattice.stencil.block
        on_faces = nodes_of_cells(grid)[:, cell.active[cell.faces], None][by_patch(grid)]
        on_faces = Patches(grid.dimension, cell.block, grid.patch).outer(on_faces)
        sites = sites_of_patches(grid, self.lattice)
        self.unknown_at.flat[on_faces] = sites[..., None] * block + np.arange(block)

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
    def cell_cost(grid: Grid, keep: Keep, coupling: Coupling) -> CellCost:
        block, loads = (grid.order - 2) ** (grid.dimension - 1), keep is Keep.LOAD
        inner, faces = block * (grid.order - 2), 2 * grid.dimension * block
        chequered = coupling is Coupling.ON_LINES and inner >= CHEQUERED_FROM
        dense, red = (inner / 2, inner**2 / 2 ** (grid.dimension + 1)) if chequered else (inner, 0)
        flops = 2 * dense * faces * (dense + faces) + chequered * 2 * dense**2 * (dense + faces)
        if coupling and pays_to_invert(inner, faces):
            flops = dense**3 / 0.6 + chequered * flops
            kept = HALF * dense**2 + 0.75 * red + 9 * inner * (1 + chequered * grid.order / 4)
            return CellCost(kept, 4 * (dense + faces) ** 2, flops)
        merged = 7 * log2(grid.patch) * block**2
        halved = coupling and dense >= FACTORS_FROM and are_built()
        kept = inner * faces + loads * ((HALF if halved else 1) * dense**2 + red)
        kept += (2.2 if loads and not coupling else 1.2) * merged
        flops = (flops + 2 / 3 * dense**3) / (0.7 if chequered else 0.35)
        return CellCost(kept, 4 * merged, flops + 200 * (grid.patch - 1) * block**3)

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
    def _assembler(self, dtype: np.dtype) -> Assembler:
        """The cells' equations."""

    @abstractmethod
    def _labels(self) -> Array:
        """A number for each cell, which it shares only with cells that have its matrix."""

    @cached_property
    def _list(self) -> CellList:
        return CellList(self.grid, self.cell, self.lattice, self._labels())

    def release(self) -> None:
        self._groups: list[Group] = []
        self._takes_loads = False

    @property
    def nbytes(self) -> int:
        return sum(group.condensation.nbytes for group in self._groups)

    def matrix(self, dtype: np.dtype, keep: Keep) -> ElementMatrix:
        self.release()
        self._takes_loads = keep is Keep.LOAD
        own = np.result_type(float, *{np.asarray(one).dtype for one in chain(*self.samples)})
        own = own if dtype.kind == "c" else dtype
        assemble, sites, kinds = self._assembler(own), self._list.sites, self._list.kinds
        matrix = ElementMatrix(self.lattice, sites, kinds, own, dtype, self.symmetric)

        def condense(run: tuple[slice, slice, Array]) -> Group:
            patches, cells, numbers = run
            nodes, patch = self._list.active[cells], self.grid.patch
            condensation = Condensation(self.cell, nodes, patch, self.symmetric, own != dtype)
            maps = condensation.maps(assemble, numbers, own, self._takes_loads)
            matrix.elements.store(kinds[patches.start], maps)
            return Group(patches, cells, condensation)

        for group in in_threads(condense, list(self._list.groups()), self._most_threads):
            if keep:
                self._groups.append(group)
            self.growth = Growth(*map(max, self.growth, group.condensation.growth))
        return matrix

    def load(
        self,
        source: Array,
        deltas: Deltas | None,
        residual: Array | None,
        dtype: np.dtype,
        transposed: bool,
    ) -> CondensedLoad:
        columns, cell, listed = source.shape[-1], self.cell, self._list
        transposed = transposed and not self.symmetric
        rows = np.zeros((self.lattice.size, self.lattice.stencil.block, columns), dtype)
        spread = self._is_loaded(source)
        loaded = spread | (deltas.rows.ravel() > 0 if deltas else False)
        sourced = transposed or bool(loaded.any())
        if not sourced and residual is None:
            return CondensedLoad(rows, [])
        if (sourced or self.medium.convects) and not self._takes_loads:
            self.matrix(dtype, Keep.LOAD)  # for the factors that it leaves
        source, scale = source.reshape(-1, columns), self._face_scale[: cell.block]
        if residual is not None:  # it may be on any node, the cells' corners too
            loaded = loaded | self._is_loaded(residual)

        def has_load(cells: slice) -> bool:
            return any(loaded[nodes[cells]].any() for nodes in (listed.active, listed.inactive))

        def pass_up(index: int) -> tuple[Array, list[Array]]:
            _, cells, condensation = self._groups[index]
            measure, nodes = self._measure(cells), listed.active[cells, cell.inner]
            parts = [source[nodes]] if spread[nodes].any() else []
            parts += [deltas.values[deltas.rows.take(nodes)]] if deltas else []
            real = condensation.in_parts and residual is None and all(map(np.isrealobj, parts))
            loads = np.broadcast_to(np.zeros((), float if real else dtype), (*nodes.shape, columns))
            if parts:
                weights = measure**self._weighs_loads
                loads = np.multiply(reduce(np.add, parts), weights, dtype=loads.dtype)
            if residual is None:
                inside, fluxes = condensation.solve_inside(loads, transposed)
            else:
                shares = self._residual_by_cell(residual.reshape(-1, columns), cells)
                inside, fluxes = self._solve_for_residual(
                    condensation, loads, shares, measure, transposed
                )
            fluxes, on_faces = condensation.pass_up(fluxes, scale, transposed)
            return fluxes, [inside, *on_faces]

        particular: list[list[Array]] = [[] for _ in self._groups]
        chosen = [k for k, group in enumerate(self._groups) if transposed or has_load(group.cells)]
        for index, found in zip(chosen, list(in_threads(pass_up, chosen, self._most_threads))):
            (fluxes, particular[index]), sites = found, listed.sites[self._groups[index].patches]
            for face, flux in enumerate(np.split(fluxes, 2 * cell.dimension, axis=1)):
                rows[sites[:, face]] -= flux
        return CondensedLoad(rows, particular, transposed)

    def _is_loaded(self, values: Array) -> Array:
        """For each node, (nodes,), whether any column has a value there."""
        distinct = values[*(slice(None if stride else 1) for stride in values.strides)]
        return np.broadcast_to((in_parts(distinct) != 0).any(axis=-1), self.grid.shape).ravel()

    def _measure(self, cells: slice) -> Array:
        """The weights (cells, inner nodes, 1) of a quadrature."""
        chosen = self._list.cells[:1] if self.grid.equal else self._list.cells[cells]
        unit = outer([self.cell.quadrature] * self.grid.dimension).reshape(-1, 1)
        return self.grid.widths_of(chosen).prod(axis=0)[:, None, None] * unit

    def _residual_by_cell(self, residual: Array, cells: slice) -> Array:
        """Each cell's share of it on its active nodes, (cells, active nodes, columns)."""
        active, inactive = (
            in_parts(residual[nodes[cells]]) * shares[cells]
            for nodes, shares in zip((self._list.active, self._list.inactive), self._shares)
        )
        return np.asarray(active + self.cell.to_inactive.T @ inactive).view(residual.dtype)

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

    def _in_cells(self, unknowns: Array, load: CondensedLoad) -> tuple[Array, Array]:
        """The solution (all nodes, columns), which is zero on the inactive nodes, and what each
        cell extrapolates to those, (cells, inactive nodes, columns)."""
        assert self._groups or not len(self._list.cells), "`matrix` kept nothing"
        listed, columns = self._list, unknowns.shape[-1]
        values = aligned(self.grid.size * columns, unknowns.dtype).reshape(-1, columns)
        if self.grid.holes:
            values.fill(0)
        corners = np.empty((*listed.inactive.shape, columns), unknowns.dtype)

        def fill(index: int) -> None:
            patches, cells, condensation = self._groups[index]
            surfaces = unknowns[listed.sites[patches]]
            surfaces = surfaces.reshape(len(surfaces), -1, columns)
            particular = load.inner[index] if load.inner else []
            condensation.hand_down(surfaces, particular, load.transposed, values, corners[cells])

        list(in_threads(fill, range(len(self._groups)), self._most_threads))
        values[listed.inactive] = 0
        return values, corners

    @property
    def _most_threads(self) -> int:
        return len(self._list.sites) if are_built() or self.cell.inner.stop >= THREADS_FROM else 1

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
    def stiffness(self) -> Array:
        """The weight of each cell, where several give a value to one corner."""
        return self.cell_conductivity * (self.grid.live + NEGLIGIBLE)

    @cached_property
    def node_stiffness(self) -> Array:
        """The sum of `stiffness` over the cells at each node, of grid.shape."""
        each = self.stiffness[..., *[None] * self.grid.dimension]
        total = add_up(np.broadcast_to(each, self.grid.cell_shape(self.grid.order)))
        self.sum_across_periods(total)
        return total

    @cached_property
    def _shares(self) -> list[Array]:
        """Each cell's part of that at its active and at its inactive nodes, (cells, nodes, 1)."""
        own, total = self.stiffness.ravel()[self._list.cells, None], self.node_stiffness.ravel()
        return [
            (own / total[nodes])[..., None] for nodes in (self._list.active, self._list.inactive)
        ]

    def local_error(self, values: Array, weights: Array) -> tuple[Array, Array]:
        def squares_of(scaled: Array) -> Array:
            tails, whole = tail_squares(self.cell.basis, scaled, weights)
            return np.vstack([tails.reshape(-1, len(whole)), whole])

        found = roots_of(squares_of, values)
        return found[:-1].reshape(self.grid.dimension, *self.grid.cells, -1), found[-1]


def _varies_along(moments: Moments, axis: int, nodes: int) -> bool:
    """Whether a vector's component along an axis is rough along that axis, in some cell."""
    rough = moments.coefficients[:, moments.rough >> axis & 1 > 0]
    if not rough.size:
        return False
    beyond = np.abs(np.moveaxis(rough[axis], 1 + axis, 0)[nodes:]).max()
    return bool(beyond > ROUGH * np.abs(rough).max())
