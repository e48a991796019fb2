"""From a solution and its error to cells on which the error will be smaller."""

from math import prod

import numpy as np

from slabmpi.accuracy.estimator import Estimate, Judged
from slabmpi.accuracy.norms import Norms, physical_bounds
from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Grid
from slabmpi.interface.slabs import Slabs
from slabmpi.planning.edges import divided, graded, lie_on
from slabmpi.planning.landmarks import Landmarks
from slabmpi.problem import Problem, parts_of

MOST_PARTS = 4.0  # into which a cell is divided at a time
# A cell with this many times its neighbour's squared error holds a singularity, if it lies on a
# plane where one is expected; or, with the second figure, on any other of the landmarks.
SUSPECT, SINGULAR = 8.0, 100.0
STEEPEST = 1e-2  # the most by which such a cell shrinks at a time
NEAR_SOURCE = 2.5  # cells, within which the gradient's error is large on any grid, and harmless


def blame(slabs: Slabs, judged: Judged, estimate: Estimate) -> list[Array]:
    """Share the squared error out among the cells (count,) along each axis. Collective.

    What the cells cannot hold lies where it is. The rest has come from where the gradient is
    wrong, which may be inside an absorbing layer; or from the holes and the layers themselves.
    """
    problem, volume = judged.problem, judged.block.volume
    grid, bounds = Grid.of(problem), physical_bounds(problem)
    sizes = Norms(slabs, volume, problem.count).mean_sizes()
    points = [one.reference for field in problem.equation.source for one in parts_of(field)[1]]
    ends = np.r_[0, np.cumsum(grid.cells)]
    totals = np.zeros((2, ends[-1]))
    for index in slabs.kept:
        single = slabs.singles[index]
        edges = single.grid.edges()
        centres = np.ix_(*((one[1:] + one[:-1]) / 2 for one in edges))
        squares = (single.scheme.local_error(volume[index]) / np.where(sizes > 0, sizes, 1)) ** 2
        squares = squares.max(axis=-1) * prod(single.grid.widths) * problem.domain.measure(centres)
        inside = outer(
            (low < x.ravel()) & (x.ravel() < high) for x, (low, high) in zip(centres, bounds)
        )
        near = np.zeros(single.grid.cells, bool)
        for point in points:
            pairs = zip(centres, point, single.grid.widths)
            near |= outer((np.abs(x - at) < NEAR_SOURCE * h).ravel() for x, at, h in pairs)
        stiffness = single.scheme.cell_conductivity
        for axis, (own, width) in enumerate(zip(squares, single.grid.widths)):
            length = np.where(near, grid.axes[axis].widths.max(), width)
            of_gradient = own * stiffness / length**2
            others = tuple(k for k in range(grid.dimension) if k != axis)
            cells = ends[axis] + np.array(single.grid.axes[axis].span)
            for total, part in zip(totals, (own * inside, of_gradient)):
                total[cells] += part.sum(axis=others)
    totals = slabs.run.team.sum(totals)
    widths = np.concatenate([np.diff(axis.edges) / np.ptp(axis.edges) for axis in grid.axes])
    middles = [(axis.edges[1:] + axis.edges[:-1]) / 2 for axis in grid.axes]
    of_layers = widths**3 * np.concatenate(
        [(x < low) | (x > high) for x, (low, high) in zip(middles, bounds)]
    )
    local, echo, cut = (
        np.nan_to_num([estimate.local.error, estimate.echo, estimate.staircase.error]) ** 2
    )
    rest = max(error_of(estimate) ** 2 - local - echo - cut, 0)
    found = np.zeros(ends[-1])
    for error, shares in zip(
        (local, rest, echo, cut), (*totals, of_layers, _beside_holes(grid) * widths**2)
    ):
        shares = shares if shares.sum() > 0 else widths**3
        found += error * shares / shares.sum()
    return np.split(found, ends[1:-1])


def error_of(estimate: Estimate) -> float:
    """The worse of what is estimated and what is verified. What is unknown does not count."""
    expected = np.nan_to_num([estimate.discretization, estimate.time or 0])
    return max(float(np.hypot(*expected)), estimate.verified or 0)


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
    whole = sum(one.sum() for one in blamed)

    def counts(price: float) -> list[Array]:
        found = ((price * one / whole * len(one)) ** (1 / (2 * rate + 1)) for one in blamed)
        return [np.clip(one, 1, MOST_PARTS) for one in found]

    def left(price: float) -> float:
        return float(sum(np.sum(one / n ** (2 * rate)) for one, n in zip(blamed, counts(price))))

    prices = 2.0 ** np.arange(-4, 120, 0.25)
    goal = max(whole / gain**2, 1.5 * left(prices[-1]))
    price = next(one for one in prices if left(one) <= goal)
    order, found = problem.discretization.order, []
    each = zip(problem.domain.edges(problem.discretization), blamed, counts(price), *landmarks[:3])
    for edges, squares, parts, planes, corners, sources in each:
        least = np.where(lie_on(edges, planes), SINGULAR, np.inf)
        least[lie_on(edges, np.r_[corners, sources])] = SUSPECT
        beside, cells, tips = np.r_[np.inf, squares, np.inf], np.arange(len(squares)), []
        for side in (1, -1):
            edge = cells + (side < 0)
            stand_out = (parts > 1) & (squares / least[edge] > beside[cells + 1 + side])
            tips += [(edges[edge[cell]], side, cell) for cell in np.flatnonzero(stand_out)]
        shrinks = [max(parts[cell] ** -rate, 1 / gain, STEEPEST) for _, _, cell in tips]
        for position, _, cell in tips:
            if position not in edges[[0, -1]]:  # on a bound it may be a smooth layer
                parts[cell] = 1
        edges = divided(edges, parts, planes)
        for (position, side, _), shrink in zip(tips, shrinks):
            edges = graded(edges, position, side, min(shrink, 0.5), order)
        found.append(edges)
    return found
