"""The sizes of errors, relative to a solution and outside the absorbing layers."""

from collections.abc import Iterable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, column_sizes, outer
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.tails import weighted_norms
from slabmpi.integration import legendre
from slabmpi.integration.features import GOLDEN
from slabmpi.interface.slabs import Slabs, Volume
from slabmpi.problem import Domain
from slabmpi.solution import Solution

LARGE = 1e-2  # a relative error that draws a warning
SAMPLE_POINTS = 2**18  # at which two solutions are compared, however large they are


class Finding(NamedTuple):
    """A relative error, and the reference coordinates at which it is largest."""

    error: float = 0.0
    place: tuple[float, ...] = ()


class Extent(NamedTuple):
    """Of some solutions, each (count,). All but the root mean square are of their real parts."""

    low: Array
    high: Array
    mean: Array
    size: Array


def scaled(findings: Iterable[Finding], factors: Iterable[float]) -> list[Finding]:
    return [Finding(float(error * by), place) for (error, place), by in zip(findings, factors)]


def _relative(error: float, solution: float, corrected: float) -> float:
    """From norms; relative to the corrected solution, unless that is zero."""
    return float(error / (corrected or solution or 1.0))


def _lengths(edges: Array, bounds: Array) -> Array:
    """The lengths of the intervals between the edges that lie within the bounds."""
    return np.diff(np.clip(edges, *bounds))


class Norms:
    """Of arrays on a rank's slabs, against the solutions `volume`, in the problem's domain or in
    a `part` of it. Methods are collective."""

    def __init__(
        self, slabs: Slabs, volume: Volume, count: int, part: Domain | None = None
    ) -> None:
        self._slabs, self._team, self._count = slabs, slabs.chain.team, count
        self._bounds = slabs.problem.inner_bounds
        self._volume, self._domain = volume, part or slabs.problem.domain

    @property
    def size(self) -> float:
        """The largest value of any solution, or one if all are zero."""
        return float(self._slabs.largest(self._volume, self._count).max()) or 1.0

    def _norms(self, *parts: Volume) -> Array:
        """The L² norm of the parts' sum, (count,)."""
        sums = (reduce(np.add, (part[i] for part in parts)) for i in self._weights)
        return self._joined(map(weighted_norms, self._weights.values(), sums))

    def _joined(self, norms: Iterable[Array]) -> Array:
        """From those on this rank's slabs."""
        own = reduce(np.hypot, norms, np.zeros(self._count))
        unit = self._team.max(own)
        return np.asarray(unit * self._team.sum((own / np.where(unit > 0, unit, 1)) ** 2) ** 0.5)

    @cached_property
    def _sizes(self) -> Array:
        return self._norms(self._volume)

    @cached_property
    def _weights(self) -> dict[int, Array]:
        return {index: self._weights_on(index) for index in self._slabs.kept}

    def _weights_on(self, index: int) -> Array:
        scheme, domain = self._slabs.singles[index].scheme, self._domain
        ends = zip(scheme.nodes, self._bounds)
        within = outer(1.0 * (low <= nodes) * (nodes <= high) for nodes, (low, high) in ends)
        return scheme.volumes() * within * domain.measure(np.ix_(*scheme.nodes))

    def mean_sizes(self) -> Array:
        """The root mean square of each solution."""
        whole = self._team.sum(sum((float(self._weights[i].sum()) for i in self._slabs.kept), 0.0))
        return np.asarray(self._sizes / np.sqrt(whole or 1))

    def extent(self) -> Extent:
        total, whole = np.zeros(self._count), 0.0
        ends = np.full((2, self._count), -np.inf)
        for index in self._slabs.kept:
            weights, values = self._weights[index], self._volume[index].real
            total += np.tensordot(weights, values, weights.ndim)
            whole += float(weights.sum())
            if (counted := weights > 0).any():
                values = values[counted]
                ends = np.maximum(ends, [-values.min(axis=0), values.max(axis=0)])
        (low, high), whole = np.nan_to_num(self._team.max(ends), neginf=0), self._team.sum(whole)
        size = self._sizes / np.sqrt(whole or 1)
        return Extent(-low, high, self._team.sum(total) / (whole or 1), size)

    def of_correction(self, correction: Volume) -> list[float]:
        norms = self._norms(correction), self._sizes, self._norms(self._volume, correction)
        return list(map(_relative, *norms))

    def local(self) -> list[Finding]:
        """What the cells cannot hold of each solution."""
        found = [self._local_on(index) for index in self._slabs.kept]
        self._sizes = self._joined(norms for norms, _, _ in found)
        errors = self._joined(errors for _, errors, _ in found)
        errors = errors / np.where(self._sizes > 0, self._sizes, 1)
        worst = list(map(max, zip([Finding()] * self._count, *(each for _, _, each in found))))
        places = [max(each).place for each in zip(*self._team.gather(worst))]
        return list(map(Finding, errors.tolist(), places))

    def _local_on(self, index: int) -> tuple[Array, Array, list[Finding]]:
        """Give the norms of the solutions and of their errors on one slab, and the worst cells."""
        single = self._slabs.singles[index]
        errors, norms = single.scheme.local_error(self._volume[index], self._weights[index])
        edges, unit = single.grid.edges(), column_sizes(errors)
        centres = np.ix_(*((ends[1:] + ends[:-1]) / 2 for ends in edges))
        volumes = outer(map(_lengths, edges, self._bounds)) * self._domain.measure(centres)
        squares = np.sum((errors / np.where(unit > 0, unit, 1)) ** 2, axis=0)
        squares = (squares * volumes[..., None]).reshape(-1, self._count)
        cells = np.unravel_index(squares.argmax(axis=0), volumes.shape)
        at = zip(*(line.ravel()[i].tolist() for line, i in zip(centres, cells)))
        worst = list(map(Finding, (unit * np.sqrt(squares.max(axis=0))).tolist(), at))
        return norms, unit * np.sqrt(squares.sum(axis=0)), worst


