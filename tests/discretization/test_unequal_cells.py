"""Cells whose edges are listed."""

import numpy as np
import pytest
from scipy.special import hankel1

import slabmpi
from tests.problems import Wave, error, grid, mixed, solve, unit_box
from tests.ranks import on_three_ranks

METHODS = ["mixed", "hps", "fd"]


def uneven(bounds, counts, smooth=False):
    """Widths that differ by a factor of up to four, gradually or at random."""
    found = []
    for (low, high), count in zip(bounds, counts, strict=True):
        widths = np.random.default_rng(count).uniform(1, 4, count)
        if smooth:
            widths = 2.5 + 1.5 * np.cos(2 * np.pi * (np.arange(count) + 0.5) / count)
        found.append(list(low + (high - low) * np.r_[0, widths.cumsum()] / widths.sum()))
    return found


def settings(method, cells, order, slabs="auto"):
    return grid(cells, 2 if method == "fd" else order, slabs, method)


@pytest.mark.parametrize("method", ["mixed", "hps"])
@pytest.mark.parametrize(
    ("wave", "cells", "order", "bound"),
    [
        (Wave(2, tensor=True), [6, 4], 13, 1e-9),
        (Wave(2, convection=False, reaction=-30 + 2j), [8, 4], 13, 1e-9),
        (Wave(2, periodic=(0, 1)), [6, 4], 16, 1e-8),
        (Wave(3, tensor=True), [3, 2, 2], 8, 2e-4),
    ],
)
def test_spectral_accuracy_with_every_term(method, wave, cells, order, bound):
    sections = wave.sections(cells, kinds={"xmax": "robin", "ymin": "neumann"})
    edges = uneven(wave.bounds, cells)
    solution = solve(**sections | {"discretization": grid(edges, order, 3, method)})
    assert error(solution) < bound
    assert 0.1 < solution.report["discretization_error"] / error(solution) < 30


