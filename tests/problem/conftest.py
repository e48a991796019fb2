import numpy as np
import pytest

from slabmpi.problem import Problem


@pytest.fixture(scope="session")
def make():
    """A problem on [0, 2] x [0, 1] (x [0, 1]), with the given sections merged in."""

    def make(dimension=2, domain=(), discretization=(), **sections):
        return Problem(
            domain={"bounds": [[0, 2], [0, 1], [0, 1]][:dimension], **dict(domain)},
            discretization={"cells": [4, 2, 2][:dimension], **dict(discretization)},
            **sections,
        )

    return make


@pytest.fixture(scope="session")
def values(make):
    """The values of a field at the given coordinates."""

    def values(field, *coordinates, **sections):
        problem = make(len(coordinates), equation={"source": field}, **sections)
        return problem.equation.source[0](problem.domain.points([*map(np.array, coordinates)]))

    return values
