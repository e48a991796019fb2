"""A slab's coefficients, integrated in the cells where samples would miss something."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.geometry import Frame, Geometry, Tensor, inverse
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.integration import (
    Integrand,
    Moments,
    integrate,
    legendre,
    open_grid,
    project,
    unresolved,
)
from slabmpi.problem.settings import Variant

# A phase is a film or a speck in its cell if it is this much more concentrated than the rest.
CONCENTRATED = 3.0
THIN = 1.1  # a film is blurred if the rest of its cell is less concentrated than this
BLUR = 16.0  # the e-folds by which that damps its last moment; a film then conducts to within 3%
# From this ratio of the arithmetic to the harmonic mean on, no one mean serves for a whole cell.
HETEROGENEOUS = 1.1
NOT_UNIFORM = 1.002  # and from this one on, samples will not do
# A layer that spans fewer cells starts too abruptly for samples.
THIN_LAYER = 2.0


@dataclass(frozen=True)
class Conductivity:
    """The moments of G and of G⁻¹. `direct` and `inverse` give each entry's component.

    Across layers the flux is smooth, so G⁻¹ is to be integrated: they add like resistors in
    series. Along them the gradient is smooth, so G itself is, and they add in parallel.
    """

    moments: Moments
    direct: dict[tuple[int, int], int]
    inverse: dict[tuple[int, int], int]

    def select(self, chosen: Array) -> "Conductivity":
        return replace(self, moments=self.moments.select(chosen))

    def in_parallel(self, medium: Medium) -> Array:
        """For each cell and axis, (cells, d), whether G is integrated rather than G⁻¹.

        Where the layers follow no axis the series is the better guess, unless the good conductor
        is only a film, which it would miss.
        """
        rough, dimension = self.moments.rough, medium.geometry.domain.dimension
        if not len(rough):
            return np.empty((0, dimension), bool)
        good, poor = (self._concentration(entries) for entries in (self.direct, self.inverse))
        parallel = good > self._concentrated * poor
        if medium.variant is Variant.OTHER_MEAN:
            parallel |= poor <= self._concentrated * good
        along = rough[:, None] >> np.arange(dimension) & 1
        layered = along.sum(axis=1, keepdims=True) <= 1
        if medium.mixed:  # one choice must serve all axes
            return np.broadcast_to(parallel[:, None] & ~layered, along.shape)
        return (along == 0) | (parallel[:, None] & ~layered)

    def with_wider_films(self) -> "Conductivity":
        """A good conductor much thinner than the nodes' spacing would be cut at every face that
        it crosses obliquely, where u may jump at a point. So a positive kernel blurs it."""
        if not len(self.moments.cells):
            return self
        (films, damping), coefficients = self.blur(), self.moments.coefficients.copy()
        coefficients[np.ix_(np.unique([*self.direct.values()]), np.flatnonzero(films))] *= damping
        return replace(self, moments=self.moments._replace(coefficients=coefficients))

    def blur(self) -> tuple[Array, Array]:
        """Give which cells (cells,) have such films, and the factors (*modes) of their G."""
        good, poor = (self._concentration(entries) for entries in (self.direct, self.inverse))
        rough, (_, _, *modes) = self.moments.rough, self.moments.coefficients.shape
        films = (rough & (rough - 1) > 0) & (good > self._concentrated * poor) & (poor < THIN)
        degrees = np.arange(modes[0])
        damping = np.exp(-BLUR * degrees * (degrees + 1) / len(degrees) ** 2)
        return films, outer([damping] * len(modes))

    @property
    def _concentrated(self) -> float:
        return min(CONCENTRATED, self.moments.coefficients.shape[-1] / 2)

    def is_heterogeneous(self, limit: float) -> bool:
        """Whether the ratio of the two means of G exceeds a limit in some rough cell."""
        rough = self.moments.select(self.moments.rough > 0).coefficients
        if not rough.size:
            return False
        means, axes = rough.reshape(*rough.shape[:2], -1)[..., 0], range(rough.ndim - 2)
        series = inverse({pair: means[c] for pair, c in self.inverse.items()}, len(axes))
        ratios = (np.abs(means[self.direct[i, i]] / series[i, i]) for i in axes)
        return any(ratio.max() > limit for ratio in ratios)

    def _concentration(self, entries: dict[tuple[int, int], int]) -> Array:
        """The mean square over the squared mean: one over the share of the cell that it fills."""
        found = self.moments.coefficients[[c for (i, j), c in entries.items() if i == j]]
        found = np.abs(found).reshape(*found.shape[:2], -1)
        return ((found / found[..., :1]) ** 2).sum(axis=-1).max(axis=0)


def integrate_conductivity(
    medium: Medium,
    grid: Grid,
    method: Callable[[Integrand], Moments],
    planes: tuple[tuple[int, float], ...] = (),
) -> Conductivity:
    """`method` integrates over a slab's cells."""
    dimension = medium.geometry.domain.dimension
    pairs = distinct_pairs(medium)

    def components(frame: Frame) -> list[Array]:
        tensor = medium.conductivity(frame)
        if medium.geometry.revolution:  # the reciprocal of the radius has no integral
            tensor = {pair: entry / frame.circumference for pair, entry in tensor.items()}
        both = tensor, inverse(tensor, dimension)
        return [one.get(pair, np.zeros(())) for pair in pairs for one in both]

    definite = 2 * min(len(pairs), dimension)
    fields = medium.diffusion_fields
    moments = method(medium.integrand(components, fields, definite=definite, planes=planes))
    if medium.geometry.revolution and len(moments.cells):
        moments = _revolved(moments, medium.geometry, grid)
    numbers = {pair: 2 * index for index, pair in enumerate(pairs)}
    numbers |= {(i, i): 0 for i in range(dimension) if medium.isotropic}
    return Conductivity(moments, numbers, {pair: index + 1 for pair, index in numbers.items()})


