"""The hierarchical Poincaré-Steklov scheme: spectral collocation, cell by cell.

The equation is enforced at each cell's inner nodes, and the flux n·(G∇u) is matched on its faces.
The inner nodes are condensed away, and then the faces inside each patch of cells. That leaves a
block stencil on the faces of the patches.
"""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization import chebyshev
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.hps_cell import cell_of
from slabmpi.discretization.hps_condensation import Condensation
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import Function, Keep, Load, Samples, lattice_of
from slabmpi.errors import InputError
from slabmpi.linalg.patches import Patches
from slabmpi.linalg.stencil import Stencil

GROUP_ENTRIES = 10**5  # of the maps of the cells that are condensed together; they fit the cache


class Group(NamedTuple):
    patches: slice
    cells: slice
    condensation: Condensation


class HPS:
    symmetric = False

    def __init__(self, medium: Medium, grid: Grid) -> None:
        if medium.mixed and grid.order < 4:
            raise InputError(
                f"discretization.order = {grid.order} cannot represent the mixed derivatives "
                "of a map or a tensor diffusion: use 4 or more"
            )
        self._grid, self._convects = grid, medium.convects
        self._cell = cell = cell_of(grid.dimension, grid.order, medium.mixed)
        self.lattice = lattice_of(grid, self.stencil(grid, medium.mixed))
        self.weights = [
            (np.arange(axis.size) % (grid.order - 1) > 0) * axis.width / (grid.order - 2)
            for axis in grid.axes
        ]
        self.growth, self.patch_growth = 1.0, 0.0
        self.release()

        unit = np.eye(grid.dimension, dtype=int)
        self._to_faces = np.array([sign * normal for normal in unit for sign in (-1, 1)])
        centres = 2 * np.indices(grid.patches).reshape(grid.dimension, -1).T + 1
        self._sites = self.lattice.number(centres[:, None] + self._to_faces)  # (patches, faces)
        self._cells = _by_patch(grid)
        indices = _by_cell([axis.cell_indices for axis in grid.axes])
        nodes = np.ravel_multi_index(indices, grid.shape).reshape(prod(grid.cells), -1)
        nodes = nodes[self._cells]
        self._active, self._inactive = nodes[:, cell.active], nodes[:, cell.inactive]
        self.unknown_at = np.full(grid.shape, -1)
        block = self.lattice.stencil.block
        patches = Patches(grid.dimension, cell.block, grid.patch)
        on_faces = patches.outer(self._active[:, cell.faces, None])
        self.unknown_at.flat[on_faces] = self._sites[..., None] * block + np.arange(block)

        lines = [axis.cell_nodes for axis in grid.axes]
        for line, axis in zip(lines, grid.axes if medium.may_jump else ()):
            line[:, [0, -1]] += [axis.nudge, -axis.nudge]
        frame = medium.geometry.frame(_by_cell(lines))
        self._conductivity = medium.conductivity(frame)
        self._drift = medium.drift(frame)
        inner = medium.geometry.frame(_by_cell([line[:, 1:-1] for line in lines]))
        self._reaction = medium.reaction(inner)
        self.roughness = self._roughness(in_layers=bool(medium.geometry.layers))
        self.samples = Samples(
            [self._inside(self._conductivity[i, i]) for i in range(grid.dimension)],
            [self._inside(drift) for drift in self._drift],
            [self._reaction] * grid.dimension,
            list(self._conductivity.values()),
        )

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil:
        block = (grid.patch * (grid.order - 2)) ** (grid.dimension - 1)
        return Stencil(grid.dimension, block, staggered=True)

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
        for patches, cells, coefficients in self._in_groups(self._coefficients(dtype)):
            condensation = Condensation(self._cell, self._grid.patch)
            maps = condensation.maps(coefficients, self._takes_loads)
            if keep:
                self._groups.append(Group(patches, cells, condensation))
            self.growth = max(self.growth, condensation.growth)
            self.patch_growth = max(self.patch_growth, condensation.patch_growth)
            by_face = maps.reshape(len(maps), faces, stencil.block, faces, stencil.block)
            for row, column in np.ndindex(faces, faces):
                sites, entries = self._sites[patches, row], by_face[:, row, :, column]
                # Only a face's own block has a share from both sides.
                slot = slots[row][column]
                values[sites, :, slot] = entries if slot else entries + values[sites, :, 0]
        return values

    def _in_groups(self, coefficients: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Runs of patches, with their cells and those cells' coefficients."""
        if len(coefficients) == 1:
            yield slice(None), slice(None), coefficients
            return
        each, size = len(self._cells) // len(self._sites), len(self._to_faces) * self._cell.block
        step = max(1, GROUP_ENTRIES // (each * size**2))
        for start in range(0, len(self._sites), step):
            cells = slice(start * each, (start + step) * each)
            yield slice(start, start + step), cells, coefficients[self._cells[cells]]

    def sample(self, function: Function, may_jump: bool) -> Array:
        inner = [np.flatnonzero(weights) for weights in self.weights]
        found = function(np.ix_(*(axis.nodes[i] for axis, i in zip(self._grid.axes, inner))))
        if np.size(found) == 1:
            return found
        values = np.zeros(self._grid.shape, found.dtype)
        values[np.ix_(*inner)] = found
        return values

    def gradient(self, values: Array) -> list[Array]:
        gradient = []
        for index, axis in enumerate(self._grid.axes):
            lines = values.reshape(prod(values.shape[:index]), axis.size, -1)
            derivative = np.zeros_like(lines)
            inner = self._cell.derivative[1:-1] / axis.width
            derivative[:, axis.cell_indices[:, 1:-1]] = inner @ lines[:, axis.cell_indices]
            gradient.append(derivative.reshape(values.shape))
        return gradient

    def load(self, source: Array) -> Load:
        columns = source.shape[-1]
        rows = np.zeros((self.lattice.size, self.lattice.stencil.block, columns), source.dtype)
        if not source.any():
            return Load(rows, [])
        if not self._takes_loads:
            self.matrix(source.dtype, Keep.LOAD)  # for the factors that it leaves
        source, particular = source.reshape(-1, columns), []
        for patches, cells, condensation in self._groups:
            fluxes, inside = condensation.pass_up(source[self._active[cells, self._cell.inner]])
            particular.append(inside)
            for face, flux in enumerate(np.split(fluxes, len(self._to_faces), axis=1)):
                rows[self._sites[patches, face]] -= flux
        return Load(rows, particular)

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        assert self._groups, "`matrix` kept nothing"
        columns = unknowns.shape[-1]
        values = np.empty((self._grid.size, columns), unknowns.dtype)
        for index, (patches, cells, condensation) in enumerate(self._groups):
            faces = unknowns[self._sites[patches]]
            active = condensation.hand_down(
                faces.reshape(len(faces), -1, columns), load.inner[index] if load.inner else []
            )
            values[self._active[cells]] = active
            values[self._inactive[cells]] = self._cell.to_inactive @ active
        return values.reshape(*self._grid.shape, columns)

    def _roughness(self, in_layers: bool) -> Array:
        """The trailing coefficients of Gᵢᵢ along axis i. A jump inside a cell does not show in
        the solution's, yet its error stays as the cells shrink."""
        dimension, last = self._grid.dimension, chebyshev.trailing(self._grid.order)
        worst, nodes = np.zeros(()), tuple(range(dimension, 2 * dimension))
        for i in range(dimension):
            values = self._conductivity[i, i]
            if np.ndim(values) and values.shape[dimension + i] > 1:
                tails = np.abs(np.moveaxis(values, dimension + i, -1) @ last.T).max(axis=nodes)
                # An absorbing layer's own stretching is steep only where the wave has decayed.
                ignored = in_layers & np.imag(values).any(axis=nodes)
                worst = np.maximum(worst, ~ignored * tails / np.abs(values).max(axis=nodes))
        return worst

    def _inside(self, values: Array) -> Array:
        """At the inner nodes only, from an array that broadcasts to (*cells, *nodes)."""
        nodes = np.shape(values)[self._grid.dimension :]
        return np.asarray(values)[
            (..., *(slice(1, -1) if size > 1 else slice(1) for size in nodes))
        ]

    def _coefficients(self, dtype: np.dtype) -> Array:
        """Of each term, (cells, terms, active nodes); for one cell only if all are the same."""
        grid, cell, dimension = self._grid, self._cell, self._grid.dimension
        drifts = self._drift if self._convects else []
        arrays = [*self._conductivity.values(), *drifts, self._reaction]
        uniform = all(prod(np.shape(array)[:dimension]) == 1 for array in arrays)
        cells = (1,) * dimension if uniform else grid.cells
        coefficients = np.zeros((prod(cells), len(cell.terms), len(cell.active)), dtype)
        widths = [axis.width for axis in grid.axes]

        def add_inside(term: tuple[int, ...], values: Array) -> None:
            spread = np.broadcast_to(values, cells + (grid.order - 2,) * dimension)
            scale = prod(widths[axis] for axis in term)
            coefficients[:, cell.terms.index(term), cell.inner] += (
                spread.reshape(prod(cells), -1) / scale
            )

        add_inside((), self._reaction)
        for axis, drift in enumerate(drifts):
            add_inside((axis,), self._inside(drift))
        for (i, j), values in self._conductivity.items():
            add_inside((min(i, j), max(i, j)), -self._inside(values))
            if np.ndim(values) and values.shape[dimension + i] > 1:
                slope = np.moveaxis(
                    np.moveaxis(values, dimension + i, -1) @ cell.derivative.T, -1, dimension + i
                )
                add_inside((j,), -self._inside(slope) / widths[i])
            spread = np.broadcast_to(values, cells + (grid.order,) * dimension).reshape(
                prod(cells), -1
            )
            outward = (
                np.repeat([-1, 1], cell.block) * prod(widths) / (widths[i] * widths[j] * cell.block)
            )
            faces = cell.face_pair(i)
            coefficients[:, cell.terms.index((j,)), faces] = outward * spread[:, cell.active[faces]]
        return coefficients


def _by_patch(grid: Grid) -> Array:
    """The numbers of the cells, listed patch by patch."""
    numbers = np.arange(prod(grid.cells)).reshape(
        [n for count in grid.patches for n in (count, grid.patch)]
    )
    return numbers.transpose(*range(0, numbers.ndim, 2), *range(1, numbers.ndim, 2)).ravel()


def _by_cell(lines: list[Array]) -> tuple[Array, ...]:
    """An open grid of shape (*cells, *nodes) from each axis's (cells, nodes)."""
    dimension = len(lines)
    return tuple(
        np.expand_dims(line, [k for k in range(2 * dimension) if k % dimension != axis])
        for axis, line in enumerate(lines)
    )
