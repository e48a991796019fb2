from contextlib import nullcontext

import numpy as np
import pytest

from slabmpi.interface.low_rank import low_rank_blocks
from slabmpi.linalg.boxes import Box, Side
from slabmpi.linalg.slab_solver import SlabSolver
from slabmpi.linalg.stencil import Stencil
from slabmpi.planning.outline import Outline
from tests.linalg.test_slab_solver import laplacian
from tests.problems import Wave, error, solve

CELLS, WIDTH = 300, 40


def sampled(shift, guess, tolerance):
    box = Box(Stencil(2), (2 * WIDTH, CELLS), ((Side.KNOWN,) * 2,) * 2, WIDTH)
    matrix = laplacian(box, shift.real)
    if shift.imag:
        matrix = type(matrix)(matrix.lattice, matrix.values.astype(complex), symmetric=True)
        matrix.values[:, 0, 0] -= 1j * shift.imag
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 1.5, CELLS - 1)
    slab = SlabSolver(matrix, box)
    return low_rank_blocks(slab, (0, 1), weights, guess, tolerance, random, nullcontext)


@pytest.mark.parametrize("shift", [0.0, 0.05, 0.05 + 0.002j])
@pytest.mark.parametrize(("guess", "tolerance"), [(15, 1e-3), (30, 1e-9), (120, 1e-9)])
def test_the_blocks_match_the_closed_form_at_about_the_least_rank(shift, guess, tolerance):
    modes = np.arange(1, CELLS)
    sines = np.sin(np.pi * np.outer(modes, modes) / CELLS) * (2 / CELLS) ** 0.5
    theta = np.arccosh(1 + 2 * np.sin(modes * np.pi / (2 * CELLS)) ** 2 - shift / 2 + 0j)
    values = 1 / (2 * np.cosh(WIDTH * theta))
    expected, identity = sines * values @ sines, np.eye(CELLS - 1)

    blocks = sampled(shift, guess, tolerance)
    for side in (0, 1):
        assert np.linalg.norm(blocks.transfer((side,), identity) - expected) < 2 * tolerance
        adjoint = blocks.transfer_adjoint((side,), identity)
        assert np.linalg.norm(adjoint - expected.conj().T) < 2 * tolerance
    assert blocks.rank <= (abs(values) > tolerance).sum() + 12


def test_a_guess_that_is_far_too_low_gives_way_to_hbs(monkeypatch):
    sections = Wave(2, reaction=-400.0).sections([96, 480], 2, 4, tolerance=1e-9)
    usual = solve(**sections)
    monkeypatch.setattr(Outline, "crossing_modes", lambda *_: 1)
    monkeypatch.setattr("slabmpi.interface.low_rank.LEAST_GROWTH", 4)
    other = solve(**sections)
    assert [one.report["resolved"]["operator"] for one in (usual, other)] == ["low-rank", "hbs"]
    assert usual.report["iterations"] <= 2
    assert error(usual) == pytest.approx(error(other), rel=1e-3)
    assert error(usual) < 1e-3
