"""How many cells the waves need along each axis: for their length, and for a rough medium."""

from collections.abc import Sequence
from dataclasses import replace
from math import factorial
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Geometry
from slabmpi.discretization.medium import Medium
from slabmpi.integration.features import GOLDEN
from slabmpi.planning.edges import spaced
from slabmpi.planning.landmarks import Landmarks
from slabmpi.problem import Problem

LINES = {2: 48, 3: 12}  # across each of the other axes, along which the medium is sampled
LATTICE = 128  # samples of the wavenumber along a line
STENCILS, SPACINGS = 24, 2.0 ** -np.arange(4, 12, 0.5)  # of its differences; as shares of the axis
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # it keeps the size of noise
LAST_COEFFICIENT = 0.3  # of the accuracy
SCATTERING = (
    0.15  # the error over k²'s roughness times the spacing squared; fitted to seismic models
)


class Waves(NamedTuple):
    """Along one axis."""

    edges: Array
    wavenumbers: Array  # the largest between each two edges
    errors: Array  # that the medium's roughness causes with nodes at each of the SPACINGS

    def density(self, order: int, accuracy: float) -> Array:
        """Give the cells for a unit of length, between each two edges."""
        # A wave of so many radians a cell has a Legendre coefficient of this degree and size.
        odd_factors = factorial(2 * order) / (2**order * factorial(order))
        radians = 2 * (LAST_COEFFICIENT * accuracy * odd_factors) ** (1 / order)
        worst = np.maximum.accumulate(self.errors[::-1])
        if worst[-1] <= accuracy:
            return np.asarray(self.wavenumbers / radians)
        spacing = np.exp(
            np.interp(np.log(accuracy), np.log(worst + 1e-300), np.log(SPACINGS[::-1]))
        )
        return np.maximum(
            self.wavenumbers / radians, 1 / (spacing * np.ptp(self.edges) * (order - 1))
        )


def waves_along(problem: Problem, landmarks: Landmarks) -> list[Waves]:
    lattice, equation = [], problem.equation
    for planes in landmarks.planes:
        planes = planes if len(planes) <= LATTICE else planes[[0, -1]]
        counts = LATTICE * np.diff(planes) / np.ptp(planes)
        lattice.append(spaced(planes, counts, np.ones(len(planes), bool)))
    if problem.time or equation.wavenumber.constant == equation.reaction.constant == 0:
        return [Waves(edges, np.zeros(len(edges) - 1), 0 * SPACINGS) for edges in lattice]
    settings = replace(problem.discretization, chosen=True).with_edges(lattice)
    medium = Medium(problem, Geometry(problem.domain.on_cells(settings)))
    return [_along(medium, lattice, axis, planes) for axis, planes in enumerate(landmarks.planes)]


def _along(medium: Medium, lattice: Sequence[Array], axis: int, planes: Array) -> Waves:
    middles, edges = [(one[1:] + one[:-1]) / 2 for one in lattice], lattice[axis]
    lines = [one[np.linspace(0, len(one) - 1, LINES[len(lattice)]).astype(int)] for one in middles]

    def squares(positions: Array) -> Array:
        """Of the wavenumber, (*positions.shape, lines)."""
        frame = medium.geometry.frame(np.ix_(*lines[:axis], positions.ravel(), *lines[axis + 1 :]))
        found = -medium.reaction(frame) / medium.conductivity(frame)[axis, axis]
        found = np.moveaxis(np.broadcast_to(found, frame.points.shape), axis, 0)
        return found.reshape(*positions.shape, -1)

    spacings = np.ptp(edges) * SPACINGS[:, None]
    starts = edges[0] + (np.ptp(edges) - 4 * spacings) * (np.arange(STENCILS) + GOLDEN) / STENCILS
    values = squares(starts[..., None] + spacings[..., None] * np.arange(5))
    # A jump on a plane will lie on an edge, and where nothing oscillates nothing is scattered.
    within = planes.searchsorted(starts) == planes.searchsorted(starts + 4 * spacings)
    rough = np.abs(FOURTH_DIFFERENCE @ values) * within[..., None] * (values.real > 0).all(axis=2)
    errors = SCATTERING * np.sqrt(np.mean(rough**2, axis=(1, 2))) * spacings[:, 0] ** 2
    return Waves(edges, np.sqrt(squares(middles[axis]) + 0j).real.max(axis=1), errors)
