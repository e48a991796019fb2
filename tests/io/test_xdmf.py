"""What other programs see in our files."""

import pickle

import numpy as np
import pytest

from slabmpi.discretization import nodal
from slabmpi.io.writer import SolutionWriter
from slabmpi.io.xdmf import xdmf_path
from tests.io.sampled import ANNULUS, QUARTER, problem, sample
from tests.launch import python

BOX = [[0.1, 3], [-1, 1], [1, 1.5]]
SHELL = {"map": ["s2*cos(s1)", "-s2*sin(s1)", "s3"]}


def in_vtk(path, *times):
    """For each time: the points, the arrays by name and the volume, as VTK's reader finds them."""
    pytest.importorskip("vtkmodules")
    found = path.parent / "found.pickle"
    result = python("-m", "tests.io.in_vtk", path, found, *times)
    assert result.returncode == 0, result.stderr
    return pickle.loads(found.read_bytes())


@pytest.mark.parametrize(
    ("bounds", "domain", "size"), [(BOX, {}, 2.9), ([*QUARTER, [0, 1]], SHELL, 3 * np.pi / 4)]
)
def test_vtk_reads_3d_the_right_way_round_in_double_precision(
    tmp_path, monkeypatch, bounds, domain, size
):
    monkeypatch.setattr(nodal, "BLOCK_VALUES", 200)
    sample(problem("x + 10*y*y + exp(z)", bounds, [5, 3, 2], 4, domain=domain)).save(
        tmp_path / "u.h5"
    )
    [((x, y, z), arrays, volume)] = in_vtk(tmp_path / "u.xdmf")
    assert len(x) == 16 * 10 * 7
    assert arrays["u"] == pytest.approx(x + 10 * y * y + np.exp(z), rel=1e-14)
    assert volume == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize(("bounds", "domain"), [(BOX[:2], {}), (QUARTER, {"map": ANNULUS})])
def test_vtk_reads_a_complex_series_in_2d(tmp_path, bounds, domain):
    timed = problem("x + t + 1j*y*y", bounds, [5, 3], domain=domain, time={"end": 1, "step": 0.1})
    times = (0.0, 1 / 3, 1.0)
    with SolutionWriter(tmp_path / "u.h5", timed, sample(timed).team) as writer:
        for time in times:
            writer.append(sample(timed, time=time))
    found = in_vtk(tmp_path / "u.xdmf", *times)
    for time, ((x, y, z), arrays, _) in zip(times, found, strict=True):
        assert len(x) == 24 and not z.any()
        assert arrays["u_real"] == pytest.approx(x + time, abs=1e-14)
        assert arrays["u_imaginary"] == pytest.approx(y * y, abs=1e-14)


@pytest.mark.parametrize("name", ["a <b> & 'c'.h5", " größe.h5", "run.1"])
def test_any_name_stays_text(tmp_path, name):
    sample(problem(["x", "y"], BOX[:2], [3, 2])).save(tmp_path / name)
    [((x, y, _), arrays, _)] = in_vtk(xdmf_path(tmp_path / name))
    assert len(x) == 12
    assert arrays["u_0"] == pytest.approx(x) and arrays["u_1"] == pytest.approx(y)


def test_xarray_finds_axes_and_coordinates(tmp_path):
    xarray = pytest.importorskip("xarray")
    sample(problem(["x", "1j*y*z"], BOX, [4, 3, 2])).save(tmp_path / "box.h5")
    with xarray.open_dataset(tmp_path / "box.h5") as data:
        assert data.u.dims == ("source", "x", "y", "z")
        assert data.u.sel(source=1, x=3, y=-1, z=1.25) == -1.25j

    timed = problem("x*t", QUARTER, [4, 3], domain={"map": ANNULUS}, time={"end": 2, "step": 1})
    sample(timed, time=2.0).save(tmp_path / "curved.h5")
    with xarray.open_dataset(tmp_path / "curved.h5") as data:
        assert data.u.dims == ("t", "x", "y")
        assert data.u.sel(t=2).values == pytest.approx(2 * data.u.physical_x.values)
