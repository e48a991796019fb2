"""How far a spectral solution is from solving the problem itself.

The solution is continuous, and of degree order - 1 in each cell. Its residual is taken in the weak
form, against all such functions and with the data integrated: a Galerkin method two degrees finer
than the scheme, which errs in other ways.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from math import prod

import numpy as np

from slabmpi.arrays import Array, cached_runs
from slabmpi.discretization.geometry import Tensor
from slabmpi.discretization.scheme import FaceKey, delta
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.discretization.spectral import SpectralScheme
from slabmpi.discretization.staircase import cosines
from slabmpi.integration import Moments, legendre
from slabmpi.linalg.threads import in_threads, rank_threads
from slabmpi.problem import EXCLUDED, Field, Problem, parts_of

Projection = tuple[list[Array], Moments]  # as `CellCoefficients.project` gives it


class WeakForm:
    """Of one single slab. Functions and residuals are of grid.shape, on the scheme's nodes."""

    def __init__(self, single: SingleSlab) -> None:
        assert isinstance(single.scheme, SpectralScheme)
        self._single, self._scheme, self._grid = single, single.scheme, single.grid
        self._medium, self._coefficients = single.medium, single.scheme.coefficients
        self._axes = range(single.grid.dimension)
        self._widths = [along[..., *[None] * along.ndim] for along in single.grid.widths]
        self._on_fine_nodes: dict[tuple[int, int], tuple[Moments, Array]] = {}
        self._live = single.grid.live[..., *[None] * (single.grid.dimension + 1)]

    def residuals(self, problem: Problem, values: Array, time: float = 0.0) -> Array:
        """Of the steady equation, for solutions (*grid.shape, columns) of the problem's first
        right-hand sides."""
        density, project = self._medium.density, self._coefficients.project
        in_parts, found = self._is_real and np.iscomplexobj(values), list[Array]()

        def inside_cells(given: tuple[int, list[Projection]]) -> tuple[Array, Array]:
            """It samples no field, for a user's function need not be fit for threads."""
            u, sources = self._by_cell(values[..., given[0]]), given[1]
            load = self._in_rough_cells([rough for _, rough in sources])
            terms = _by_parts(self._operator, u, load) if in_parts else self._operator(u, load)
            return u, self._data(sources) - terms

        # A column for each thread at a time, since the moments of a source are large.
        while columns := range(len(found), values.shape[-1])[: rank_threads()]:
            fields = {k: parts_of(problem.equation.source[k])[0] for k in columns}
            given = [(k, [project(density(one, time)) for one in fields[k]]) for k in columns]
            for column, inside in zip(columns, list(in_threads(inside_cells, given))):
                found.append(self._completed(problem, column, *inside, time))
        return np.stack(found, axis=-1)

    def _completed(
        self, problem: Problem, column: int, u: Array, total: Array, time: float
    ) -> Array:
        """Add the faces and the point sources to the `total` in each cell, and add up."""
        for key, face in self._single.faces.items():
            if not face.holds:
                add = self._add_bared if key == EXCLUDED else self._add_flux
                total = add(total, u, key, problem.conditions[key].value[column], time)
        total = self._add_up(total)
        for point in parts_of(problem.equation.source[column])[1]:
            strength = point.strength_at(problem.domain, time)
            total = total + strength * self._at_point(point.reference)
        return total

    def _operator(self, u: Array, load: Array) -> Array:
        """The terms inside the cells. The `load` is as for `_term`."""
        coefficients, found = self._coefficients, self._coefficients.conductivity
        (reaction,), moments = coefficients.reaction
        total = self._term(u, reaction, moments, 0, load=load)
        for (i, j), entry in self._conductivity.items():
            total = total + self._term(u, entry, found.moments, found.direct[i, j], i, j)
        return total + self._convection(u, *coefficients.drift) if self._medium.convects else total

    @cached_property
    def _is_real(self) -> bool:
        """Whether all coefficients of the operator are. This samples them."""
        coefficients = self._coefficients
        drift = [coefficients.drift] if self._medium.convects else []
        arrays = [*self._conductivity.values(), coefficients.conductivity.moments.coefficients]
        for samples, moments in (coefficients.reaction, *drift):
            arrays += [*samples, moments.coefficients]
        return not any(map(np.iscomplexobj, arrays))

    @cached_property
    def _conductivity(self) -> Tensor:
        frame = self._coefficients.frame([self._grid.order] * len(self._axes))
        return self._medium.conductivity(frame)

    def _projection(self, moments: Moments, component: int) -> Array:
        """Its values at as many Gauss nodes as it has modes. They are kept, with the moments."""
        if (key := (id(moments), component)) not in self._on_fine_nodes:
            coefficients = moments.coefficients[component]
            matrices = [legendre.to_nodes(n, n) for n in coefficients.shape[1:]]
            self._on_fine_nodes[key] = moments, legendre.transform(matrices, coefficients)
        return self._on_fine_nodes[key][1]

    def transient(self, change: Array, convected: Array, time: float) -> Array:
        """What a time step adds to it, if the solution exceeds its history by `change`."""
        medium, (capacity, moments) = self._medium, self._coefficients.capacity
        total = -medium.mass * self._term(self._by_cell(change), capacity[0], moments, 0)
        if fields := medium.equation.convection:
            drift = self._coefficients.drift
            if any(field.uses_time for field in fields):
                drift = self._coefficients.project(medium.drift_integrand(time))
            total = total - self._convection(self._by_cell(convected), *drift)
        return self._add_up(total)

    def misfit(self, field: Field, values: Array) -> Array:
        """The integrals of a field less its stand-in, weighted by the capacity."""
        capacity, moments = self._coefficients.capacity
        own = self._term(self._by_cell(values), capacity[0], moments, 0)
        given = self._data([self._coefficients.project(self._medium.heat(field))])
        return self._add_up(given - own)

    def _by_cell(self, values: Array) -> Array:
        return self._scheme.by_cell(values)

    def _add_up(self, by_cell: Array) -> Array:
        return self._scheme.add_up(by_cell[..., None] * self._live)[..., 0]

    def _convection(self, u: Array, samples: list[Array], moments: Moments) -> Array:
        return np.asarray(sum(self._term(u, samples[j], moments, j, trial=j) for j in self._axes))

    def _in_rough_cells(self, sources: list[Moments]) -> Array:
        """Add up the moments (cells, *modes) of the sources in the cells with a rough ρ."""
        cells = self._coefficients.reaction[1].cells
        shape, load = (len(cells), *[self._coefficients.modes] * len(self._axes)), np.zeros(())
        for source in sources:
            _, here, there = np.intersect1d(cells, source.cells, return_indices=True)
            if len(here):
                load = load + np.zeros(shape, source.coefficients.dtype)
                load[here] += source.coefficients[0, there]
        return load

    def _scattered(self, run: slice, reaction: Array, load: Array) -> Array:
        """Give the part of the solution that is too fine for either method, in a run of the cells
        with a rough ρ. It solves a cell's diffusion for the fine part of f - ρu. The `reaction` ρu
        and the result are on the fine nodes."""
        to_modes, to_bubbles, to_nodes = self._bubble_transforms
        fine = to_modes(reaction)
        fine = fine - load[run] if load.ndim else fine
        fine[:, *[slice(self._grid.order - 2)] * len(self._axes)] = 0
        found = to_bubbles(fine)
        return to_nodes(np.multiply(found, self._compliance[run], out=found))

    @cached_property
    def _bubble_transforms(self) -> list[legendre.Transform]:
        """From the fine nodes to the modes, from those to the bubbles, and back with a minus."""
        modes, count = self._coefficients.modes, len(self._axes)
        bubbles = _bubbles(modes)[1]
        back = legendre.to_nodes(modes, modes) @ bubbles
        each = (
            [legendre.to_modes(modes)] * count,
            [bubbles.T] * count,
            [-back, *[back] * (count - 1)],
        )
        return list(map(legendre.Transform, each))

    @cached_property
    def _compliance(self) -> Array:
        """The response of each bubble to its own load, in the cells with a rough ρ."""
        cells, dimension = self._coefficients.reaction[1].cells, len(self._axes)
        values = np.ix_(*[_bubbles(self._coefficients.modes)[0]] * dimension)
        stiffness, entries = np.zeros(()), self._scheme.samples.conductivity
        for entry, width, along in zip(entries, self._grid.widths_of(cells), values):
            means = np.abs(entry).mean(axis=tuple(range(dimension, np.ndim(entry))))
            means = np.broadcast_to(means, self._grid.cells).flat[cells]
            stiffness = stiffness + (means / width**2).reshape(-1, *[1] * dimension) * along
        return 1 / stiffness

    def _add_flux(self, total: Array, u: Array, key: FaceKey, value: Field, time: float) -> Array:
        face, (axis, side) = self._single.faces[key], key
        end = slice(-1, None) if side else slice(1)
        on_face = tuple(end if k == axis else slice(None) for k in self._axes) * 2
        flux = np.zeros(())
        if value.constant != 0:
            flux = self._data([self._coefficients.project(face.integrand(value, time), key)], key)
        if face.condition.alpha.constant != 0:
            alpha = face.integrand(face.condition.alpha)
            (samples,), moments = self._coefficients.project(alpha, key)
            flux = flux - self._term(u[on_face], samples, moments, 0, face=key)
        total = total.astype(np.result_type(total, flux))
        total[on_face] += flux
        return total

    def _add_bared(self, total: Array, u: Array, key: FaceKey, value: Field, time: float) -> Array:
        condition, grid = self._single.faces[key].condition, self._grid
        if value.constant == condition.alpha.constant == 0:
            return total
        for face in np.ndindex(grid.dimension, 2):
            (axis, side), cells = face, np.nonzero(grid.bared(*face))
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
            values = legendre.transform(self._matrices(grid.order, None, (axis, side)), u[on_face])
            flux: Array = value(frame.points) - condition.alpha(frame.points) * values
            flux = flux * frame.area(axis) / condition.beta(frame.points)
            flux = legendre.transform(self._tests(grid.order, None, (axis, side)), flux)
            slopes = cosines(self._medium.geometry.domain, grid, axis, side).reshape(
                grid.cell_shape(1)
            )
            areas = (self._measure((axis, side)) * slopes)[cells]
            total = total.astype(np.result_type(total, flux))
            total[on_face] += flux * areas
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

    def _term(
        self,
        u: Array,
        samples: Array,
        moments: Moments,
        component: int,
        test: int | None = None,
        trial: int | None = None,
        face: FaceKey | None = None,
        load: Array | None = None,
    ) -> Array:
        """∫ g ∂u ∂v, with derivatives along the axes `trial` and `test`, if any. If g is ρ, the
        `load` in the cells that were integrated lets u gain what is scattered in them."""
        if not (len(moments.cells) or np.any(samples)):
            return np.zeros(u.shape)
        if np.iscomplexobj(u) and not any(map(np.iscomplexobj, (samples, moments.coefficients))):
            arguments = samples, moments, component, test, trial, face
            if load is None:
                return _by_parts(lambda part: self._term(part, *arguments), u)
            return _by_parts(lambda part, own: self._term(part, *arguments, own), u, load)

        order, modes, cells = self._grid.order, self._coefficients.modes, moments.cells
        nodes = u.shape[len(self._axes) :]
        found: Array = np.zeros(())
        if len(cells) < prod(u.shape[: len(self._axes)]):
            matrices, tests = self._matrices(order, trial, face), self._tests(order, test, face)
            if np.size(samples) == 1:
                found = samples * legendre.transform(list(map(np.matmul, tests, matrices)), u)
            else:
                found = legendre.transform(tests, samples * legendre.transform(matrices, u))
        if len(cells):
            weights, listed = self._projection(moments, component), u.reshape(-1, *nodes)
            to_fine = legendre.Transform(self._matrices(modes, trial, face))
            tested = legendre.Transform(self._tests(modes, test, face))
            dtype = np.result_type(found, u, weights, 0 if load is None else load)
            found = np.array(np.broadcast_to(found, u.shape), dtype, order="C")
            for run in cached_runs(len(cells), 2 * weights[0].size):
                fine = to_fine(listed[cells[run]]).astype(dtype, copy=False)
                if load is not None:
                    fine += self._scattered(run, weights[run] * fine, load)
                fine *= weights[run]
                found.reshape(-1, *nodes)[cells[run]] = tested(fine)
        return found * self._measure(face, test, trial)

    def _at_point(self, reference: Array) -> Array:
        def functions(fraction: float) -> Array:
            return legendre.at(fraction, self._grid.order) @ self._scheme.cell.basis

        if (own := delta(self._grid, reference, functions, per_volume=False)) is None:
            return np.zeros(())
        found = np.zeros(self._grid.shape)
        found.flat[own.nodes] = own.values
        for axis in np.flatnonzero(self._scheme.lattice.periodic):
            along = np.moveaxis(found, axis, 0)
            along[0] = along[-1] = along[0] + along[-1]
        return found


def _by_parts(linear: Callable[..., Array], *arrays: Array) -> Array:
    """Apply it to the real and the imaginary parts, which takes far fewer flops if it is real."""
    real, imaginary = (linear(*(part(one).copy() for one in arrays)) for part in (np.real, np.imag))
    return np.asarray(real + 1j * imaginary)


@cache
def _bubbles(modes: int) -> tuple[Array, Array]:
    """The eigenvalues of -d²/ds² on the polynomials that vanish at 0 and 1, and the Legendre
    coefficients (modes, modes - 2) of its orthonormal eigenfunctions."""
    basis = np.linalg.svd(legendre.values(np.array([0.0, 1.0]), modes))[2][2:].T
    slopes = legendre.derivative(modes) @ basis
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    return values, basis @ vectors
