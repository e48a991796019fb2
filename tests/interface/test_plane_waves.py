"""Blocks of the coarse space that are kept on a band of waves."""

import numpy as np
import pytest

from slabmpi.discretization.plane import Plane
from slabmpi.interface import plane_waves
from slabmpi.interface.plane_waves import BandBlock, Bands
from slabmpi.linalg.boxes import Side
from tests.problems import grid, solve

KNOWN, OWN, PERIODIC = ((side, side) for side in (Side.KNOWN, Side.OWN, Side.PERIODIC))


def uneven_plane(sides):
    """Its unknowns come in no order, and have unequal weights."""
    random, counts, lengths = np.random.default_rng(0), (30, 41), (1.0, 1.4)
    lines = [(np.arange(n) + random.uniform(0.3, 0.7, n)) / n * s for n, s in zip(counts, lengths)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
    weights = np.outer(*map(np.gradient, lines)).ravel()
    order = random.permutation(len(points))
    return Plane(points[order], weights[order] / weights.mean(), lengths, sides)


@pytest.mark.parametrize("sides", [(KNOWN, KNOWN), (OWN, PERIODIC), ((Side.KNOWN, Side.OWN), OWN)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_block_that_sees_only_long_waves_keeps_its_products(sides, dtype):
    plane, random = uneven_plane(sides), np.random.default_rng(1)
    mixing = random.standard_normal((30, 20)).view(complex)
    mixing = mixing if np.dtype(dtype).kind == "c" else mixing.real
    image = (plane.weights[:, None] * plane.waves(30) @ mixing).astype(dtype)
    block = Bands(plane, np.dtype(dtype)).block(image)
    assert isinstance(block, BandBlock) and block.nbytes < image.nbytes / 5

    traces, amounts = random.standard_normal((plane.size, 3)), random.standard_normal((10, 3))
    pairs = (
        (block.apply(traces), image.conj().T @ traces),
        (block.apply_adjoint(amounts), image @ amounts),
    )
    for found, right in pairs:
        assert found.dtype == dtype
        assert np.abs(found - right).max() < 300 * np.finfo(dtype).eps * np.abs(right).max()


def test_a_block_that_sees_short_waves_stays_whole():
    plane = uneven_plane((KNOWN, KNOWN))
    image = plane.waves(10) + 1e-3 * np.random.default_rng(1).standard_normal((plane.size, 10))
    block = Bands(plane, image.dtype).block(image)
    assert np.array_equal(block.apply(np.eye(plane.size)), image.T)


@pytest.mark.parametrize(
    ("equation", "share"),
    [
        ({"diffusion": "1 + 0.5*sin(3*x + 2*y + z)", "wavenumber": 10}, 0.5),
        ({"diffusion": "1 + 0.55*sin(35*y + 2*x)*cos(25*z)", "wavenumber": 12}, 1.01),
        ({"convection": [10, 30, -20]}, 0.7),
    ],
)
def test_the_band_saves_memory_and_costs_no_products(monkeypatch, equation, share):
    def report():
        sections = {"domain": {"bounds": [[0, 0.5], [0, 1], [0, 1]]}}
        sections["discretization"] = grid([16, 32, 32], 2, 4)
        return solve(**sections, equation=equation | {"source": "exp(x*y - z)"}).report

    banded = report()
    monkeypatch.setattr(plane_waves, "WIDEST_BAND", 0)
    dense = report()
    assert banded["products"] <= dense["products"]
    assert banded["bytes"]["coarse"] < share * dense["bytes"]["coarse"]
