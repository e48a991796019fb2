"""Point sources and probes in places where they cannot mean what the user wants."""

from itertools import product

import numpy as np

from slabmpi.discretization.boundary import is_dirichlet
from slabmpi.errors import InputError
from slabmpi.problem import EXCLUDED, FACES, Field, PointSource, Problem, parts_of
from slabmpi.problem.maps import SLACK


def check_points(problem: Problem) -> list[str]:
    """Warnings of points inside absorbing layers. Refuses a source where u is given."""
    domain, found = problem.domain, []
    owners = [(one, point) for one in problem.equation.source for point in parts_of(one)[1]]
    sources = np.reshape([point.reference for _, point in owners], (-1, domain.dimension))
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


def _on_given_face(problem: Problem, source: tuple[Field, PointSource], name: str) -> InputError:
    place = problem.domain.points(list(source[1].reference)).describe(0)
    return InputError(
        f"{source[0].key}: the point {place} lies on {name}, where u is given, so it would have "
        "no effect; move it into the domain"
    )
