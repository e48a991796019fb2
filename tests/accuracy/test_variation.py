"""Errors are judged against a solution's variation, wherever its scale has its zero."""

import numpy as np
import pytest

import slabmpi
from tests.problems import error, mixed, solve, unit_box, warnings

POINTS = np.random.default_rng(0).uniform(0, 1, (2000, 2))
LAYER = "exp(40*(x - 1))"


def layer(exact, discretization):
    return solve(
        domain=unit_box(2),
        equation={"convection": [40, 0], "exact": exact},
        boundary={"default": {"dirichlet": exact}},
        discretization=discretization,
    )


def wrong_by(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


@pytest.mark.parametrize(
    ("method", "height", "accuracy"), [("fd", 1, 3e-2), ("mixed", -1, 1e-4), ("mixed", 0.01, 1e-5)]
)
def test_an_accuracy_holds_for_a_rise_or_a_fall_in_kelvin(method, height, accuracy):
    solution = layer(f"293 + {height}*{LAYER}", {"method": method, "accuracy": accuracy})
    assert wrong_by(solution(POINTS) - 293, height * np.exp(40 * (POINTS[:, 0] - 1))) < accuracy


def test_the_warning_goes_by_the_variation_and_the_report_by_u():
    plain, kelvin = (layer(f"{zero} + {LAYER}", mixed([3, 3], 6)) for zero in (0, 293))
    assert "unresolved" in warnings(plain) and "of u's variation" in warnings(kelvin)
    assert 1 / 3 < error(kelvin) / kelvin.report["discretization_error"] < 3
    assert kelvin.report["offset_ratio"] == pytest.approx(293 * 80**0.5, 0.2)


@pytest.mark.parametrize("discretization", [mixed([4, 4], 6), {"accuracy": 1e-6}])
def test_a_constant_has_no_variation_to_resolve(discretization):
    solution = layer("293", discretization)
    assert error(solution) < 1e-7 and not warnings(solution)


def test_each_solution_has_its_own_offset():
    solution = layer(["293 + y", LAYER], mixed([6, 2], 12))
    assert error(solution) < 1e-3 and not warnings(solution)


def cooling(step, discretization, checkpoint=None):
    problem = slabmpi.Problem(
        domain=unit_box(2),
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 293}},
        time={"initial": "293 + sin(pi*x/2)/1000", "end": 0.5, "step": step},
        discretization=discretization,
    )
    with slabmpi.Solver(problem, checkpoint=checkpoint, progress=True) as solver:
        return solver.solve()


def test_automatic_steps_follow_the_accuracy_of_the_variation_and_resume(tmp_path, capsys):
    initial = np.sin(np.pi * POINTS[:, 0] / 2) / 1000
    for resumed in (0, 2):  # the steps that went by u itself, and the shorter ones
        found = cooling("auto", {"accuracy": 1e-5, "cells": [1, 1]}, tmp_path)(POINTS) - 293
        wrong = found - np.exp(-(np.pi**2) / 8) * initial
        assert np.linalg.norm(wrong) < 1e-5 * np.linalg.norm(initial)
        assert capsys.readouterr().err.count("resuming") == resumed


def test_an_offset_hides_no_long_steps():
    solution = cooling(0.5, mixed([2, 1], 8))
    assert solution.report["time_error"] < 1e-2 and "steps are too long" in warnings(solution)
