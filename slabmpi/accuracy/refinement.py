"""From a solution and its error to cells on which the error will be smaller."""

from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np

from slabmpi.accuracy.estimator import Estimate, Judged
from slabmpi.accuracy.norms import Norms
from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.single_slab import SingleSlab
from slabmpi.interface.slabs import Slabs
from slabmpi.planning.edges import divided, graded
from slabmpi.planning.landmarks import FEW, SAME, Landmarks
from slabmpi.problem import Problem, parts_of

MOST_PARTS = 4.0  # into which a cell is divided at a time
# A cell with this many times its neighbour's squared error holds a singularity, if it lies on a
# plane where one is expected; or, with the second figure, on any other of the landmarks.
SUSPECT, SINGULAR = 8.0, 100.0
STEEPEST = 1e-2  # the most by which such a cell shrinks at a time
SLOWNESS = 3.0  # with a rough diffusion, the error over what two more orders take off it
NEAR_SOURCE = 2.5  # cells, within which the gradient's error is large on any grid, and harmless


def blame(slabs: Slabs, judged: Judged, estimate: Estimate) -> list[Array]:
    """Share the squared error out among the cells (count,) along each axis. Collective.

    What the cells cannot hold lies where it is. The rest has come from where the gradient is
    wrong, which may be inside an absorbing layer; or from the holes and the layers themselves.
    """
    problem, volume, grid = judged.problem, judged.block.volume, Grid.of(judged.problem)
    sizes = Norms(slabs, volume, problem.count).mean_sizes() / estimate.offsets
    starts = np.r_[0, np.cumsum(grid.cells)]
    totals = np.zeros((2, starts[-1]))
    for index in slabs.kept:
        single, values = slabs.singles[index], volume[index] / np.where(sizes > 0, sizes, 1)
        for axis, parts in enumerate(_indicators(problem, grid, single, values)):
            cells = starts[axis] + np.array(single.grid.axes[axis].span)
            totals[:, cells] += np.moveaxis(parts, 1 + axis, 1).reshape(2, len(cells), -1).sum(-1)
    of_values, of_gradients = slabs.run.team.sum(totals)
    widths = np.concatenate([np.diff(axis.edges) / np.ptp(axis.edges) for axis in grid.axes])
    layers = 1 - np.concatenate(_outside_layers(problem, grid))
    errors = estimate.local.error, estimate.echo, estimate.staircase.error
    known = np.nan_to_num(errors) ** 2
    squares = [*known, max(error_of(estimate) ** 2 - known.sum(), 0)]
    causes = of_values, layers * widths**3, _beside_holes(grid) * widths**2, of_gradients
    shares = (one if one.sum() > 0 else widths**3 for one in causes)
    found = np.sum([square * one / one.sum() for square, one in zip(squares, shares)], axis=0)
    return np.split(found, starts[1:-1])


def _indicators(
    problem: Problem, whole: Grid, single: SingleSlab, values: Array
) -> Iterator[Array]:
    """For each axis, the cells' squared errors (2, *cells) in u and in its energy."""
    grid, scheme, centres = single.grid, single.scheme, np.ix_(*_middles(single.grid))
    near = np.zeros(grid.cells, bool)
    for source in problem.equation.source:
        for point in parts_of(source)[1]:
            pairs = zip(centres, point.reference, grid.widths)
            near |= reduce(np.logical_and, (abs(x - at) < NEAR_SOURCE * h for x, at, h in pairs))
    volumes = prod(grid.widths) * problem.domain.measure(centres)
    counted = outer(_outside_layers(problem, grid))
    by_axis, _ = scheme.local_error(values, np.zeros(grid.shape))
    for axis, width, errors in zip(whole.axes, grid.widths, by_axis):
        squares, length = (
            errors.max(axis=-1) ** 2 * volumes,
            np.where(near, axis.widths.max(), width),
        )
        yield np.array([squares * counted, squares * scheme.cell_conductivity / length**2])


def _middles(grid: Grid) -> list[Array]:
    return [(edges[1:] + edges[:-1]) / 2 for edges in grid.edges()]