def _revolved(moments: Moments, geometry: Geometry, grid: Grid) -> Moments:
    """Weigh those of G and of G⁻¹, which alternate, with the circumference at Gauss nodes."""
    modes = moments.coefficients.shape[-1]
    around = circumferences(geometry, grid, moments.cells, modes)
    values = legendre.transform([legendre.to_nodes(modes, modes)] * 2, moments.coefficients)
    values = values * np.array([around, 1 / around] * (len(values) // 2))
    return moments._replace(coefficients=legendre.transform([legendre.to_modes(modes)] * 2, values))


def circumferences(geometry: Geometry, grid: Grid, cells: Array, nodes: int) -> Array:
    """Give them at so many Gauss nodes in the cells with these flat indices, (cells, *nodes)."""
    first, second = (
        ends[own, None] + np.diff(ends)[own, None] * legendre.gauss(nodes)[0]
        for ends, own in zip(grid.edges(), np.unravel_index(cells, grid.cells))
    )
    return geometry.circumference([first[:, :, None], second[:, None]])


def unstretched_conductivity(medium: Medium) -> Integrand:
    """G without the absorbing layers: theirs is steep only where the waves have decayed."""
    plain, pairs = medium.without_layers(), distinct_pairs(medium)

    def components(frame: Frame) -> list[Array]:
        tensor = plain.conductivity(frame)
        return [tensor.get(pair, np.zeros(())) for pair in pairs]

    definite = min(len(pairs), medium.geometry.domain.dimension)
    return plain.integrand(components, medium.diffusion_fields, definite=definite)


def distinct_pairs(medium: Medium) -> list[tuple[int, int]]:
    """The distinct entries of G, the diagonal first."""
    axes = range(1 if medium.isotropic else medium.geometry.domain.dimension)
    return [(i, i) for i in axes] + [(i, j) for i in axes for j in axes if i != j and medium.mixed]


class CellCoefficients:
    """Those of a spectral scheme. Samples are arrays (*cells, *nodes) at `order` Gauss nodes."""

    def __init__(self, medium: Medium, grid: Grid) -> None:
        self.medium, self.grid = medium, grid
        self.modes = 2 * grid.order - 1  # all that a product of two of a cell's polynomials sees
        self._last_source: dict[object, tuple[list[Array], Moments]] = {}
        self._alphas: dict[object, tuple[list[Array], Moments]] = {}
        self.planes = tuple(
            (one.axis, one.start)
            for one in medium.geometry.layers
            if abs(one.end - one.start) < THIN_LAYER * grid.axes[one.axis].width_at(one.start)
        )

    def project(
        self, integrand: Integrand, face: tuple[int, int] | None = None
    ) -> tuple[list[Array], Moments]:
        key = integrand.fields, integrand.time, face, integrand.keeps_quadratures
        if integrand.is_source and key in self._last_source:
            return self._last_source[key]
        if integrand.is_alpha and key in self._alphas:
            return self._alphas[key]
        integrand = replace(integrand, planes=self.planes)
        found = project(integrand, self.grid.edges(face), self.grid.order, self.modes)
        if integrand.is_source and len(found[1].cells):  # the estimate will ask for it again
            self._last_source = {key: found}
        if integrand.is_alpha and not integrand.keeps_quadratures:
            self._alphas[key] = found
        return found

    def frame(self, counts: Sequence[int]) -> Frame:
        """At so many Gauss nodes of every cell along each axis."""
        fractions = [legendre.sample_nodes(count) for count in counts]
        return self.medium.geometry.frame(open_grid(self.grid.edges(), fractions))

    def conductivity_at(self, counts: Sequence[int]) -> Tensor:
        """G at so many Gauss nodes; in the cells that were integrated, its projection."""
        tensor, found = self.medium.conductivity(self.frame(counts)), self.conductivity
        shape = (*self.grid.cells, *counts)
        return {
            pair: found.moments.overlay(entry, found.direct[pair], shape)
            for pair, entry in tensor.items()
        }

    @property
    def plain_frame(self) -> Frame:
        """At the samples' nodes, without the absorbing layers."""
        return self.medium.without_layers().geometry.frame(self._nodes)

    @property
    def _nodes(self) -> list[Array]:
        nodes = legendre.sample_nodes(self.grid.order)
        return open_grid(self.grid.edges(), [nodes] * self.grid.dimension)

    @cached_property
    def plain_conductivity(self) -> list[Array]:
        """The samples of `unstretched_conductivity`."""
        return unstretched_conductivity(self.medium)(self._nodes)

    @cached_property
    def conductivity(self) -> Conductivity:
        edges, order = self.grid.edges(), self.grid.order
        suspects = unresolved(unstretched_conductivity(self.medium), edges, self.plain_conductivity)
        return integrate_conductivity(
            self.medium,
            self.grid,
            lambda one: integrate(one, edges, order, self.modes, suspects),
            self.planes,
        )

    @cached_property
    def reaction(self) -> tuple[list[Array], Moments]:
        """ρ, without what a time step or a shift adds."""
        medium = self.medium
        fields = medium.equation.reaction, medium.equation.wavenumber
        return self.project(medium.integrand(lambda frame: [medium.reaction(frame, False)], fields))

    @cached_property
    def volume(self) -> tuple[list[Array], Moments]:
        return self.project(self.medium.volume_integrand())

    @cached_property
    def capacity(self) -> tuple[list[Array], Moments]:
        """With |J|."""
        return self.project(self.medium.capacity_integrand())

    @cached_property
    def drift(self) -> tuple[list[Array], Moments]:
        return self.project(self.medium.drift_integrand())
