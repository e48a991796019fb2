"""The appendix on the spectra of S and T, on the unit square."""

from typing import Any

import numpy as np
from scipy import linalg

import slabmpi
from paper_experiments.common import Lines, header, row
from paper_experiments.separable import Separable, line
from paper_experiments.trace_systems import neumann_maps
from slabmpi.parallel.run import Run
from slabmpi.spectrum import WeightedSystem, spectrum


def _spectral(slabs: int, order: int) -> dict[str, Any]:
    """One cell to a slab."""
    return {"method": "hps", "cells": [slabs, 1], "order": order, "slabs": slabs}


def _square(grid: dict[str, Any], wavenumber: float = 0) -> slabmpi.Problem:
    return slabmpi.Problem(
        domain={"bounds": [[0, 1]] * 2},
        equation={"wavenumber": wavenumber},
        boundary={"default": {"dirichlet": 0}},
        discretization=grid,
    )


def _screened(grid: dict[str, Any]) -> slabmpi.Problem:
    """The operator of the channel, with α = 1."""
    return slabmpi.Problem(
        domain={"bounds": [[0, 1]] * 2, "periodic": ["x"]},
        equation={"diffusion": "0.1*(1 + 0.3*((2*y - 1) + 0.5*cos(2*pi*x)))", "reaction": 1},
        boundary={"default": {"neumann": 0}},
        discretization=grid,
    )


def ranges(toy: bool) -> Lines:
    """Where the eigenvalues of S lie, with one cell of order 30 to a slab."""
    order = 12 if toy else 30
    yield header("Operator", "Slabs", "Real parts", "Largest imaginary part", "κ₂(S)")
    for slabs in (4,) if toy else (4, 16):
        grid = _spectral(slabs, order)
        for name, problem in [
            ("Laplace", _square(grid)),
            ("Helmholtz, κ = 10", _square(grid, 10)),
            ("screened diffusion", _screened(grid)),
        ]:
            report = spectrum(problem)
            real, imaginary = np.transpose(report["eigenvalues"])
            span, condition = f"{real.min():.4f} to {real.max():.4f}", report["condition_number"]
            yield row(name, slabs, span, f"{imaginary.max():.1e}", f"{condition:.5g}")


def normality(toy: bool) -> Lines:
    """Three measures of how far the S of screened diffusion is from normal."""
    cells, order = (16, 8) if toy else (128, 30)
    stencils = [{"method": "fd", "cells": [cells] * 2, "slabs": slabs} for slabs in (4, 8, 16)]
    spectral = [_spectral(slabs, order) for slabs in (4, 8, 16, 32)]
    yield header("Method", "Slabs", "‖S(j,j−1) − S(j−1,j)*‖₂", "‖λ − σ‖∞", "κ₂/κ_ρ − 1")
    for grid in [stencils[0], spectral[0]] if toy else stencils + spectral:
        system = WeightedSystem(_screened(grid), Run(None, progress=False, stoppable=False))
        matrix, slabs = system.dense(), system.chain.count
        assert matrix is not None
        blocks = matrix.reshape(slabs, system.size, slabs, system.size)
        j = slabs // 2 - 1  # at x = ½
        asymmetry = linalg.norm(blocks[j, :, j - 1] - blocks[j - 1, :, j].T, 2)
        moduli, singular = np.sort(np.abs(linalg.eigvals(matrix))), linalg.svdvals(matrix)[::-1]
        excess = singular[-1] / singular[0] * moduli[0] / moduli[-1] - 1
        measures = asymmetry, np.abs(moduli - singular).max(), excess
        yield row(grid["method"], slabs, *(f"{measure:.2e}" for measure in measures))


def growth_of_t(toy: bool) -> Lines:
    """Laplace with 16 slabs: the eigenvalues of T grow without bound under refinement."""
    slabs = 4 if toy else 16
    yield header("Discretization", "Smallest modulus", "Largest modulus")
    for cells in (16,) if toy else (64, 128, 256):
        moduli = np.abs(np.linalg.eigvals(Separable([line(cells)] * 2, slabs).t))
        yield row(f"stencil, h = 1/{cells}", f"{moduli.min():.4g}", f"{moduli.max():.0f}")
    for order in (8,) if toy else (8, 16, 32):
        size = order - 2
        matrix = np.zeros(((slabs - 1) * size,) * 2)
        for slab in neumann_maps(_square(_spectral(slabs, order)), slabs):
            part = slice(slab.interfaces.start * size, slab.interfaces.stop * size)
            matrix[part, part] += slab.matrix
        moduli = np.abs(linalg.eigvals(matrix))
        yield row(f"spectral, order {order}", f"{moduli.min():.4g}", f"{moduli.max():.0f}")
