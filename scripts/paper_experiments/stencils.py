"""The paper's three tables of seven-point stencils on the unit cube."""

from functools import cache
from typing import NamedTuple

import numpy as np

import slabmpi
from paper_experiments.common import (
    AS_IN_THE_PAPER,
    Lines,
    beside,
    example,
    gmres,
    header,
    row,
    solve,
)
from paper_experiments.separable import Separable, condition_number, line
from slabmpi.arrays import Array
from slabmpi.spectrum import spectrum

# Cells a side. Beyond these, A is left out, and S is taken from the separable system (marked *).
MOST_SOLVED, MOST_FOR_SPECTRUM = 64, 32

WAVES, PHASES, DRIFTS = np.pi * np.array([0.7, 1.3, 0.9]), (0.3, 0.7, 0.5), (1, 0.5, 0.25)
ITERATIONS = ("A iterations", "T iterations", "S iterations")
CONDITION_NUMBERS = ("κ₂(A)", "κ₂(T)", "κ₂(S)")


class Case(NamedTuple):
    """One problem, as a separable system with the load of A, and for the solver."""

    system: Separable
    load: Array
    problem: slabmpi.Problem


def point_source(cells: int, slabs: int, wavelengths: int = 0) -> Case:
    wavenumber = 2 * np.pi * wavelengths
    radius = np.sqrt(sum((x + 0.5) ** 2 for x in _mesh(cells)))
    system = Separable([line(cells)] * 3, slabs, wavenumber)
    problem = example(
        "poisson",
        parameters={"kappa": wavenumber},
        discretization={"cells": [cells] * 3, "slabs": slabs},
        solver={"operator": "matrix-free"},
    )
    return Case(system, system.load(np.cos(wavenumber * radius) / (4 * np.pi * radius)), problem)


def manufactured(cells: int, slabs: int, swing: float, speed: float) -> Case:
    """-Σ (1 + swing cos πxᵢ) ∂ᵢ²u - speed DRIFTS·∇u = f, for a product of sines."""

    def diffusion(x: Array) -> Array:
        return 1 + swing * np.cos(np.pi * x)

    def exact(x: Array, y: Array, z: Array, turned: int | None = None) -> Array:
        angles = [
            WAVES[i] * s + PHASES[i] + (i == turned) * np.pi / 2 for i, s in enumerate((x, y, z))
        ]
        return np.sin(angles[0]) * np.sin(angles[1]) * np.sin(angles[2])

    def source(x: Array, y: Array, z: Array) -> Array:
        total = sum(diffusion(s) * k**2 for s, k in zip((x, y, z), WAVES, strict=True))
        slope = sum(DRIFTS[i] * WAVES[i] * exact(x, y, z, i) for i in range(3))
        return total * exact(x, y, z) - speed * slope

    mesh = _mesh(cells)
    inner = diffusion(mesh[0].ravel()[1:-1])
    system = Separable([line(cells, inner, speed * drift) for drift in DRIFTS], slabs)
    problem = slabmpi.Problem(
        domain={"bounds": [[0, 1]] * 3},
        equation={
            "diffusion": [
                [f"1 + {swing}*cos(pi*{s})" if s == t else 0 for t in "xyz"] for s in "xyz"
            ],
            # The solver's equation has the diffusion inside the divergence.
            "convection": [
                f"-{swing}*pi*sin(pi*{s}) - {speed * drift}"
                for s, drift in zip("xyz", DRIFTS, strict=True)
            ],
            "source": source,
        },
        boundary={"default": {"dirichlet": lambda x, y, z: exact(x, y, z)}},
        discretization={"method": "fd", "cells": [cells] * 3, "slabs": slabs},
        solver=AS_IN_THE_PAPER | {"operator": "matrix-free"},
    )
    return Case(system, system.load(exact(*mesh), source(*mesh)[1:-1, 1:-1, 1:-1]), problem)


def _mesh(cells: int) -> tuple[Array, ...]:
    return np.ix_(*[np.linspace(0, 1, cells + 1)] * 3)


def _iterations(case: Case) -> list[object]:
    system, (t_load, s_load) = case.system, case.system.reduced_loads(case.load)
    t_count = gmres(system.product(system.t), t_load)[1]
    if case.problem.discretization.cells[0] > MOST_SOLVED:
        return ["not run", t_count, f"{gmres(system.product(system.s), s_load)[1]}*"]
    return [gmres(system.a(), case.load)[1], t_count, solve(case.problem)[1]]


@cache
def _laplace(cells: int, slabs: int) -> list[object]:
    case = point_source(cells, slabs)
    values = case.system.a_eigenvalues()
    return [
        *_iterations(case),
        f"{values.max() / values.min():.0f}",
        f"{condition_number(case.system.t):.0f}",
        f"{condition_number(case.system.s):.4f}*"
        if cells > MOST_FOR_SPECTRUM
        else f"{spectrum(case.problem)['condition_number']:.4f}",
    ]


def refinement(toy: bool) -> Lines:
    """Laplace with 8 slabs, as the grid is refined."""
    papers = {
        16: (53, 47, 19, 89.4, 141, 8.93),
        32: (108, 69, 19, 384, 293, 8.89),
        64: (213, 99, 19, 1595, 604, 8.88),
        128: (413, 140, 19, 6485, 1213, 8.88),
    }
    yield header("Cells a side", *ITERATIONS, *CONDITION_NUMBERS)
    if toy:
        yield row(8, *_laplace(8, 4))
    for cells, figures in () if toy else papers.items():
        yield row(cells, *map(beside, _laplace(cells, 8), figures))


def slab_width(toy: bool) -> Lines:
    """Laplace on 64³ cells, as the slabs get thinner."""
    papers = {
        4: (213, 81, 9, 1596, 674, 2.45),
        8: (213, 99, 19, 1596, 703, 8.88),
        16: (213, 118, 38, 1596, 828, 34.82),
    }
    yield header("Slabs", *ITERATIONS, *CONDITION_NUMBERS)
    if toy:
        yield row(4, *_laplace(8, 4))
    for slabs, figures in () if toy else papers.items():
        yield row(slabs, *map(beside, _laplace(64, slabs), figures))


def models(toy: bool) -> Lines:
    """Variable coefficients, convection and waves, with 8 slabs."""
    slabs = 4 if toy else 8
    yield header("Problem", "Cells a side", *ITERATIONS)
    for name, swing, speed, papers in [
        (
            "variable diffusion",
            0.5,
            0,
            {32: (136, 79, 19), 64: (275, 116, 19), 128: (538, 166, 19)},
        ),
        ("convection", 0, 1, {32: (122, 70, 20), 64: (230, 100, 20), 128: (458, 141, 20)}),
    ]:
        for cells, figures in [(8, [None] * 3)] if toy else papers.items():
            counts = _iterations(manufactured(cells, slabs, swing, speed))
            yield row(name, cells, *map(beside, counts, figures))
    sweep = {1: (567, 188, 27), 2: (915, 382, 61), 3: ("1000+", 891, 141)}
    for wavelengths, quoted in [(1, [None] * 3)] if toy else sweep.items():
        cells = 12 if toy else 128
        counts = _iterations(point_source(cells, slabs, wavelengths))
        yield row(f"Helmholtz, k = {2 * wavelengths}π", cells, *map(beside, counts, quoted))