@pytest.mark.parametrize("periodic", [(), (0, 1)])
def test_finite_differences_keep_their_order(periodic):
    wave, errors = Wave(2, tensor=True, periodic=periodic), []
    for count in (24, 48):
        edges = uneven(wave.bounds, [count, count], smooth=True)
        solution = solve(**wave.sections(edges, slabs=4, kinds={"xmax": "robin"}))
        errors.append(error(solution))
        assert 1 / 3 < solution.report["discretization_error"] / errors[-1] < 3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_thin_barrier_with_a_cell_of_its_own(method, tmp_path):
    edges = [0, 0.1, 0.4, 0.4001, 0.5, 1]
    solution = solve(
        domain=unit_box(2),
        equation={"diffusion": "where(0.4 < x < 0.4001, 1e-4, 1)"},
        boundary={"default": {"neumann": 0}, "xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        discretization=settings(method, [edges, [0, 0.3, 1]], 5, 3),
        solver={"tolerance": 1e-11},
    )
    solution.save(tmp_path / "u.h5")
    flux = 1 / 1.9999
    for one in (solution, slabmpi.read(tmp_path / "u.h5")):
        assert one.flux("xmax") == pytest.approx(flux, 1e-8)
        assert one([[0.25, 0.6], [0.40005, 0.2]]) == pytest.approx([0.25 * flux, 0.9 * flux], 1e-8)
        assert one.gradient([[0.07, 0.9]])[0] == pytest.approx([flux, 0], abs=1e-7)
        assert one.integral() == pytest.approx(flux * (0.08 + 0.9e-4 + 0.5999 * 1.69995), 1e-8)


@pytest.mark.parametrize("method", ["mixed", "fd"])
def test_rough_data_are_integrated_in_each_cell(method):
    counts = [7, 5] if method == "mixed" else [70, 50]
    solution = solve(
        domain=unit_box(2),
        equation={"source": {"sum": ["(x - 0.5)^2 + (y - 0.5)^2 < 0.09", {"point": [0.31, 0.2]}]}},
        boundary={
            "default": {"robin": {"alpha": "1 + (x > 0.33)"}},
            "xmin": {"neumann": "y < 0.6"},
        },
        discretization=settings(method, uneven([[0, 1]] * 2, counts), 7, 3),
    )
    fluxes = solution.report["fluxes"]
    assert fluxes["xmin"] == pytest.approx(0.6)
    assert sum(fluxes.values()) == pytest.approx(-1 - 0.09 * np.pi, 1e-4)


@pytest.mark.parametrize("along", [0, 1])
def test_a_jump_inside_a_cell_passes_the_right_flux(along):
    name, other = "xy"[along], "yx"[along]
    solution = solve(
        domain=unit_box(2),
        equation={"diffusion": f"where({name} < 0.37, 5, 1)"},
        boundary={
            f"{name}max": {"dirichlet": 1},
            **{other + end: {"neumann": 0} for end in ("min", "max")},
        },
        discretization=mixed(uneven([[0, 1]] * 2, [5, 4]), 6, 2),
    )
    assert solution.flux(f"{name}max") == pytest.approx(1 / (0.37 / 5 + 0.63), 1e-7)


@pytest.mark.parametrize("closure", ["dirichlet", "absorbing"])
def test_cells_graded_around_a_point_source_in_free_space(closure):
    half = [0.002, 0.01, 0.05, 0.2, 0.4, 0.6, 0.75, 0.875, 1]
    edges = [*(-x for x in reversed(half)), 0, *half]
    solution = solve(
        domain={"bounds": [[-1, 1]] * 2},
        equation={"wavenumber": 15, "source": {"point": [0, 0]}},
        boundary={"default": {"absorbing": 0.25}},
        discretization=mixed([edges, edges], 10),
        solver={"closure": closure},
    )
    radii = np.array([0.005, 0.03, 0.5])
    found = solution(np.outer(radii, [0.6, 0.8]))
    assert found == pytest.approx(0.25j * hankel1(0, 15 * radii), 1e-4)
    assert solution.report["points_per_wavelength"] == pytest.approx(2 * np.pi / 15 / (0.2 / 9))


@pytest.mark.parametrize(
    ("method", "count", "bound"), [("mixed", 5, 1e-4), ("hps", 5, 1e-4), ("fd", 40, 5e-3)]
)
def test_a_wave_that_drifts_and_decays(method, count, bound):
    exact = "exp(-0.08*pi^2*t)*sin(2*pi*(x - t))*sin(2*pi*(y - 0.5*t))"
    solution = solve(
        domain=unit_box(2) | {"periodic": ["x", "y"]},
        equation={"diffusion": 0.01, "convection": [1, 0.5], "exact": exact},
        discretization=settings(method, uneven([[0, 1]] * 2, [count] * 2, True), 9, 3),
        time={"initial": exact, "end": 0.02, "step": 0.0005},
    )
    assert error(solution) < bound


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0, 0.5], 4], "from 0 to 1"),
        ([[0.5], 4], "from 0 to 1"),
        ([[], 4], "from 0 to 1"),
        ([4, [0, 0.6, 0.4, 1]], "0.6 and 0.4 do not rise"),
        ([4, [0, 0.5, 0.5, 1]], "do not rise"),
        ([4, [0, 1e-13, 1]], "too close"),
        ([4, [0, "x", 1]], "expected a constant"),
        ([0, 0.5, 1], "lists of edges"),
    ],
)
def test_bad_edges_are_refused(cells, message):
    with pytest.raises(slabmpi.InputError, match=message):
        slabmpi.Problem(domain=unit_box(2), discretization={"cells": cells})


def test_one_rank_refuses_a_checkpoint_with_other_edges(tmp_path):
    def start(middle):
        problem = slabmpi.Problem(
            domain=unit_box(2), discretization=mixed([4, [0, middle, 1]], 5, 2)
        )
        slabmpi.Solver(problem, checkpoint=tmp_path).close()

    start(0.3)
    start("3/10")
    with pytest.raises(slabmpi.InputError, match=r"discretization\.cells"):
        start(0.4)


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__, select="not barrier and not bad_edges")
