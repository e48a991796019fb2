"""Enclosures of expressions hold all their values, and find what lies between samples."""

import numpy as np
import pytest

import slabmpi
from slabmpi.problem.enclosure import Boxes
from slabmpi.problem.intervals import Span
from slabmpi.problem.operations import FUNCTIONS

UNARY = [name for name, operation in FUNCTIONS.items() if len(operation.rules) == 1]
OTHERS = [
    *("x*y - x", "x/y", "x^2", "x^3", "x^-2", "x^0.3", "2^x", "abs(x)^y", "atan2(y, x)"),
    *("min(x, y)", "max(x, y)", "where(x < y, x, -y)", "x >= y", "(x > 0) == (y > 0)"),
    *("exp(1j*x*y + x)", "(x + 1j*y)^2", "1/(x + 1j*y)", "abs(x + 1j*y)", "(x > 0) != 1"),
]


def enclose(expression, low, high, resolution=30.0):
    problem = slabmpi.Problem(
        domain={"bounds": [[-9, 9]] * 2},
        equation={"source": expression},
        discretization={"cells": [1, 1]},
    )
    spans = [Span(*ends) for ends in zip(np.array(low, float).T, np.array(high, float).T)]
    field = problem.equation.source[0]
    boxes = Boxes(problem.domain, spans, Span(0.0, 0.0), resolution)
    return boxes.enclose(field), lambda *at: field.unchecked(problem.domain.points(at))


@pytest.mark.parametrize("expression", [f"{name}(x - y/3)" for name in UNARY] + OTHERS)
def test_every_value_lies_within_the_bounds(expression):
    random = np.random.default_rng(0)
    low = random.uniform(-4, 4, (300, 2))
    high = low + 10 ** random.uniform(-3, 0.6, low.shape)
    found, values_at = enclose(expression, low, high)
    values = values_at(*np.moveaxis(random.uniform(low, high, (40, *low.shape)), -1, 0))
    finite = np.isfinite(values)
    assert finite.mean() > 0.1
    for part in (np.real, np.imag):
        slack = 1e-12 * np.abs(values)
        inside = (part(found.span.low) <= part(values) + slack) & (
            part(values) - slack <= part(found.span.high)
        )
        assert inside[finite].all()
    if expression != "imag(x - y/3)":  # and they close in on small boxes
        small = finite.all(axis=0) & ((high - low).max(axis=1) < 0.02)
        assert np.median(found.span.width[small]) < 0.1


@pytest.mark.parametrize(
    "peak",
    ["exp(-1e6*r^2)", "1/(1 + 1e8*r^2)", "1/cosh(3e3*r)^2", "max(0, 1 - 1e3*abs(r))", "r^2 < 1e-8"],
)
def test_a_narrow_feature_is_in_doubt_only_where_it_lies(peak):
    expression = f"x + ({peak})".replace("r", "(x - 0.31)")
    found, _ = enclose(expression, [[0.25, 0], [0.5, 0]], [[0.5, 1], [0.75, 1]])
    doubt = np.broadcast_to(found.doubt, 2)
    assert doubt[0] > 0.9 and doubt[1] < 1e-10
    assert np.broadcast_to(found.steep | found.switching, 2)[0] == 1  # along x alone


def test_a_branch_that_is_not_taken_raises_no_doubt():
    found, _ = enclose("where(x > 0, 1, y < 0.5)", [[1, 0], [-2, 0]], [[2, 1], [-1, 1]])
    assert found.switching.tolist() == [0, 2]
