"""The adjoint solve, on the factors of the forward one: gᵀ(A⁻¹f) = (A⁻ᵀg)ᵀf."""

import numpy as np
import pytest

import slabmpi
from slabmpi.interface.slabs import Load
from slabmpi.linalg.slab_solver import SlabSolver
from slabmpi.parallel.run import Run
from slabmpi.planning import tuning
from slabmpi.solving.inverse import Inverse
from tests.problems import Wave, grid
from tests.ranks import on_three_ranks

KINDS = {"xmax": "robin", "ymin": "neumann", "ymax": "partly"}
SCHEMES = {"fd": ([24, 40], 2), "hps": ([8, 8], 8), "mixed": ([8, 8], 8)}


def factorized(sections):
    inverse = Inverse(slabmpi.Problem(**sections), Run(None, progress=False, stoppable=False))
    inverse.set_up()
    return inverse.factorization


def check_adjoint(factorization, accuracy=1e-9):
    slabs = factorization.slabs

    def noise(seed):
        volume = {}
        for index, single in slabs.singles.items():
            parts = np.random.default_rng([seed, index]).standard_normal((2, *single.grid.shape, 2))
            volume[index] = parts[0] + 1j * parts[1]
        return volume

    def solved(sources, adjoint):
        data = {i: own._replace(source=sources[i]) for i, own in slabs.zero_data(2).items()}
        result = factorization.solve(Load(data, np.zeros(2, bool), transposed=adjoint))
        assert result.convergence.residual <= slabs.settings.tolerance
        return result.volume, result.convergence.iterations

    def product(left, right):
        total = np.zeros(2, complex)
        for index in slabs.kept:
            weights = slabs.singles[index].scheme.volumes()
            total += np.tensordot(weights, left[index] * right[index], weights.ndim)
        return slabs.run.team.sum(total)

    f, g = noise(0), noise(1)
    (u, forward), (v, backward) = solved(f, False), solved(g, True)
    assert product(u, g) == pytest.approx(product(f, v), rel=accuracy)
    assert backward <= 2 * forward + 3  # so the preconditioner has the right adjoint too
    return abs(product(u, g) / product(f, solved(g, False)[0]) - 1).min()


def wave_sections(scheme, slabs=4, reaction=-40 + 3j, periodic=(), **solver):
    cells, order = SCHEMES[scheme]
    wave = Wave(2, tensor=True, reaction=reaction, periodic=periodic)
    sections = wave.sections(cells, order, slabs, KINDS, **{"tolerance": 1e-11} | solver)
    return sections | {"discretization": grid(cells, order, slabs, scheme)}


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize(
    "solver",
    [
        {},
        {"rank": 6},
        {"rank": 3, "coarse": 4},
        {"operator": "dense", "coarse": "none"},
        {"operator": "matrix-free"},
        {"method": "direct"},
        {"method": "bicgstab"},
        {"factors": "drop"},
    ],
    ids=str,
)
def test_every_operator(method, solver, monkeypatch):
    factorization = factorized(wave_sections(method, **solver))
    assert factorization.strategy.partition.patch == (1 if method == "fd" else 2)
    if factorization.strategy.keep:
        monkeypatch.setattr(SlabSolver, "__init__", None)
    assert check_adjoint(factorization) > 1e-2  # the forward solve would not pass


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("periodic", [(), (0,), (1,)])
@pytest.mark.parametrize("slabs", [1, 2, 3, 8])
def test_a_real_operator_on_any_chain(method, slabs, periodic):
    check_adjoint(factorized(wave_sections(method, slabs, 1.0, periodic)))


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize(
    ("equation", "boundary"),
    [
        ({"wavenumber": 9}, {"default": {"absorbing": 0.25}}),
        ({"convection": [3, 1]}, {}),  # one cell stands for all
        ({"convection": ["y", 0]}, {"default": {"neumann": 0}}),  # singular, so with a spring
        (
            {"diffusion": "where(x + y < 0.83, 1e4, 1)"},
            {"ymin": {"robin": {"alpha": 1, "beta": "x > 0.4"}}},
        ),
    ],
    ids=["layers", "uniform", "singular", "contrast"],
)
def test_other_equations(method, equation, boundary):
    if method == "hps" and "diffusion" in equation:
        equation = {"diffusion": "where(x < 0.5, 1e4, 1)"}  # collocation needs it on an edge
    sections = wave_sections(method) | {"domain": {"bounds": [[0, 1], [0, 1]]}}
    check_adjoint(factorized(sections | {"equation": equation, "boundary": boundary}), 1e-8)


def test_blocks_of_low_rank():
    sections = wave_sections("fd") | {"discretization": grid([96, 480], 2, 4)}
    factorization = factorized(sections | {"solver": {"tolerance": 1e-9}})
    assert factorization.strategy.low_rank
    check_adjoint(factorization, 1e-7)


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("convection", [False, True])
def test_single_precision_in_3d(method, convection, monkeypatch):
    monkeypatch.setattr(tuning, "LIMITS", tuning.LIMITS._replace(single_from_flops=0))
    cells, order = ([16, 14, 12], 2) if method == "fd" else ([4, 3, 3], 6)
    wave = Wave(3, convection=convection, reaction=-4 + 1j)
    sections = wave.sections(cells, order, 4, {"zmax": "robin"}, tolerance=1e-11)
    factorization = factorized(sections | {"discretization": grid(cells, order, 4, method)})
    assert factorization.strategy.single_precision
    check_adjoint(factorization)


def test_a_sample_on_three_ranks():
    on_three_ranks(__file__, select="single_precision and hps and True")


@pytest.mark.slow
def test_all_of_this_on_three_ranks():
    on_three_ranks(__file__)
