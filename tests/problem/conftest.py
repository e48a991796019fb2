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


@pytest.fixture(scope="session")
def blocks(values):
    """The values of an entry's samples, as blocks of this shape; perhaps of a `part` only."""

    def blocks(entry, shape, part=np.s_[:, :, :]):
        sides = zip((2, 1, 1), shape, part)
        centres = [(length * (np.arange(count) + 0.5) / count)[cut] for length, count, cut in sides]
        return values(entry | {"centering": "cell"}, *np.ix_(*centres))

    return blocks


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
