"""The places at which a problem's solution is not smooth, as far as its data tell."""

from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Geometry
from slabmpi.discretization.medium import Medium
from slabmpi.integration.features import features_of
from slabmpi.problem import Field, Problem, parts_of
from slabmpi.problem.enclosure import may_switch
from slabmpi.problem.fields import ExpressionField

# Planes across one axis, by dimension. More are left to the integration of the data, unless
# the diffusion or the holes jump on them: no polynomial follows that.
FEW = {2: 12, 3: 4}
MOST_BLOCKS = 2**22  # between the planes of those jumps
NARROW = 0.03  # of an axis: a wider peak is soon found by refining
SAME = 1e-9  # of an axis: planes that are nearer count as one


class Landmarks(NamedTuple):
    """Each list has the positions of some planes across each axis, in reference coordinates."""

    planes: list[Array]  # that deserve an edge; the bounds are among them
    corners: list[Array]  # those of them on which the diffusion or the holes have corners
    sources: list[
        Array
    ]  # other planes, through point sources, or through narrow peaks of a source,
    width: float  # which fill this share of each axis
    crooked: bool  # the diffusion or the holes jump where no edge can follow

    @classmethod
    def of(cls, problem: Problem) -> "Landmarks":
        domain, few = problem.domain, FEW[problem.dimension]
        medium, axes = Medium(problem, Geometry(domain)), range(problem.dimension)
        stiff = [*medium.diffusion_fields, *filter(None, [domain.exclude])]
        stiff = [field for field in stiff if field.may_jump or may_switch(field)]

        def inside(axis: int, positions: Iterable[float]) -> Array:
            (low, high), found = domain.bounds[axis], np.sort(np.fromiter(positions, float))
            gap = SAME * (high - low)
            return found[
                (np.diff(found, prepend=low) > gap) & (low + gap < found) & (found < high - gap)
            ]

        def breaks(axis: int, fields: Iterable[Field]) -> list[Array]:
            varying = (field for field in dict.fromkeys(fields) if field.constant is None)
            found = (features_of(field, domain, domain.bounds, 0.0) for field in varying)
            return [inside(axis, one.planes[axis]) for one in found]

        def joined(axis: int, parts: Iterable[Array], most: float = np.inf) -> Array:
            """As many of the parts as have room, the shortest first."""
            found = np.empty(0)
            for part in sorted(parts, key=len):
                found = both if len(both := inside(axis, np.r_[found, part])) <= most else found
            return found

        jumps = [joined(axis, breaks(axis, stiff)) for axis in axes]
        crooked = any(_is_crooked(problem, field) for field in stiff if field.may_jump)
        if prod(len(one) + 1 for one in jumps) > MOST_BLOCKS:
            jumps, crooked = [np.empty(0) for _ in axes], True
        points = [one for source in problem.equation.source for one in parts_of(source)[1]]
        places, width = [point.reference for point in points], 0.0
        if not places and problem.count == 1:
            places, width = _peaks(problem)
        sources = [np.unique([place[axis] for place in places]) for axis in axes]
        planes = []
        for axis, ends in enumerate(domain.bounds):
            faces = (problem.boundary.get((axis, side)) for side in (0, 1))
            starts = [x + sign * f.thickness for x, sign, f in zip(ends, (1, -1), faces) if f]
            others = joined(axis, breaks(axis, problem.fields), few)
            inner = joined(axis, [jumps[axis], np.array(starts), others])
            planes.append(np.r_[ends[0], inner, ends[1]])
        meet = sum(len(one) > 0 for one in jumps) > 1 and max(map(len, jumps)) <= few // 2
        return cls(planes, [one if meet else one[:0] for one in jumps], sources, width, crooked)


def _peaks(problem: Problem) -> tuple[list[Array], float]:
    domain, places, width = problem.domain, list[Array](), NARROW
    for field in parts_of(problem.equation.source[0])[0]:
        if isinstance(field, ExpressionField) and not (field.external or field.uses_time):
            boxes, share = features_of(field, domain, domain.bounds, 0.0).peaks
            while len(boxes) and share < NARROW:
                near = (np.abs(boxes - boxes[0]) <= 8 * share * np.ptp(domain.bounds, axis=1)).all(
                    1
                )
                places.append(boxes[near].mean(axis=0))
                boxes, width = boxes[~near], min(width, share)
    return places, width


def _is_crooked(problem: Problem, field: Field) -> bool:
    """Of a Python function only the jumps on planes are known, and they seldom have others."""
    return features_of(field, problem.domain, problem.domain.bounds, 0.0).fineness < 1
