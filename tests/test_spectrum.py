"""The spectrum of S, against the closed form of finite differences in the sine or cosine basis."""

import json
from functools import reduce

import numpy as np
import pytest

import slabmpi
import slabmpi.spectrum
from slabmpi.spectrum import spectrum

NEUMANN = {"default": {"neumann": 0}}


def box(cells, slabs, periodic=(), order=None, **sections):
    grid = {"method": "hps", "order": order} if order else {"method": "fd"}
    return {
        "domain": {"bounds": [[0, 1]] * len(cells), "periodic": list(periodic)},
        "discretization": grid | {"cells": cells, "slabs": slabs},
        "boundary": {"default": {"dirichlet": 0}},
    } | sections


def closed_form(n, slabs, reaction=0, modes=None, turns=None, dimension=2):
    """1 - cos(turn) / cosh wθ, for modes across the slabs and turns of phase from slab to slab."""
    modes = np.arange(1, n) if modes is None else modes
    turns = np.arange(1, slabs) * np.pi / slabs if turns is None else turns
    across = reduce(np.add.outer, [4 * np.sin(modes * np.pi / (2 * n)) ** 2] * (dimension - 1))
    theta = np.arccosh(1 + (across.ravel() + reaction / n**2) / 2 + 0j)
    return (1 - np.outer(np.cos(turns), 1 / np.cosh(n // slabs * theta))).ravel()


def ring(slabs):
    return 2 * np.pi * np.arange(slabs) / slabs


# Each S is normal, so its singular values are the moduli of its eigenvalues.
CASES = {
    "laplace": (box([24, 24], 6), closed_form(24, 6)),
    "cube": (box([8, 8, 8], 4), closed_form(8, 4, dimension=3)),
    "helmholtz": (box([36, 36], 6, equation={"wavenumber": 12}), closed_form(36, 6, -144)),
    "complex": (
        box([24, 24], 6, equation={"reaction": "-90 + 20j"}),
        closed_form(24, 6, -90 + 20j),
    ),
    "half cells": (
        box([24, 24], 6, boundary=NEUMANN | {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}}),
        closed_form(24, 6, modes=np.arange(25)),
    ),
    "periodic across": (box([24, 24], 6, "y"), closed_form(24, 6, modes=2 * np.arange(24))),
    "time step": (
        box([24, 24], 6, time={"initial": 0, "end": 1, "step": 0.1, "scheme": "imex-euler"}),
        closed_form(24, 6, 10),
    ),
    "two slabs": (box([24, 24], 2), np.ones(23)),
    **{
        f"ring of {slabs}": (box([30, 30], slabs, "x"), closed_form(30, slabs, turns=ring(slabs)))
        for slabs in (1, 2, 5)
    },
    "singular": (
        box([24, 24], 6, "x", boundary=NEUMANN),
        closed_form(24, 6, modes=np.arange(25), turns=ring(6)),
    ),
}


def check(report, exact, complete):
    moduli = np.sort(np.abs(exact))
    found = np.array(report["eigenvalues"]) @ [1, 1j]
    assert report["complete"] is complete
    assert report["interface_unknowns"] == len(exact)
    assert np.abs(found[:, None] - exact).min(axis=1).max() < (1e-10 if complete else 1e-6)
    assert report["smallest_modulus"] == pytest.approx(moduli[0], abs=1e-9)
    assert report["largest_modulus"] == pytest.approx(moduli[-1], abs=1e-9)
    if complete:
        np.testing.assert_allclose(np.abs(found), moduli, atol=1e-10)
    if moduli[0] < 1e-14:
        assert report["condition_number"] is None
        assert "singular" in report["warnings"][0]
    else:
        assert report["condition_number"] == pytest.approx(moduli[-1] / moduli[0], rel=1e-7)
        assert report["warnings"] == []


def run(sections, monkeypatch=None):
    """Iteratively, if given `monkeypatch`."""
    if monkeypatch:
        monkeypatch.setattr(slabmpi.spectrum, "MOST_DENSE", 0)
    return json.loads(json.dumps(spectrum(slabmpi.Problem(**sections)), allow_nan=False))


@pytest.mark.parametrize("name", CASES)
def test_both_routes_give_the_closed_form(name, monkeypatch):
    sections, exact = CASES[name]
    check(run(sections), exact, complete=True)
    check(run(sections, monkeypatch), exact, complete=False)


ON_RANKS = """
import json, sys
import slabmpi, slabmpi.spectrum
from mpi4py import MPI
reports = []
for slabmpi.spectrum.MOST_DENSE in (3000, 0):
    reports += [slabmpi.spectrum.spectrum(slabmpi.Problem(**s)) for s in json.loads(sys.argv[1])]
everyone = MPI.COMM_WORLD.gather(reports)
if everyone:
    assert all(other == reports for other in everyone)
    print(json.dumps(reports))
"""


@pytest.mark.slow
def test_three_ranks_give_the_closed_form(mpirun):
    cases = [CASES[name] for name in ("complex", "singular", "ring of 2")]
    result = mpirun(3, "-c", ON_RANKS, json.dumps([sections for sections, _ in cases]))
    assert result.returncode == 0, result.stderr
    for index, report in enumerate(json.loads(result.stdout)):
        check(report, cases[index % len(cases)][1], complete=index < len(cases))


def test_the_papers_condition_number_of_the_cube(monkeypatch):
    report = run(box([16, 16, 16], 8), monkeypatch)
    assert report["condition_number"] == pytest.approx(8.9374, abs=5e-5)


def test_weighted_hps_has_the_condition_number_of_the_continuum():
    coupling = np.cos(np.pi / 4) / np.cosh(np.pi / 4)
    report = run(box([4, 1], 4, order=16))
    assert report["smallest_modulus"] == pytest.approx(1 - coupling, rel=1e-8)
    assert report["condition_number"] == pytest.approx((1 + coupling) / (1 - coupling), rel=1e-6)


def drifting(speed, n=48, slabs=8):
    """A problem with convection along x, and the matrices of its S for each sine across."""
    half = speed / (2 * n)
    diagonal = 2 + 4 * np.sin(np.arange(1, n) * np.pi / (2 * n)) ** 2
    theta = np.arccosh(diagonal / (2 * np.sqrt(1 - half**2)))
    lean = ((1 + half) / (1 - half)) ** (n // slabs / 2)
    hops = lean * np.eye(slabs - 1, k=-1) + np.eye(slabs - 1, k=1) / lean
    matrices = np.eye(slabs - 1) - hops / (2 * np.cosh(n // slabs * theta))[:, None, None]
    smallest = 1 - np.cos(np.pi / slabs) / np.cosh(n // slabs * theta[0])
    return box([n, n], slabs, equation={"convection": [speed, 0]}), matrices, smallest


def test_convection_parts_singular_values_from_eigenvalues(monkeypatch):
    sections, matrices, smallest = drifting(15)
    values = np.linalg.svd(matrices, compute_uv=False)
    for report in run(sections), run(sections, monkeypatch):
        assert report["condition_number"] == pytest.approx(values.max() / values.min(), rel=1e-7)
        assert report["smallest_modulus"] == pytest.approx(smallest, rel=1e-6)
        assert report["warnings"] == []


def test_eigenvalues_that_rounding_may_move_come_with_a_warning(monkeypatch):
    sections, matrices, _ = drifting(80)
    values = np.linalg.svd(matrices, compute_uv=False)
    for report in run(sections), run(sections, monkeypatch):
        assert report["condition_number"] == pytest.approx(values.max() / values.min(), rel=1e-7)
        assert "far from normal" in report["warnings"][0]


def test_one_slab_has_no_spectrum():
    with pytest.raises(slabmpi.InputError, match="discretization.slabs = 1"):
        run(box([8, 8], 1))


def test_a_resonant_double_slab_is_refused():
    wavenumber = 2 * 8 * np.hypot(np.sin(np.pi / 8), np.sin(np.pi / 16))
    with pytest.raises(slabmpi.SolveError, match="resonance"):
        run(box([8, 8], 4, equation={"wavenumber": wavenumber}))


def test_an_iteration_that_runs_out_gives_no_number(monkeypatch):
    monkeypatch.setattr(slabmpi.spectrum, "MOST_VECTORS", 12)
    with pytest.raises(slabmpi.SolveError, match="did not converge with 12 vectors"):
        run(CASES["helmholtz"][0], monkeypatch)
