"""Point sources and probes in places where they cannot mean what the user wants."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.boundary import is_dirichlet
from slabmpi.errors import InputError
from slabmpi.problem import EXCLUDED, FACES, Field, PointSource, Problem, parts_of
from slabmpi.problem.maps import SLACK

SAME_POINT = 1e-6  # of the domain's sides: files of points may have been saved in single precision
PAIRS = 2**20  # of sources and probes, compared at a time


def check_points(problem: Problem) -> list[str]:
    """Warnings of points inside absorbing layers. Refuses a source where u is given."""
    domain, found = problem.domain, []
    owners = [(one, point) for one in problem.equation.source for point in parts_of(one)[1]]
    sources = problem.source_places
    layered = any(condition.thickness for condition in problem.boundary.values())
    probes = domain.locate(problem.probes) if layered else sources[:0]
    for (axis, side), condition in problem.boundary.items():
        name, ends = FACES[axis][side], domain.bounds[axis]
        slack = SLACK * (ends[1] - ends[0])
        on_face = np.abs(sources[:, axis] - ends[side]) <= slack
        if is_dirichlet(condition) and on_face.any():
            raise _on_given_face(problem, owners[on_face.argmax()], name)
        for what, points in (("point source", sources), ("probe", probes)):
            inside = np.abs(points[:, axis] - ends[side]) < condition.thickness - slack
            if inside.any():
                place = domain.points(list(points.T)).describe(inside)
                found.append(
                    f"the {what} at {place} lies inside the absorbing layer of {name}, where the "
                    "solution is not physical: widen domain.bounds, or make the layer thinner"
                )
    if domain.holes and is_dirichlet(problem.conditions[EXCLUDED]):
        slack = SLACK * np.ptp(domain.bounds, axis=1)
        corners = sources[:, None] + slack * list(product((-1, 1), repeat=domain.dimension))
        if (on_face := domain.holes.touch(list(corners.T), True).any(axis=0)).any():
            raise _on_given_face(problem, owners[on_face.argmax()], "the face of a hole")
    return found


def check_probes(problem: Problem) -> list[str]:
    """The warning of probes on point sources."""
    domain, sources = problem.domain, problem.source_places
    if not (len(sources) and len(problem.probes)):
        return []
    probes, slack = domain.locate(problem.probes), SAME_POINT * np.ptp(domain.bounds, axis=1)
    on_source = np.zeros(len(probes), bool)
    for some in np.array_split(sources, 1 + len(sources) * len(probes) // PAIRS):
        near = (abs(x[:, None] - at) < gap for x, at, gap in zip(probes.T, some.T, slack))
        on_source |= reduce(np.logical_and, near).any(axis=1)
    if not on_source.any():
        return []
    others = f" ({on_source.sum():,} probes do)" * int(on_source.sum() > 1)
    return [
        f"the probe at {domain.points(list(probes.T)).describe(on_source)} lies on a point source"
        f"{others}. That source's u is infinite there, so the value depends on the grid: move the "
        "probe, or disregard that value"
    ]


def exact_at(
    problem: Problem, column: int, mesh: Sequence[Array], time: float
) -> tuple[Array, Array]:
    """Sample an exact solution on an open grid, and say where that means something: neither in a
    hole, nor at a point source."""
    assert problem.equation.exact
    domain, slack = problem.domain, SLACK * np.ptp(problem.domain.bounds, axis=1)
    usable = domain.holes.touch(mesh, False) if domain.holes else np.ones((), bool)
    for point in parts_of(problem.equation.source[column])[1]:
        near = [np.abs(x - at) <= gap for x, at, gap in zip(mesh, point.reference, slack)]
        if all(map(np.any, near)):
            usable = usable & ~reduce(np.logical_and, near)
    shape = np.broadcast_shapes(*map(np.shape, mesh))
    if usable.all() or not usable.any():
        values = problem.equation.exact[column](domain.points(mesh, time)) if usable.any() else 0.0
        return np.broadcast_to(values, shape), usable
    other = np.unravel_index(np.broadcast_to(usable, shape).argmax(), shape)
    moved = [np.where(usable, x, np.broadcast_to(x, shape)[other]) for x in mesh]
    return np.broadcast_to(
        problem.equation.exact[column](domain.points(moved, time)), shape
    ), usable


def _on_given_face(problem: Problem, source: tuple[Field, PointSource], name: str) -> InputError:
    place = problem.domain.points(list(source[1].reference)).describe(0)
    return InputError(
        f"{source[0].key}: the point {place} lies on {name}, where u is given, so it would have "
        "no effect; move it into the domain"
    )