def _outside_layers(problem: Problem, grid: Grid) -> list[Array]:
    pairs = zip(_middles(grid), problem.inner_bounds)
    return [1.0 * (low < x) * (x < high) for x, (low, high) in pairs]


def error_of(estimate: Estimate) -> float:
    """The worse of what is estimated and what is verified. What is unknown does not count."""
    parts = [estimate.local, estimate.spread, estimate.doubt[1], estimate.staircase]
    errors = [*(part.error for part in parts), estimate.echo, estimate.time or 0]
    verified = (estimate.verified or 0) * (SLOWNESS if estimate.heterogeneous else 1)
    return max(float(np.linalg.norm(np.nan_to_num(errors))), verified)


def _beside_holes(grid: Grid) -> Array:
    """For the cells along all axes in turn, whether a hole's surface passes there."""
    if not grid.holes:
        return np.zeros(sum(grid.cells))
    axes, surface = range(grid.dimension), np.zeros(grid.cells, bool)
    for axis, side in np.ndindex(grid.dimension, 2):
        surface |= grid.holes.removed != grid.holes.beside(grid.axes[0].span, axis, side)
    return np.concatenate([surface.any(axis=tuple(k for k in axes if k != i)) for i in axes])


def refined(
    problem: Problem, landmarks: Landmarks, blamed: list[Array], gain: float, rate: float
) -> list[Array]:
    """Give edges with which the error falls by the factor `gain`, if that of each cell goes as its
    width to the power `rate`. They are as few as can be."""
    blamed = [one.copy() for one in blamed]
    for edges, squares, sources in zip(
        problem.domain.edges(problem.discretization), blamed, landmarks.sources
    ):
        if len(sources) > FEW[problem.dimension]:  # only some were judged
            cells = edges[1:-1].searchsorted(sources)
            widths = np.diff(edges)[cells]
            squares[cells] = np.max(squares[cells] / widths**2) * widths**2
    whole = sum(one.sum() for one in blamed)

    def counts(price: float) -> list[Array]:
        found = ((price * one / whole * len(one)) ** (1 / (2 * rate + 1)) for one in blamed)
        return [np.clip(one, 1, MOST_PARTS) for one in found]

    def left(price: float) -> float:
        return float(sum(np.sum(one / n ** (2 * rate)) for one, n in zip(blamed, counts(price))))

    prices = 2.0 ** np.arange(-4, 120, 0.25)
    goal = max(whole / gain**2, 1.5 * left(prices[-1]))
    price = next(one for one in prices if left(one) <= goal)
    found, order = [], problem.discretization.order
    for axis, parts in enumerate(counts(price)):
        edges = problem.domain.edges(problem.discretization)[axis]
        tips = [one for one in _tips(edges, blamed[axis], landmarks, axis) if parts[one[0]] > 1]
        shrinks = [
            np.clip(parts[cell] ** -rate, max(1 / gain, STEEPEST), 0.5) for cell, _, _ in tips
        ]
        sizes = [abs(edges[cell + (side > 0)] - position) for cell, position, side in tips]
        for cell, position, _ in tips:
            if position not in edges[[0, -1]]:  # on a bound it may be a smooth layer
                parts[cell] = 1
        edges = divided(edges, parts, landmarks.planes[axis])
        for (_, position, side), size, shrink in zip(tips, sizes, shrinks):
            edges = graded(edges, position, side, size * shrink, order)
        found.append(edges)
    return found


def _tips(
    edges: Array, squares: Array, landmarks: Landmarks, axis: int
) -> Iterator[tuple[int, float, int]]:
    """The cells along an axis that hold a singularity, with its position and their side of it."""
    sources, beside = landmarks.sources[axis], np.r_[np.inf, squares, np.inf]
    suspects = np.r_[
        landmarks.corners[axis], sources if len(sources) <= FEW[len(landmarks.planes)] else []
    ]
    slack = SAME * np.ptp(edges)
    for positions, least in ((suspects, SUSPECT), (landmarks.planes[axis], SINGULAR)):
        for side in (-1, 1):
            cells = edges.searchsorted(positions + side * slack) - 1
            for cell, position in zip(cells, positions):
                if 0 <= cell < len(squares) and squares[cell] / least > beside[cell + 1 + side]:
                    yield cell, position, side
