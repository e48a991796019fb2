"""What netCDF and HDF5 files hold in the place of a value, and how they pack the others."""

import os

import h5py
import numpy as np
import pytest
import xarray

from slabmpi.errors import InputError
from tests.problem import writers

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
ARRAY = np.arange(1.0, 33).reshape(8, 4)
BOTH = pytest.mark.parametrize("write", [writers.netcdf, writers.hdf5])


@BOTH
@pytest.mark.parametrize(
    ("dtype", "gap", "attributes", "message"),
    [
        ("f4", -999, {"_FillValue": np.float32(-999)}, r"fill value -999 \(_FillValue\)"),
        ("f4", 1e20, {"missing_value": np.float64(1e20)}, r"fill value 1e\+20 \(missing_value\)"),
        ("f8", 1e20, {"missing_value": np.float32(1e20)}, r"fill value 1e\+20"),
        ("f4", -99.9, {"missing_value": "-99.9"}, "fill value -99.9"),
        ("f4", 9.969209968386869e36, {}, r"fill value 9.96921e\+36 \(netCDF's default\)"),
        ("i2", -32767, {}, "fill value -32767"),
        ("f8", -1, {"valid_range": [0.0, 50.0]}, "beyond 0"),
        ("i2", 99, {"valid_max": np.int16(50)}, "beyond 50"),
    ],
)
def test_a_fill_value_is_refused_where_needed(blocks, write, dtype, gap, attributes, message):
    write("a.nc", np.where(ARRAY == 23, gap, ARRAY).astype(dtype), **attributes)
    assert (blocks({"file": "a.nc"}, (8, 4), np.s_[:5, :]) == ARRAY[:5]).all()
    with pytest.raises(InputError, match=rf"at \(x, y\) = \(1.375, 0.625\).*a.nc.*{message}"):
        blocks({"file": "a.nc"}, (8, 4))


def test_an_expression_names_the_fill_value_of_its_parameter(values):
    writers.hdf5("a.h5", np.array([[1.0, 1], [3, 3], [-9, -9]]), _FillValue=-9)
    speed = {"parameters": {"speed": {"file": "a.h5"}}}
    assert values("2*speed", [0.5, 1.0], 0.3, **speed) == pytest.approx([4, 6])
    assert values("where(x > 1, 7, speed)", [0.5, 2], 0.3, **speed) == pytest.approx([2, 7])
    with pytest.raises(InputError, match=r"\(1.01, 0.3\); speed has no value.*fill value -9"):
        values("speed > 2", [0.5, 1.01], 0.3, **speed)


def test_missing_samples_can_be_given_a_value(values):
    writers.hdf5("a.h5", np.array([[1, 1], [3, 3], [-9, -9]]), _FillValue=-9, scale_factor=2)
    assert values({"file": "a.h5", "missing": "2*5"}, [0.5, 1.5], 0.3) == pytest.approx([4, 8])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_packed_map_from_xarray(blocks, engine):
    speed = np.where(ARRAY == 32, np.nan, 1500 + ARRAY / 4)
    places = {"y": (np.arange(4)[::-1] + 0.5) / 4, "x": (np.arange(8) + 0.5) / 4}
    data = xarray.DataArray(speed.T[None, ::-1], places, ("time", "y", "x"), "speed")
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1500, "_FillValue": -1}
    data.to_netcdf("a.nc", engine=engine, encoding={"speed": packing})
    entry = {"file": "a.nc", "axes": "yx", "flip": ["y"]}
    assert (blocks(entry, (8, 4), np.s_[:7, :]) == speed[:7]).all()
    for keys, message in [
        ({}, r"\(1.875, 0.875\).*fill value -1 "),
        ({"axes": None}, 'x axis is labelled y; write axes = "yx"'),
        ({"axes": "xy"}, "x axis is labelled y"),
        ({"flip": None}, r'falls; add flip = \["y"\]'),
    ]:
        with pytest.raises(InputError, match=message):
            blocks(entry | keys, (8, 4))


def test_latitude_before_longitude(blocks):
    writers.netcdf("a.nc", ARRAY, ("lat", "lon"))
    with pytest.raises(InputError, match='labelled lat; write axes = "yx"'):
        blocks({"file": "a.nc"}, (8, 4))
    assert (blocks({"file": "a.nc", "axes": "xy"}, (8, 4)) == ARRAY).all()


def test_unsigned_bytes(blocks):
    writers.netcdf("a.nc", (7 * ARRAY).astype("u1").view("i1"), _Unsigned="true", scale_factor=2)
    assert (blocks({"file": "a.nc"}, (8, 4)) == 14 * ARRAY).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": (3, 3)}, r"\(1.625, 0.125\).*chunk that was never written"),
        ({"fillvalue": -5}, r"\(1.625, 0.125\).*fill value -5"),
    ],
)
def test_a_dataset_that_was_written_in_part(blocks, options, message):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("speed", (8, 4), float, **options)[:6] = ARRAY[:6] - 1
    assert (blocks({"file": "a.h5"}, (8, 4), np.s_[1:6, 2:]) == ARRAY[1:6, 2:] - 1).all()
    with pytest.raises(InputError, match=message):
        blocks({"file": "a.h5"}, (8, 4))


@pytest.mark.parametrize(
    ("options", "written", "message"),
    [
        ({"shape": (8, 4)}, False, "was never written"),
        ({"shape": (10**9, 10**9), "chunks": (8, 4)}, True, "chunks that were never written"),
        ({"shape": (8, 4), "external": "values.bin"}, True, "values.bin, which is missing or cut"),
    ],
)
def test_a_dataset_that_promises_too_much(blocks, options, written, message):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("speed", dtype=float, **options)[: 4 * written, :4] = 1
    with pytest.raises(InputError, match=message):
        blocks({"file": "a.h5"}, (8, 4))


def virtual(halves=2):
    os.makedirs("data", exist_ok=True)
    layout = h5py.VirtualLayout((8, 4), float)
    for half in range(halves):
        writers.hdf5(f"data/{half}.h5", ARRAY[4 * half : 4 * half + 4])
        layout[4 * half : 4 * half + 4] = h5py.VirtualSource(f"{half}.h5", "speed", (4, 4))
    with h5py.File("data/a.h5", "w") as file:
        file.create_virtual_dataset("speed", layout)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: os.remove("data/1.h5"), "source speed in 1.h5 is gone"),
        (lambda: h5py.File("data/1.h5", "w").close(), "no such dataset"),
        (lambda: writers.hdf5("data/1.h5", ARRAY[:3]), r"another shape now, \[3, 4\]"),
        (lambda: virtual(halves=1), "only 16 of its 32 samples"),
    ],
)
def test_a_virtual_dataset_needs_all_its_sources(blocks, spoil, message):
    virtual()
    assert (blocks({"file": "data/a.h5"}, (8, 4)) == ARRAY).all()
    spoil()
    with pytest.raises(InputError, match=message):
        blocks({"file": "data/a.h5"}, (8, 4))
