"""How far a spectral solution is from solving the problem itself.

The solution is continuous, and of degree order - 1 in each cell. Its residual is taken in the weak
form, against all such functions and with the data integrated: a Galerkin method two degrees finer
than the scheme, which errs in other ways.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.cell_list import add_up, nodes_of_cells
from slabmpi.discretization.cell_terms import CellTerm, Scattering, add_terms
from slabmpi.discretization.scheme import FaceKey, delta
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.discretization.spectral import SpectralScheme
from slabmpi.discretization.staircase import cosines
from slabmpi.integration import Moments, legendre
from slabmpi.problem import EXCLUDED, Field, Problem, parts_of

Projection = tuple[list[Array], Moments]  # as `CellCoefficients.project` gives it


class WeakForm:
    """Of one single slab. Functions and residuals are (*grid.shape, columns)."""

    def __init__(self, single: SingleSlab) -> None:
        assert isinstance(single.scheme, SpectralScheme)
        self._single, self._scheme, self._grid = single, single.scheme, single.grid
        self._medium, self._coefficients = single.medium, single.scheme.coefficients
        self._axes = range(single.grid.dimension)
        self._widths = [along[..., *[None] * along.ndim] for along in single.grid.widths]

    def residuals(self, problem: Problem, values: Array, time: float = 0.0) -> Array:
        """Of the steady equation, for solutions of the problem's first right-hand sides."""
        columns, density = range(values.shape[-1]), self._medium.density
        spread = [parts_of(problem.equation.source[k])[0] for k in columns]
        if all(field.constant == 0 for fields in spread for field in fields):
            return self._residuals(problem, columns, values, [], time)
        found = []
        for k, fields in enumerate(spread):  # one at a time, since the moments of each are large
            sources = [self._coefficients.project(density(field, time)) for field in fields]
            found.append(self._residuals(problem, [k], values[..., k, None], sources, time))
        return np.concatenate(found, axis=-1)

    def _residuals(
        self,
        problem: Problem,
        columns: Sequence[int],
        values: Array,
        sources: list[Projection],
        time: float,
    ) -> Array:
        """The `sources` make up all but the points; only a single column may have any."""
        terms = self._reaction
        if scattering := self._scattering([rough for _, rough in sources]):
            terms = [*terms[:-1], terms[-1]._replace(scattering=scattering)]
        total = add_terms(self._data(sources)[..., None], terms + self._transport, values)
        for key, face in self._single.faces.items():
            if not face.holds:
                add = self._add_bared if key == EXCLUDED else self._add_flux
                given = [problem.conditions[key].value[column] for column in columns]
                total = add(total, values, key, given, time)
        for place, column in enumerate(columns):
            for point in parts_of(problem.equation.source[column])[1]:
                if unit := delta(self._grid, point.reference, self._functions, per_volume=False):
                    strength = point.strength_at(problem.domain, time)
                    nodes = np.unravel_index(unit.nodes, self._grid.shape)
                    total = _plus(total, (*nodes, place), strength * unit.values)
        return self._joined(total)

    @cached_property
    def _reaction(self) -> list[CellTerm]:
        """The terms of ρ; the last is that of its rough cells, if it has any."""
        (samples,), moments = self._coefficients.reaction
        return list(self._terms(samples, moments, 0))

    @cached_property
    def _transport(self) -> list[CellTerm]:
        """The terms with derivatives."""
        coefficients, terms = self._coefficients, list[CellTerm]()
        found = coefficients.conductivity
        frame = coefficients.frame([self._grid.order] * len(self._axes))
        for (i, j), entry in self._medium.conductivity(frame).items():
            terms += self._terms(entry, found.moments, found.direct[i, j], i, j)
        return terms + (self._convection(*coefficients.drift) if self._medium.convects else [])

    def transient(self, change: Array, convected: Array, time: float) -> Array:
        """What a time step adds to it, if the solution exceeds its history by `change`."""
        medium = self._medium
        total = medium.mass * add_terms(np.zeros(()), self._capacity(), change)
        if fields := medium.equation.convection:
            drift = self._coefficients.drift
            if any(field.uses_time for field in fields):
                drift = self._coefficients.project(medium.drift_integrand(time))
            total = add_terms(total, self._convection(*drift), convected)
        return self._joined(total)

    def misfit(self, field: Field, values: Array) -> Array:
        """The integrals of a field less its stand-in, weighted by the capacity."""
        given = self._data([self._coefficients.project(self._medium.heat(field))])[..., None]
        return self._joined(add_terms(given, self._capacity(), values))

    def _joined(self, total: Array) -> Array:
        self._scheme.sum_across_periods(total)
        return total

    def _capacity(self) -> list[CellTerm]:
        (samples,), moments = self._coefficients.capacity
        return list(self._terms(samples, moments, 0))

    def _convection(self, samples: list[Array], moments: Moments) -> list[CellTerm]:
        return [one for j in self._axes for one in self._terms(samples[j], moments, j, trial=j)]

    def _scattering(self, sources: list[Moments]) -> Scattering | None:
        """That of the cells with a rough ρ."""
        cells, modes, loads = self._coefficients.reaction[1].cells, self._coefficients.modes, None
        if not len(cells):
            return None
        for source in sources:
            _, here, there = np.intersect1d(cells, source.cells, return_indices=True)
            if len(here):
                if loads is None:
                    loads = np.zeros((len(cells), *source.coefficients.shape[2:]))
                loads = _plus(loads, (here,), source.coefficients[0, there])
        means = [
            np.abs(entry).mean(axis=tuple(range(len(self._axes), np.ndim(entry))))
            for entry in self._scheme.samples.conductivity
        ]
        stiffness = np.array([np.broadcast_to(one, self._grid.cells).flat[cells] for one in means])
        stiffness = stiffness / self._grid.widths_of(cells) ** 2
        return Scattering.of(stiffness, self._grid.order - 2, modes, loads)

    def _add_flux(
        self, total: Array, u: Array, key: FaceKey, values: list[Field], time: float
    ) -> Array:
        face, project = self._single.faces[key], self._coefficients.project
        on_face = self._on_face(key)
        for place, value in enumerate(values):
            if value.constant != 0:
                flux = self._data([project(face.integrand(value, time), key)], key)
                total = _plus(total, (*on_face, place), flux)
        if face.condition.alpha.constant != 0:
            (samples,), moments = project(face.integrand(face.condition.alpha), key)
            terms = list(self._terms(samples, moments, 0, face=key))
            total = _plus(total, on_face, add_terms(np.zeros(()), terms, u[on_face]))
        return total

    def _add_bared(
        self, total: Array, u: Array, key: FaceKey, values: list[Field], time: float
    ) -> Array:
        condition, grid = self._single.faces[key].condition, self._grid
        if all(field.constant == 0 for field in (*values, condition.alpha)):
            return total
        numbers = nodes_of_cells(grid).reshape(grid.cell_shape(grid.order))
        for axis, side in np.ndindex(grid.dimension, 2):
            face, cells = (axis, side), np.nonzero(grid.bared(axis, side))
            fractions = [legendre.sample_nodes(grid.order)] * grid.dimension
            fractions[axis] = np.array([side])
            lines = [
                ends[own, *[None] * len(cells)] * (1 - at)
                + ends[own + 1, *[None] * len(cells)] * at
                for ends, own, at in zip(grid.edges(), cells, np.ix_(*fractions))
            ]
            frame = self._medium.geometry.frame(lines, time)
            nodes = np.unravel_index(numbers[*cells, *self._on_face(face)], grid.shape)
            slopes = cosines(self._medium.geometry.domain, grid, axis, side)
            areas = (self._measure(face) * slopes.reshape(grid.cell_shape(1)))[cells]
            trial = self._matrices(grid.order, None, face)
            test = self._tests(grid.order, None, face)
            alpha, per_value = condition.alpha(frame.points), frame.area(axis) * areas
            per_value = per_value / condition.beta(frame.points)
            for place, value in enumerate(values):
                own = legendre.transform(trial, u[*nodes, place])
                flux = legendre.transform(test, (value(frame.points) - alpha * own) * per_value)
                total = total.astype(np.result_type(total, flux), copy=False)
                np.add.at(total[..., place], nodes, flux)
        return total

    def _on_face(self, face: FaceKey | None) -> tuple[slice, ...]:
        """Index the last cells or nodes on that side; all of them, without one."""
        ends = slice(1), slice(-1, None)
        return tuple(ends[face[1]] if face and k == face[0] else slice(None) for k in self._axes)

    def _live(self, face: FaceKey | None) -> Array:
        """Say which cells are, among all or those on a face, with an axis for each of their own."""
        live = np.broadcast_to(self._grid.live, self._grid.cells)[self._on_face(face)]
        return live[..., *[None] * live.ndim]

    def _matrices(self, count: int, derivative: int | None, face: FaceKey | None) -> list[Array]:
        """For each axis, from a unit cell's values to values or slopes at so many Gauss nodes."""
        order, basis = self._grid.order, self._scheme.cell.basis
        matrices: list[Array] = [legendre.to_nodes(count, order) @ basis] * len(self._axes)
        if derivative is not None:
            slopes = legendre.to_nodes(count, order - 1) @ legendre.derivative(order) @ basis
            matrices[derivative] = slopes
        if face:
            matrices[face[0]] = np.ones((1, 1))
        return matrices

    def _tests(self, count: int, derivative: int | None, face: FaceKey | None) -> list[Array]:
        """Their transposes, with the quadrature's weights."""
        weights, matrices = legendre.gauss(count)[1], self._matrices(count, derivative, face)
        return [one.T * (weights if len(one) > 1 else 1) for one in matrices]

    def _measure(self, face: FaceKey | None, *derivatives: int | None) -> Array:
        """From integrals over unit cells, or their faces, to those over the cells themselves."""
        sizes = prod(one for axis, one in enumerate(self._widths) if not face or axis != face[0])
        return np.asarray(sizes / prod(self._widths[k] for k in derivatives if k is not None))

    def _data(self, projections: Sequence[Projection], face: FaceKey | None = None) -> Array:
        """∫ g v for the v of each node, summed over some g."""
        total, order = np.zeros(()), self._grid.order
        shape = self._grid.cell_shape(order, face)
        for (samples,), moments in projections:
            values = moments.overlay(samples, 0, shape)
            total = total + legendre.transform(self._tests(order, None, face), values)
        if not total.any():
            return np.zeros((), total.dtype)
        return add_up(np.broadcast_to(total * (self._measure(face) * self._live(face)), shape))

    def _terms(
        self,
        samples: Array,
        moments: Moments,
        component: int,
        test: int | None = None,
        trial: int | None = None,
        face: FaceKey | None = None,
    ) -> Iterator[CellTerm]:
        """Give -∫ g ∂u ∂v, with derivatives along the axes `trial` and `test`, if any: in the
        cells where g was sampled, and in those where it was integrated."""
        order, modes, rough = self._grid.order, self._coefficients.modes, moments.cells
        shape = self._grid.cell_shape(order, face)
        cells, nodes = shape[: len(self._axes)], shape[len(self._axes) :]
        factors = -self._measure(face, test, trial) * self._live(face)
        if len(smooth := np.delete(np.arange(prod(cells)), rough)) and np.any(samples):
            matrices, tests = self._matrices(order, trial, face), self._tests(order, test, face)
            if np.size(samples) == 1:
                matrices, tests = list(map(np.matmul, tests, matrices)), []
                weights = np.broadcast_to(np.ravel(samples), (1, *nodes))
            else:
                weights = np.broadcast_to(samples, shape)[np.unravel_index(smooth, cells)]
            yield CellTerm(smooth, factors.flat[smooth], matrices, weights, tests)
        if len(rough):
            found = moments.coefficients[component]
            weights = legendre.transform([legendre.to_nodes(n, n) for n in found.shape[1:]], found)
            matrices, tests = self._matrices(modes, trial, face), self._tests(modes, test, face)
            yield CellTerm(rough, factors.flat[rough], matrices, weights, tests)

    def _functions(self, fraction: float) -> Array:
        """Give those of a unit cell's nodes, (order,), at a place along one axis."""
        return legendre.at(fraction, self._grid.order) @ self._scheme.cell.basis


def _plus(total: Array, place: tuple[Array | slice | int, ...], values: Array) -> Array:
    """Add to a part of it; in place, unless it has to turn complex."""
    total = total.astype(np.result_type(total, values), copy=False)
    total[place] += values
    return total
