"""What the tests that use the fixture `twins` do not reach: sizes, threads, and the build."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from slabmpi import kernels
from slabmpi.discretization.compiled_cells import condense_symmetric
from slabmpi.kernels import build
from slabmpi.linalg import compiled_dissection, dense, threads
from slabmpi.linalg.boxes import Box
from slabmpi.linalg.slab_solver import dissect, layout_of
from slabmpi.linalg.stencil import Stencil
from tests.linalg.test_slab_solver import KNOWN, laplacian, random_matrix
from tests.problems import Wave, error, grid, solve

TYPES = ["f4", "f8", "c8", "c16"]


def draw(random, dtype, *shape):
    values = random.standard_normal((*shape, 2)).view(complex)[..., 0]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("size", [1, 2, 8, 9, 17, 63, 130])
def test_solves_are_backward_stable_with_a_zero_diagonal(twins, dtype, size):
    random = np.random.default_rng(size)
    stack, loads = draw(random, dtype, 3, size, size), draw(random, dtype, 3, size, 5)
    stack *= (1 - np.eye(size, dtype=dtype)) if size > 1 else 1
    # Nearly singular, with loads in the range: an inverse would leave a large residual.
    stack[:, -1] = stack[:, 0] + 1e3 * np.finfo(dtype).eps * stack[:, -1]
    loads = stack @ loads
    found = dense.solve(stack, loads.copy())
    scale = size * np.abs(found).max() * np.finfo(dtype).eps
    assert np.abs(stack @ found - loads).max() < 10 * scale


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("power", [-0.9, 0, 0.9])
def test_inverses_in_any_units(twins, dtype, power):
    stack, unit = draw(np.random.default_rng(0), dtype, 2, 21, 21), np.finfo(dtype).max ** power
    found = dense.invert((stack * unit).astype(dtype)) * unit
    np.testing.assert_allclose(stack @ found, [np.eye(21)] * 2, atol=1e3 * np.finfo(dtype).eps)
    stack[1, 7] = 0
    with pytest.raises(np.linalg.LinAlgError):
        dense.invert(stack)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_large_fronts_on_any_number_of_threads(twins, monkeypatch, dtype, symmetric, count):
    monkeypatch.setattr(threads, "blas_threads", lambda: count)
    monkeypatch.setattr(compiled_dissection, "THREAD_ENTRIES", 1)
    monkeypatch.setattr(compiled_dissection, "LARGE_FRONT", 250)
    random, box = np.random.default_rng(0), Box(Stencil(3), (14, 15, 21), (KNOWN,) * 3, 7)
    own = complex if np.dtype(dtype).kind == "c" else float
    matrix = laplacian(box) if symmetric else random_matrix(box, random, own)
    assert matrix.symmetric == symmetric
    schedule = layout_of(box).schedule
    factors, port = dissect(matrix, schedule, np.dtype(dtype)), schedule.unknowns
    square = matrix.to_sparse()[port.sites][:, port.sites]
    for columns, transposed in [(1, False), (3, True), (9, False), (9, True), (131, True)]:
        known = draw(random, own, len(port.sites), columns)
        load = (square.T if transposed else square) @ known
        found = factors.solve(load[:, None], port, port, transposed)[:, 0]
        np.testing.assert_allclose(found, known, atol=2e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("leading", [0, 1e-9, 1])
@pytest.mark.parametrize("size", [40, 70, 131, 310])
def test_symmetric_elimination_looks_past_a_singular_leading_block(twins, dtype, leading, size):
    if twins == "numpy":
        pytest.skip("LAPACK pivots over the whole block")
    random, first = np.random.default_rng(size), min(size // 2, 64)
    whole = draw(random, dtype, 2, size + 9, size + 9)
    whole = whole + dense.transpose(whole)
    whole[:, :first, :first] *= leading
    square, coupling = whole[:, :size, :size], whole[:, :size, size:]
    expected, maps = np.linalg.solve(square, coupling), whole[:, size:, size:].copy()
    own = kernels.kernels_for(whole.dtype)
    response, factors, growth = condense_symmetric(own, square, coupling, maps, True)
    bound = 1e-13 * np.linalg.cond(square).max() * np.abs(expected).max()
    assert np.abs(response - expected).max() < bound
    assert np.abs(factors.solve(coupling) - expected).max() < bound
    complement = whole[:, size:, size:] - dense.transpose(coupling) @ expected
    assert np.abs(maps - complement).max() < bound * np.linalg.norm(coupling, axis=1).max()
    assert growth == pytest.approx(np.abs(expected.view(float)).max())
    square[1, 3] = square[1, :, 3] = 0
    assert condense_symmetric(own, square, coupling, maps, True)[2] == np.inf


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shift", [1.9, 4.7, 5.99])
def test_large_indefinite_fronts(twins, dtype, shift):
    """The top separator keeps its factors, and some of its strips share a pivot."""
    random, box = np.random.default_rng(0), Box(Stencil(3), (20, 19, 21), (KNOWN,) * 3, 10)
    matrix, schedule = laplacian(box, shift), layout_of(box).schedule
    factors, port = dissect(matrix, schedule, np.dtype(dtype)), schedule.unknowns
    square = matrix.to_sparse()[port.sites][:, port.sites]
    for columns in 1, 9:
        load = square @ draw(random, dtype, len(port.sites), columns)
        found = factors.solve(load[:, None], port, port)[:, 0]
        assert np.abs(square @ found - load).max() < 1e-7


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("size", [1, 16, 63, 64, 101])
@pytest.mark.parametrize(("count", "served", "columns"), [(3, 3, 1), (3, 3, 6), (1, 40, 5)])
def test_kept_factors_solve_for_any_loads(twins, dtype, size, count, served, columns):
    if twins == "numpy":
        pytest.skip("it keeps LAPACK's")
    random = np.random.default_rng(size)
    square = draw(random, dtype, count, size, size)
    square = square + dense.transpose(square)
    coupling, maps = draw(random, dtype, count, size, 2), np.zeros((count, 2, 2), dtype)
    factors = condense_symmetric(kernels.kernels_for(square.dtype), square, coupling, maps, True)[1]
    for own in float, complex:
        loads = draw(random, own, served, size, columns)
        loads[1] = 0
        given = loads.copy()
        np.testing.assert_allclose(square @ factors.solve(given), loads, atol=1e-9)
        np.testing.assert_array_equal(given, loads)


def test_a_load_in_one_corner_or_none(twins):
    box = Box(Stencil(2), (20, 33), (KNOWN,) * 2, 10)
    matrix, schedule = laplacian(box), layout_of(box).schedule
    factors, port = dissect(matrix, schedule, matrix.dtype), schedule.unknowns
    load = np.zeros((len(port.sites), 1, 2))
    assert not factors.solve(load, port, port).any()
    load[-1, 0, 1] = 1
    found = matrix.to_sparse()[port.sites][:, port.sites] @ factors.solve(load, port, port)[:, 0]
    np.testing.assert_allclose(found, load[:, 0], atol=1e-13)


@pytest.mark.parametrize("method", ["mixed", "hps"])
@pytest.mark.parametrize("plain", [True, False])
def test_whole_solves_against_a_closed_form(twins, method, plain):
    wave = Wave(2, convection=not plain, reaction=-150.0 if plain else -150 - 40j)
    sections = wave.sections([8, 12], tolerance=1e-10)
    assert error(solve(**sections | {"discretization": grid([8, 12], 14, 4, method)})) < 1e-8


def test_the_widest_vectors_of_this_processor_are_used(twins):
    if twins != "compiled":
        pytest.skip("it has no choice")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    wide = {"avx2", "fma"} <= flags
    widest = {"avx512f", "avx512vl", "avx512dq"} <= flags
    assert kernels.vector_bytes() == 16 << wide + widest


@pytest.fixture
def sources(tmp_path):
    return shutil.copytree(build.FOLDER, tmp_path / "kernels", ignore=lambda *_: ["__pycache__"])


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_no_stale_library_is_left(sources, compiler):
    with open(sources / "dense.c", "a") as file:
        file.write("\n")
    command, variables = [sys.executable, sources / "build.py"], os.environ | {"CC": compiler}
    result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and "the kernels were not built" in result.stderr
    assert not list(sources.glob("*.so"))


def test_libraries_of_other_sources_are_not_loaded(sources, monkeypatch):
    with open(sources / "tree.h", "a") as file:
        file.write("\n")
    for module in (build, kernels):
        monkeypatch.setattr(module, "FOLDER", sources)
    assert kernels.kernels_for.__wrapped__(np.dtype(float)) is None
