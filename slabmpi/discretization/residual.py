"""How far a spectral solution is from solving the problem itself.

The solution is continuous, and of degree order - 1 in each cell. Its residual is taken in the weak
form, against all such functions and with the data integrated: a Galerkin method two degrees finer
than the scheme, which errs in other ways.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Tensor
from slabmpi.discretization.scheme import FaceKey, delta
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.discretization.spectral import SpectralScheme
from slabmpi.discretization.staircase import cosines
from slabmpi.integration import Moments, legendre
from slabmpi.problem import EXCLUDED, Field, Problem, parts_of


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

    def residual(self, problem: Problem, column: int, values: Array, time: float = 0.0) -> Array:
        """Of the steady equation, for one of the problem's right-hand sides."""
        u, coefficients = self._by_cell(values), self._coefficients
        fields, points = parts_of(problem.equation.source[column])
        sources = [coefficients.project(self._medium.density(field, time)) for field in fields]
        total = self._data(sources)
        (reaction,), moments = coefficients.reaction
        finer = partial(self._with_scattered, [rough for _, rough in sources])
        total = total - self._term(u, reaction, moments, 0, finer=finer)
        found = coefficients.conductivity
        for (i, j), entry in self._conductivity.items():
            total = total - self._term(u, entry, found.moments, found.direct[i, j], i, j)
        if self._medium.convects:
            total = total - self._convection(u, *coefficients.drift)
        total = np.broadcast_to(total, u.shape)
        for key, face in self._single.faces.items():
            if not face.holds:
                add = self._add_bared if key == EXCLUDED else self._add_flux
                total = add(total, u, key, problem.conditions[key].value[column], time)
        total = self._add_up(total)
        for point in points:
            strength = point.strength(problem.domain.points(list(point.reference), time))
            total = total + strength * self._at_point(point.reference)
        return total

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

    def _with_scattered(self, sources: list[Moments], u: Array) -> Array:
        """Add to u, on the fine nodes of the cells with a rough ρ, the part of the solution that is
        too fine for either method. It solves a cell's diffusion for the fine part of f - ρu."""
        moments, modes, axes = self._coefficients.reaction[1], self._coefficients.modes, self._axes
        rho, load = self._projection(moments, 0), np.zeros(())
        for source in sources:
            _, here, there = np.intersect1d(moments.cells, source.cells, return_indices=True)
            if len(here):
                load = load + np.zeros(u.shape, source.coefficients.dtype)
                load[here] += source.coefficients[0, there]

        def on_all_axes(matrix: Array, values: Array) -> Array:
            return legendre.transform([matrix] * len(axes), values)

        def scattered(u: Array, load: Array) -> Array:
            fine = load - on_all_axes(legendre.to_modes(modes), rho * u)
            fine[:, *[slice(self._grid.order - 2)] * len(axes)] = 0
            bubbles = _bubbles(modes)[1]
            found = on_all_axes(bubbles.T, fine) * self._compliance
            return on_all_axes(legendre.to_nodes(modes, modes) @ bubbles, found)

        if np.iscomplexobj(rho) or not np.iscomplexobj(u):
            return u + scattered(u, load)
        found = u.copy()  # in real numbers, for two thirds of the flops
        found.real += scattered(u.real, load.real)
        found.imag += scattered(u.imag, load.imag)
        return found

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

    def _data(
        self, projections: Sequence[tuple[list[Array], Moments]], face: FaceKey | None = None
    ) -> Array:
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
        finer: Callable[[Array], Array] = np.asarray,
    ) -> Array:
        """∫ g ∂u ∂v, with derivatives along the axes `trial` and `test`, if any. In the cells that
        were integrated, u is first made `finer`."""

        def on_nodes(count: int, values: Array) -> Array:
            return legendre.transform(self._matrices(count, trial, face), values)

        def tested(count: int, values: Array) -> Array:
            return legendre.transform(self._tests(count, test, face), values)

        if not (len(moments.cells) or np.any(samples)):
            return np.zeros(u.shape)
        order, modes = self._grid.order, self._coefficients.modes
        found = tested(order, samples * on_nodes(order, u))
        if len(moments.cells):
            nodes = u.shape[len(self._axes) :]
            own = finer(on_nodes(modes, u.reshape(-1, *nodes)[moments.cells]))
            exact = tested(modes, self._projection(moments, component) * own)
            found = found.astype(np.result_type(found, exact), order="C")
            found.reshape(-1, *nodes)[moments.cells] = exact
        return found * self._measure(face, test, trial)

    def _at_point(self, reference: Array) -> Array:
        def functions(fraction: float) -> Array:
            modes = legendre.values(np.array([fraction]), self._grid.order)[0]
            return modes @ self._scheme.cell.basis

        if (own := delta(self._grid, reference, functions, per_volume=False)) is None:
            return np.zeros(())
        found = np.zeros(self._grid.shape)
        found.flat[own.nodes] = own.values
        for axis in np.flatnonzero(self._scheme.lattice.periodic):
            along = np.moveaxis(found, axis, 0)
            along[0] = along[-1] = along[0] + along[-1]
        return found


@cache
def _bubbles(modes: int) -> tuple[Array, Array]:
    """The eigenvalues of -d²/ds² on the polynomials that vanish at 0 and 1, and the Legendre
    coefficients (modes, modes - 2) of its orthonormal eigenfunctions."""
    basis = np.linalg.svd(legendre.values(np.array([0.0, 1.0]), modes))[2][2:].T
    slopes = legendre.derivative(modes) @ basis
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    return values, basis @ vectors
