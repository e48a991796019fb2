"""The cells and the order that are tried first for an accuracy, from the problem's data alone."""

from dataclasses import replace
from itertools import product
from math import log10, prod

import numpy as np

from slabmpi.discretization.scheme import scheme_of
from slabmpi.errors import SolveError
from slabmpi.io.report import readable_bytes
from slabmpi.limits import LIMITS
from slabmpi.parallel.run import Run
from slabmpi.planning.edges import graded, lie_on, spaced
from slabmpi.planning.landmarks import FEW, Landmarks
from slabmpi.planning.plan import plan
from slabmpi.planning.waves import Waves, waves_along
from slabmpi.problem import DiscretizationSettings, Problem

# By dimension: the order for no digits and for each more, and the highest that pays.
ORDERS = {2: (7.0, 1.0, 16), 3: (5.0, 0.7, 10)}
CROOKED_ORDER = 5  # where no edge follows a jump, more cells gain more than a higher order
NODES = {2: 32, 3: 16}  # along the longest axis, at least
MOST_NODES = 2 * 10**5  # in all; with many blocks the order starts lower
LAYER_NODES = 4.5  # across an absorbing layer, for each digit
LOOSEST = 0.1  # accuracy, for which a first grid is still worth trying


def usual_order(problem: Problem, landmarks: Landmarks, accuracy: float) -> int:
    first, slope, highest = ORDERS[problem.dimension]
    return (
        CROOKED_ORDER if landmarks.crooked else min(round(first - slope * log10(accuracy)), highest)
    )


def needs(problem: Problem, ranks: int, memory: float, volume: bool) -> float:
    """Give the bytes a rank for a solve, or for the finer one that verifies it. Both keep their
    factors, unless the problem says otherwise: a search with dropped ones would take far longer."""
    if problem.solver.factors == "auto":
        problem = problem.with_solver(replace(problem.solver, factors="keep"))
    finer = scheme_of(problem).finer(replace(problem.discretization, slabs="auto"))
    judged, share = problem.selected([0]).with_discretization(finer), LIMITS.after_release
    own = plan(problem, ranks, memory, volume).bytes
    return max(own, plan(judged, ranks, share * memory).bytes / share)


def with_first_grid(
    problem: Problem, ranks: int = 1, memory: float = np.inf, volume: bool = False
) -> Problem:
    """Choose what the problem leaves to its accuracy. If that needs more than `memory` bytes a
    rank, choose for a lesser accuracy."""
    accuracy = problem.discretization.accuracy
    if problem.discretization.chosen or not accuracy:
        return problem
    landmarks = Landmarks.of(problem)
    waves = waves_along(problem, landmarks)
    while True:
        found = problem.with_discretization(_settings(problem, landmarks, waves, accuracy))
        needed = needs(found, ranks, memory, volume) if memory < np.inf else 0.0
        if needed <= LIMITS.comfortable_memory * memory:
            return found
        if (accuracy := 10 * accuracy) > LOOSEST * 1.001:
            raise SolveError(
                f"discretization.accuracy cannot be reached, nor any other: the coarsest grid for "
                f"these data needs {readable_bytes(needed)} a rank, with its verification, and a "
                f"rank has {readable_bytes(memory)}. Check the units, or run on more nodes"
            )


def agreed_first_grid(problem: Problem, run: Run, volume: bool) -> Problem:
    """The same for a run. The first rank chooses, since another CPU may round its way to other
    cells. Collective."""
    if (settings := problem.discretization).chosen:
        return problem
    memory = -run.team.max(-run.resources.memory)
    with run.team.together(), run.timer("discretize"):
        if run.team.rank == 0:
            settings = with_first_grid(problem, run.team.size, memory, volume).discretization
    return problem.with_discretization(run.team.broadcast(settings))


def _settings(
    problem: Problem, landmarks: Landmarks, waves: list[Waves], accuracy: float
) -> DiscretizationSettings:
    settings = replace(problem.discretization, chosen=True)
    if "order" in settings.free:
        blocks = tuple(len(planes) - 1 for planes in landmarks.planes)
        cells = prod(blocks if "cells" in settings.free else settings.cells)
        affordable = max(round((MOST_NODES / cells) ** (1 / problem.dimension)) + 1, 3)
        order = min(usual_order(problem, landmarks, accuracy), affordable)
        settings = replace(settings, order=order)
    if "cells" not in settings.free:
        return settings
    order, found = settings.order, []
    longest = max(map(np.ptp, landmarks.planes))
    source_size = _source_size(problem, landmarks, order, accuracy)
    for axis, (planes, along) in enumerate(zip(landmarks.planes, waves)):
        fewest = NODES[problem.dimension] * (1 + landmarks.crooked) / (order - 1)
        fewest = max(fewest * np.ptp(planes) / longest, 2)
        if axis == 0 and isinstance(settings.slabs, int):
            fewest = max(fewest, settings.slabs + 1)
        edges = planes if len(planes) > len(along.edges) else along.edges
        at = along.edges.searchsorted((edges[1:] + edges[:-1]) / 2) - 1
        density = np.maximum(along.density(order, accuracy)[at], fewest / np.ptp(planes))
        for side, end in enumerate(planes[[0, -1]]):
            if (face := problem.boundary.get((axis, side))) and face.thickness:
                within = np.abs(edges[1:] + edges[:-1] - 2 * end) < 2 * face.thickness
                needed = -LAYER_NODES * log10(accuracy) / max(order - 2, 1) / face.thickness
                density = np.maximum(density, needed * within)
        counts = density * np.diff(edges)
        edges = spaced(edges, counts, lie_on(edges, planes))
        sources = landmarks.sources[axis]
        for positions, size in (
            (landmarks.corners[axis], _corner_size(order, accuracy) * np.ptp(planes)),
            (sources if len(sources) <= FEW[problem.dimension] else [], source_size),
        ):
            for position, side in product(positions, (-1, 1)):
                edges = graded(edges, position, side, size, order)
        found.append(edges)
    return settings.with_edges(found)


def _corner_size(order: int, accuracy: float) -> float:
    """The share of an axis for the cell at a corner. Fitted to that of an L-shaped domain."""
    return float((accuracy * order**3 / 2) ** 0.75 / 4)


def _source_size(problem: Problem, landmarks: Landmarks, order: int, accuracy: float) -> float:
    """Half the width of the cell around a source. Fitted to Green's functions, whose error goes as
    that width in 2D, and as its root in 3D."""
    length = prod(map(np.ptp, landmarks.planes)) ** (1 / problem.dimension)
    share = accuracy / 6 if problem.dimension == 2 else accuracy**2 / 2
    return float(length * order * max(share, landmarks.width / 3))
