"""One single slab: a scheme with its boundary conditions, and the data of a solve."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.boundary import Face
from slabmpi.discretization.finite_differences import FiniteDifferences
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.hps import HPS
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import Keep, Load, Scheme
from slabmpi.discretization.survey import Survey
from slabmpi.problem import Field, Problem

SCHEMES: dict[str, type[Scheme]] = {"fd": FiniteDifferences, "hps": HPS}


class Data(NamedTuple):
    """Right-hand sides on one slab; they are the last axis of every array."""

    source: Array  # φ; broadcasts to (*grid.shape, columns)
    faces: list[Array]

    def map(self, function: Callable[[Array], Array]) -> "Data":
        return Data(function(self.source), [function(values) for values in self.faces])


class SingleSlab:
    """The cells between two interfaces. Making one is quick, and finds bad coefficients."""

    def __init__(self, problem: Problem, medium: Medium, cells: range, patch: int = 1) -> None:
        self.cells = cells
        self.grid = Grid.of(problem).part(cells, patch)
        self.scheme = SCHEMES[problem.discretization.method](medium, self.grid)
        self._medium = medium
        at_end = (cells.start == 0, cells.stop == self.grid.axes[0].total)
        self._faces = {
            (axis, side): Face(condition, axis, side, medium, self.grid, self.scheme)
            for (axis, side), condition in sorted(problem.boundary.items())
            if axis or at_end[side]
        }
        faces = list(self._faces.values())
        self._fixed_rows = np.unique([row for face in faces for row in face.fixed_rows()]).astype(
            int
        )
        self._fixed_scales = np.empty(0)
        self.symmetric = self.scheme.symmetric and len(self._fixed_rows) == 0
        self.survey = Survey.of(self.grid, self.scheme.samples, faces, self.volume)
        self.pinned: tuple[int, ...] | None = None

    @cached_property
    def volume(self) -> Array:
        """|J| on the nodes, with an axis for columns."""
        geometry = self._medium.geometry
        sampled = self.scheme.sample(
            lambda mesh: geometry.frame(mesh).volume, self._medium.jumps(())
        )
        return np.asarray(sampled)[..., None]

    def coefficients(self) -> list[Array]:
        """Everything that the matrix depends on."""
        boundary = [array for face in self._faces.values() for array in (face.alpha, face.beta)]
        conductivity, drift, reaction, others = self.scheme.samples
        return [
            *conductivity,
            *(drift if self._medium.convects else ()),
            *reaction,
            *others,
            *boundary,
        ]

    def pin(self) -> None:
        """Tie one node of the first plane to zero by a spring, which removes the null space."""
        plane = self.scheme.unknown_at[0]
        candidates = np.argwhere(plane >= 0)
        nearest = np.abs(candidates - (np.array(plane.shape) - 1) / 2).sum(axis=1).argmin()
        self.pinned = (0, *candidates[nearest].tolist())

    def matrix(self, dtype: np.dtype, keep: Keep = Keep.ON_NODES) -> Array:
        """Values for a StencilMatrix, conditions included."""
        values = self.scheme.matrix(dtype, keep)
        within = np.arange(values.shape[1])
        diagonal = values[:, within, 0, within].ravel()
        rows = values.reshape(len(diagonal), -1)
        self._fixed_scales = np.abs(rows[self._fixed_rows]).max(axis=1)
        if self.pinned is not None:
            self._spring = diagonal[self.scheme.unknown_at[self.pinned]]
            diagonal[self.scheme.unknown_at[self.pinned]] += self._spring
        for face in self._faces.values():
            face.add_exchange(diagonal)
        rows[self._fixed_rows] = 0
        diagonal[self._fixed_rows] = self._fixed_scales
        values[:, within, 0, within] = diagonal.reshape(len(values), -1)
        return values

    def row_sums(self, dtype: np.dtype) -> Array:
        """Those of `matrix`, free of cancellation: the load for which the solution is one."""
        medium = self._medium
        reaction = self.scheme.sample(
            lambda mesh: medium.reaction(medium.geometry.frame(mesh)), medium.may_jump
        )
        data = Data(reaction, [face.values_of_one() for face in self._faces.values()])
        sums = self.load(data.map(lambda array: array[..., None].astype(dtype)))[0].rows
        if self.pinned is not None:
            sums.flat[self.scheme.unknown_at[self.pinned]] += self._spring
        return sums

    def masses(self) -> Array:
        """The negative terms' share of each unknown, (sites, block, 1), in the mean."""
        lattice = self.scheme.lattice
        shape = (lattice.size, lattice.stencil.block, 1)
        negative = np.maximum(-self.scheme.samples.reaction[0].real, 0).mean()
        total = negative * prod(axis.width * axis.cells for axis in self.grid.axes)
        total += sum(np.maximum(-face.exchange.real, 0).sum() for face in self._faces.values())
        return np.full(shape, total / prod(shape))

    def data(self, problem: Problem, time: float = 0.0, columns: slice = slice(None)) -> Data:
        """Some of the problem's sources and boundary values."""
        fields = problem.equation.source[columns]
        sources = [self.density(field, time) for field in fields]
        faces = [
            face.values(problem.boundary[key].value[columns], time)
            for key, face in self._faces.items()
        ]
        return Data(np.stack(np.broadcast_arrays(*sources), axis=-1), faces)

    def zero_data(self, columns: int, dtype: np.dtype) -> Data:
        faces = [np.zeros((*face.alpha.shape, columns), dtype) for face in self._faces.values()]
        return Data(np.zeros(columns, dtype), faces)

    def density(self, field: Field, time: float = 0.0) -> Array:
        """|J| times a field; broadcasts to grid.shape."""
        if field.constant == 0:
            return np.zeros(())
        return self._sample(field, time) * self.volume[..., 0]

    def _sample(self, field: Field, time: float) -> Array:
        return self.scheme.sample(partial(self._evaluate, field, time), field.may_jump)

    def nodal(self, field: Field, time: float = 0.0) -> Array:
        """A field at all nodes, (*grid.shape, 1)."""
        return np.broadcast_to(self._evaluate(field, time, self.grid.mesh), self.grid.shape)[
            ..., None
        ]

    def _evaluate(self, field: Field, time: float, mesh: Sequence[Array]) -> Array:
        return field(self._medium.geometry.domain.points(mesh, time))

    def drift(self, time: float) -> list[Array]:
        """β on the nodes, each broadcasting to (*grid.shape, 1)."""
        medium = self._medium
        sampled: dict[bytes, list[Array]] = {}

        def component(axis: int, mesh: Sequence[Array]) -> Array:
            key = mesh[0].tobytes()
            if key not in sampled:
                sampled[key] = medium.drift(medium.geometry.frame(mesh, time))
            return sampled[key][axis]

        axes = range(self.grid.dimension if medium.has_convection else 0)
        return [self.scheme.sample(partial(component, i), medium.may_jump)[..., None] for i in axes]

    def load(self, data: Data) -> tuple[Load, Array]:
        """The load, and the known values on the sites. Needs `matrix` first."""
        columns = data.source.shape[-1]
        load = self.scheme.load(np.broadcast_to(data.source, (*self.grid.shape, columns)))
        known = np.zeros_like(load.rows)
        rows, values = load.rows.reshape(-1, columns), known.reshape(-1, columns)
        for face, given in zip(self._faces.values(), data.faces):
            face.add_flux(rows, given)
            face.fix_unknowns(values, given)
        rows[self._fixed_rows] = self._fixed_scales[:, None] * values[self._fixed_rows]
        return load, known

    def on_nodes(self, unknowns: Array, load: Load, data: Data) -> Array:
        """The solution (*grid.shape, columns), from that on the sites."""
        values = self.scheme.on_nodes(unknowns, load)
        for face, given in zip(self._faces.values(), data.faces):
            face.fix_nodes(values, given)
        for axis, periodic in enumerate(self.scheme.lattice.periodic):
            if periodic:
                along = np.moveaxis(values, axis, 0)
                along[-1] = along[0]
        return values

    def supply(self, data: Data) -> Array:
        """The integrals of |f| and of |flux| on the boundary, added up; (columns,)."""
        weights = np.asarray(prod(np.ix_(*self.scheme.weights)))[..., None]
        inside = (np.abs(data.source) * weights).sum(axis=tuple(range(self.grid.dimension)))
        return inside + sum(
            f.total_flux(given) for f, given in zip(self._faces.values(), data.faces)
        )

    def growth_rate(self) -> float:
        """How fast k² - c, and Robin faces that feed u, may let the solution grow in time."""
        equation = self._medium.equation
        wavenumber, reaction = (
            self._sample(f, 0.0) for f in (equation.wavenumber, equation.reaction)
        )
        rate = max(float(np.max((wavenumber**2 - reaction).real)), 0)
        for (axis, _), face in self._faces.items():
            # Twice the rates for a thick and for a thin body, in reference coordinates.
            volume, along = np.abs(self.volume[self.volume != 0]).min(), self.grid.axes[axis]
            gain = face.gain()
            rate += (
                2
                * gain
                * (gain * self.survey.softest_inverse + 1 / (along.high - along.low))
                / volume
            )
        return float(rate)

    def extremes(self, data: Data) -> tuple[float, float]:
        """The largest fixed value, and a bound on the rate at which the other data change u."""
        volume = np.abs(self.volume[self.volume != 0]).min()
        box = volume * prod(np.diff(axis.nodes).min() / 2 for axis in self.grid.axes)
        pairs = [face.extremes(given) for face, given in zip(self._faces.values(), data.faces)]
        fixed, flux = np.max([(0, 0), *pairs], axis=0)
        return float(fixed), float(np.abs(data.source).max() / volume + flux / box)

    def measure(self) -> Array:
        """Quadrature weights in space, on all nodes."""
        frame = self._medium.geometry.frame
        sides = [
            frame(np.ix_(*(axis.beside(axis.nodes, direction) for axis in self.grid.axes))).volume
            for direction in (1, -1)
        ]
        return np.abs(sides[0] + sides[1]) / 2 * self.grid.weights