def difference(
    first: Solution, second: Solution, on_nodes: bool = False, part: Domain | None = None
) -> list[Finding]:
    """For each right-hand side, the relative L² difference of two solutions of one problem, from
    a bounded sample: of Gauss points, or `on_nodes` of the coarser grid. A `part` of the
    domain may stand for all of it. Collective."""
    problem, team = first.problem, first.team
    grids = sorted((Grid.of(one.problem) for one in (first, second)), key=lambda grid: grid.size)
    lines, weights = [], []
    grid = grids[0 if on_nodes else 1]
    thinning = max(grid.size / SAMPLE_POINTS, 1) ** (1 / grid.dimension)
    for axis, (low, high) in zip(grid.axes, problem.inner_bounds):
        points, lengths = axis.nodes, axis.weights
        if not on_nodes:
            edges = np.unique(np.clip(axis.edges, low, high))
            fractions, shares = legendre.gauss(axis.order)
            points = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
            lengths = np.outer(np.diff(edges), shares).ravel()
        kept = (low <= points) & (points <= high)
        if kept.sum() > 16 * thinning:
            kept &= np.arange(len(points)) * GOLDEN % 1 < 1 / thinning
        lines.append(points[kept] if kept.any() else np.array([(low + high) / 2]))
        weights.append(lengths[kept] if kept.any() else np.ones(1))
    measure = outer(weights) * (part or problem.domain).measure(np.ix_(*lines))
    if holes := second.problem.domain.holes:
        measure = measure * holes.touch(np.ix_(*lines), False)
    if problem.domain.mapped:
        measure = measure * np.abs(np.linalg.det(problem.domain.jacobian(np.ix_(*lines))))
    found = []
    nodals = (one.nodal for one in (first, second))
    for own, other in zip(*(team.sum(nodal.on(lines, nodal.owned)) for nodal in nodals)):
        own, other = own * (measure > 0), other * (measure > 0)
        size = max(np.abs(own).max(), np.abs(other).max()) or 1
        squares = [np.abs(values / size) ** 2 for values in (own - other, own, other)]
        at = np.unravel_index(squares[0].argmax(), own.shape)
        place = tuple(float(line[i]) for line, i in zip(lines, at))
        found.append(Finding(_relative(*(np.sum(measure * one) ** 0.5 for one in squares)), place))
    return found


def flux_difference(first: Solution, second: Solution, least: Array) -> float:
    """That of the fluxes through the faces, relative to the largest or to `least` (right-hand
    sides,); the worst over the right-hand sides. Collective."""
    own, other = first.all_fluxes(), second.all_fluxes()
    sizes = np.minimum(*(np.abs(fluxes).max(axis=(0, 1)) for fluxes in (own, other)))
    return float((np.abs(own - other).max(axis=(0, 1)) / np.maximum(sizes, least + 1e-300)).max())
