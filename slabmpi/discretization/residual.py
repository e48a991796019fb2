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
        u = self._scheme.by_cell(values)
        total = add_terms(self._data(sources)[..., None], terms + self._transport, u)
        for key, face in self._single.faces.items():
            if not face.holds:
                add = self._add_bared if key == EXCLUDED else self._add_flux
                given = [problem.conditions[key].value[column] for column in columns]
                total = add(total, u, key, given, time)
        del u  # it is as large as the total
        total = self._add_up(total)
        for place, column in enumerate(columns):
            for point in parts_of(problem.equation.source[column])[1]:
                nodes, unit = self._at_point(point.reference)
                strength = point.strength_at(problem.domain, time)
                total = _plus(total, (*nodes, place), strength * unit)
        return total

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
        medium, by_cell = self._medium, self._scheme.by_cell
        total = medium.mass * add_terms(np.zeros(()), self._capacity(), by_cell(change))
        if fields := medium.equation.convection:
            drift = self._coefficients.drift
            if any(field.uses_time for field in fields):
                drift = self._coefficients.project(medium.drift_integrand(time))
            total = add_terms(total, self._convection(*drift), by_cell(convected))
        return self._add_up(total)

    def misfit(self, field: Field, values: Array) -> Array:
        """The integrals of a field less its stand-in, weighted by the capacity."""
        given = self._data([self._coefficients.project(self._medium.heat(field))])[..., None]
        return self._add_up(add_terms(given, self._capacity(), self._scheme.by_cell(values)))

    def _add_up(self, by_cell: Array) -> Array:
        if self._grid.holes:
            by_cell = by_cell * self._grid.live[..., *[None] * (len(self._axes) + 1)]
        return self._scheme.add_up(by_cell)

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
        face, (axis, side), project = self._single.faces[key], key, self._coefficients.project
        end = slice(-1, None) if side else slice(1)
        on_face = tuple(end if k == axis else slice(None) for k in self._axes) * 2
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
            end = slice(-1, None) if side else slice(1)
            on_face = (*cells, *(end if k == axis else slice(None) for k in self._axes))
            slopes = cosines(self._medium.geometry.domain, grid, axis, side)
            areas = (self._measure(face) * slopes.reshape(grid.cell_shape(1)))[cells]
            trial = self._matrices(grid.order, None, face)
            test = self._tests(grid.order, None, face)
            alpha, per_value = condition.alpha(frame.points), frame.area(axis) * areas
            per_value = per_value / condition.beta(frame.points)
            for place, value in enumerate(values):
                own = legendre.transform(trial, u[*on_face, place])
                flux: Array = value(frame.points) - alpha * own
                total = _plus(total, (*on_face, place), legendre.transform(test, flux * per_value))
        return total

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
        """∫ g v, summed over some g."""
        total, order = np.zeros(()), self._grid.order
        for (samples,), moments in projections:
            shape = self._grid.cell_shape(order, face)
            values = moments.overlay(samples, 0, shape)
            total = total + legendre.transform(self._tests(order, None, face), values)
        return total * self._measure(face)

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
        factors = -np.broadcast_to(self._measure(face, test, trial), (*cells, *[1] * len(cells)))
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

    def _at_point(self, reference: Array) -> tuple[tuple[Array, ...], Array]:
        """The nodes whose functions do not vanish there, and their values."""

        def functions(fraction: float) -> Array:
            return legendre.at(fraction, self._grid.order) @ self._scheme.cell.basis

        found = np.zeros(self._grid.shape)
        if own := delta(self._grid, reference, functions, per_volume=False):
            found.flat[own.nodes] = own.values
        self._scheme.sum_across_periods(found)
        nodes = np.unravel_index(np.flatnonzero(found != 0), found.shape)
        return nodes, found[nodes]


def _plus(total: Array, place: tuple[Array | slice | int, ...], values: Array) -> Array:
    """Add to a part of it; in place, unless it has to turn complex."""
    total = total.astype(np.result_type(total, values), copy=False)
    total[place] += values
    return total
