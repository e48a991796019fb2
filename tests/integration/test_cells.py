"""Integrals of rough data against closed forms."""

import numpy as np
import pytest

import slabmpi
from slabmpi.integration import Integrand, cells, legendre, project

DISC, BALL = "(x - 0.43)^2 + (y - 0.41)^2", "(x - 0.43)^2 + (y - 0.41)^2 + (z - 0.5)^2"
BLOCKS = np.random.default_rng(0).uniform(1, 2, (37, 23))


def projected(field, dimension=2, nodes=8, edges=None):
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1]] * dimension},
        equation={"source": field},
        discretization={"cells": [4] * dimension},
    )
    domain, (source,) = problem.domain, problem.equation.source
    integrand = Integrand(lambda at: [source(domain.points(at))], (source,), domain)
    edges = edges or [np.linspace(0, 1, 5)] * dimension
    return project(integrand, edges, nodes, 2 * nodes - 1)


def total(field, dimension):
    (samples,), moments = projected(field, dimension)
    shape = (4,) * dimension + (8,) * dimension
    values = np.broadcast_to(moments.overlay(samples, 0, shape), shape)
    return legendre.transform([legendre.gauss(8)[1][None]] * dimension, values).mean()


@pytest.mark.parametrize(
    ("field", "dimension", "integral", "bound"),
    [
        ("x < 0.37", 2, 0.37, 1e-13),
        ("(abs(x - 0.533) < 1e-5)*(y > 0.3)", 2, 1.4e-5, 1e-10),
        ("(x < 0.3)*(y > 0.1)*(z < 0.9)", 3, 0.243, 1e-13),
        ("x*(1 - x) < 0.16", 2, 0.4, 1e-6),
        (f"exp(-({DISC})/1e-6)", 2, np.pi * 1e-6, 1e-8),
        (f"exp(-({BALL})/1e-6)", 3, np.pi**1.5 * 1e-9, 1e-7),
        ("1/cosh(3000*(x - 0.3))^2", 2, 2 / 3000, 1e-8),
        ("exp(-(x - 0.3*y - 0.3)^2/1e-6)", 2, np.pi**0.5 * 1e-3, 1e-7),
        ("1/sqrt(x^2 + y^2)", 2, 2 * np.arcsinh(1), 1e-8),
        (f"{DISC} < 0.09", 2, np.pi * 0.09, 1e-4),
        (f"{DISC} < 1e-8", 2, np.pi * 1e-8, 1e-3),
        (f"1e8*({DISC} < 1e-8) + (x + y < 1.1)", 2, np.pi + 0.595, 5e-2),
        (f"{BALL} < 0.09", 3, np.pi * 0.036, 1e-3),
        (f"{BALL} < 1e-6", 3, np.pi * 4e-9 / 3, 1e-3),
        ("abs(x - 0.3*y - 0.3) < 1e-4", 2, 2e-4, 3e-3),
        ("abs(x - 0.3*y - 0.2*z - 0.3) < 1e-3", 3, 2e-3, 3e-3),
        ("(x > y)*exp(1j*x)", 2, np.exp(1j) * (1 - 1j) - 1, 2e-4),
        (lambda x, y: 1.0 * (abs(x - 0.533) < 1e-3), 2, 2e-3, 1e-10),
        (lambda x, y: 1.0 * ((x - 0.43) ** 2 + (y - 0.41) ** 2 < 0.09), 2, np.pi * 0.09, 1e-4),
        ({"array": BLOCKS, "centering": "cell"}, 2, BLOCKS.mean(), 1e-13),
        (
            {"array": BLOCKS},
            2,
            np.mean([BLOCKS[i:, j:][:36, :22] for i in (0, 1) for j in (0, 1)]),
            1e-13,
        ),
    ],
)
def test_what_lies_between_the_nodes_counts(field, dimension, integral, bound):
    assert total(field, dimension) == pytest.approx(integral, rel=bound)


def test_every_moment_of_a_jump_is_exact():
    _, moments = projected("x < 0.3", edges=[np.array([0.0, 1.0])] * 2)
    nodes, weights = legendre.gauss(20)
    expected = np.zeros((15, 15))
    expected[:, 0] = 0.3 * weights @ legendre.values(0.3 * nodes, 15)
    np.testing.assert_allclose(moments.coefficients[0, 0], expected, atol=1e-13)
    assert moments.rough.tolist() == [1]


@pytest.mark.parametrize(
    ("field", "cells"),
    [("sin(x + 2*y)", []), ("x < 0.5", []), ("x < 0.3", [4, 5, 6, 7]), (f"{DISC} < 1e-4", [5])],
)
def test_only_the_cells_that_need_it_are_integrated(field, cells):
    assert projected(field)[1].cells.tolist() == cells


def test_a_cell_gets_the_same_moments_in_any_slab():
    field, across = f"({DISC} < 0.1)*exp(x)", np.linspace(0, 1, 5)
    whole, part = (projected(field, edges=[edges, across])[1] for edges in (across, across[1:3]))
    chosen = (whole.cells >= 4) & (whole.cells < 8)
    np.testing.assert_allclose(whole.coefficients[:, chosen], part.coefficients, atol=1e-14)


@pytest.mark.parametrize(
    ("field", "is_rough"),
    [
        ("2 + sin(3*x + 2*y)", False),
        ("1e9 + sin(1000*x)", False),  # but too steep for merged cells
        (f"exp(-({DISC})/1e-6)", True),
        ("1/(1e-8 + (x - 0.9951)^2)", True),
        ("1/sqrt(x^2 + y^2)", True),
        ("tanh(1e5*(x - 0.3*y - 0.3))", True),
        (f"{DISC} < 1e-8", True),
    ],
)
def test_merging_many_cells_hides_no_feature(monkeypatch, field, is_rough):
    edges = [np.linspace(0, 1, 103), np.linspace(0, 1, 102) ** 1.1]
    found = projected(field, nodes=12, edges=edges)[1]
    monkeypatch.setattr(cells, "MERGED_FROM", np.inf)
    expected = projected(field, nodes=12, edges=edges)[1]
    assert bool(len(found.cells)) == is_rough
    np.testing.assert_array_equal(found.cells, expected.cells)
