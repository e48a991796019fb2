"""Each format as people save it, cut short, and promising more than it holds."""

import struct
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat
from scipy.sparse import eye

from slabmpi.errors import InputError
from slabmpi.problem import Problem
from tests.problem import writers

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("in_scratch_folder")]
ARRAYS = {2: np.arange(1.0, 31).reshape(6, 5), 3: np.arange(1.0, 121).reshape(6, 5, 4)}
FLAT, VOLUME = ARRAYS.values()
CASES = [(name, d) for name, (dimensions, *_) in writers.SAVED.items() for d in dimensions]


def saved(name, dimension):
    _, write, keys = writers.SAVED[name]
    write(name, ARRAYS[dimension])
    shape = {"shape": ARRAYS[dimension].shape} if "shape" in keys else {}
    return {"file": name} | keys | shape


def patch(name, old, new):
    data = Path(name).read_bytes()
    assert old in data and len(old) == len(new)
    Path(name).write_bytes(data.replace(old, new, 1))


@pytest.mark.parametrize(("name", "dimension"), CASES)
def test_all_formats_give_the_array(blocks, name, dimension):
    entry, array = saved(name, dimension), ARRAYS[dimension]
    assert (blocks(entry, array.shape) == array).all()
    part = np.s_[2:5, 1:3, 2:][:dimension]
    assert (blocks(entry, array.shape, part) == array[part]).all()


@pytest.mark.parametrize(("name", "dimension"), dict(CASES).items())
def test_a_cut_file_is_refused_unless_nothing_is_lost(blocks, capfd, name, dimension):
    entry, array = saved(name, dimension), ARRAYS[dimension]
    whole, refused = Path(name).read_bytes(), 0
    for length in (0, 3, *(len(whole) * n // 7 for n in range(1, 7)), len(whole) - 3):
        Path(name).write_bytes(whole[:length])
        try:
            assert (blocks(entry | {"shape": array.shape}, array.shape) == array).all()
        except InputError as error:
            refused += name in str(error)
    assert refused >= 6  # some formats end in a description that is not needed
    assert capfd.readouterr() == ("", "")


def test_a_stack_that_is_cut_between_its_pages(blocks):
    writers.pillow_stack("a.tif", VOLUME)
    with tifffile.TiffFile("a.tif") as file:
        end = file.pages[4].offset
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:end])
    with pytest.raises(InputError, match="cut short: its list of pages breaks off after 4"):
        blocks({"file": "a.tif"}, VOLUME.shape)


def taller_png(name, height):
    header = b"IHDR" + struct.pack(">II", 5, height) + Path(name).read_bytes()[24:29]
    patch(name, Path(name).read_bytes()[12:33], header + struct.pack(">I", zlib.crc32(header)))


def taller_tiff(name, height):
    with tifffile.TiffFile(name, mode="r+b") as file:
        file.pages[0].tags["ImageLength"].overwrite(height, dtype="I")


def larger_npz(name):
    np.save("a.npy", VOLUME)
    patch("a.npy", b"(6, 5, 4), }    ", b"(99999, 5, 4), }")
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("a.npy")


def number(value, order="<"):
    return struct.pack(f"{order}i", value)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("packed.npz", larger_npz, "cut short: a needs 15,999,968 bytes"),
        ("6.mat", lambda n: patch(n, number(6) + number(5), number(10**9) + number(5)), "GiB"),
        ("6.mat", lambda n: patch(n, number(6) + number(5), number(7) + number(5)), "reshape"),
        ("6.mat", lambda n: patch(n, number(9) + number(960), number(0) + number(960)), "type"),
        ("6.mat", lambda n: patch(n, number(9) + number(960), number(9) + number(10**9)), "longer"),
        ("classic.nc", lambda n: patch(n, number(6, ">"), number(10**9, ">")), "header promises"),
        ("ieee.sgy", lambda n: patch(n, b"\0\4\0\0\0\5", b"\x7f\4\0\0\0\5"), "32,516 samples"),
        ("ieee.sgy", lambda n: writers.segy(n, VOLUME, ensemble=31), "promises at least 31"),
        ("sized.grdecl", lambda n: patch(n, b"6 5 4 1 F", b"6 5 99999"), "needs 2,999,970"),
        ("imagej.tif", lambda n: patch(n, b"6\nslices=6", b"9\nslices=9"), "describes 9 pages"),
        ("huge.tif", lambda n: patch(n, b"6\nchannels=6", b"9\nchannels=9"), "describes 9 pages"),
        ("plain.tif", lambda n: patch(n, b"[6, 5, 4]", b"[9, 5, 4]"), "describes 9 pages"),
        ("a.ome.tif", lambda n: patch(n, b'SizeC="6"', b'SizeC="9"'), "describes 9 pages"),
        ("big.tiff", lambda n: taller_tiff(n, 7), "have no data"),
        ("tiles.tif", lambda n: taller_tiff(n, 10**9), "have no data"),
        ("L.png", lambda n: taller_png(n, 7), "less than the 7 by 5 pixels"),
        ("L.png", lambda n: taller_png(n, 10**9), "promises 1,000,000,000 by 5"),
    ],
)
def test_a_header_that_promises_too_much(blocks, name, spoil, message):
    dimension = dict(CASES)[name]
    entry = saved(name, dimension)
    spoil(name)
    with pytest.raises(InputError, match=f'^equation.source.file = "{name}": .*{message}'):
        blocks(entry, ARRAYS[dimension].shape)


@pytest.mark.parametrize(
    "name", ["plain.npz", "73.mat", "classic.nc", "big.bin", "ieee.sgy", "imagej.tif", "a.ome.tif"]
)
def test_a_large_file_is_read_in_parts(blocks, monkeypatch, name):
    monkeypatch.setattr("slabmpi.problem.readers.tiff.HELD_BYTES", 0)
    blocks(saved(name, 3), VOLUME.shape)  # imports take memory too
    _, write, keys = writers.SAVED[name]
    array = np.add.outer(np.arange(60.0), np.ones((20, 1)) * np.arange(700))
    write(name, array)
    entry, part = {"file": name} | keys | {"shape": array.shape}, np.s_[31:32, 2:9, 100:]
    tracemalloc.start()
    found = blocks(entry, array.shape, part)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == array[part]).all()
    assert peak < array.nbytes / 8


@pytest.mark.parametrize("name", ["plain.npz", "73.mat", "ieee.sgy", "lzw.tif", "big.bin"])
def test_axes_and_flip(blocks, name):
    entry = saved(name, 3) | {"axes": "ZXY", "flip": ["z", "y"]}
    expected = np.einsum("zxy->xyz", VOLUME)[:, ::-1, ::-1]
    assert (blocks(entry, expected.shape) == expected).all()
    part = np.s_[1:3, :1, 2:5]
    assert (blocks(entry, expected.shape, part) == expected[part]).all()


def test_the_resolved_entry_gives_the_same_field(make):
    entry = saved("big.bin", 2) | {"axes": "zx", "flip": "z", "dtype": np.dtype(">f4")}
    resolved = make(equation={"source": entry}).resolved()
    assert resolved["equation"]["source"] == {
        "file": str(Path.cwd() / "big.bin"),
        **{"dtype": ">f4", "shape": [6, 5], "axes": "yx", "flip": ["y"], "interpolation": "linear"},
    }
    again = Problem(**resolved)
    assert again.equation.source[0](again.domain.points([2.0, 0.0])) == FLAT[-1, -1]


@pytest.mark.parametrize(
    ("name", "expected"), [("L.png", 1), ("plain.tif", 1), ("bare.inc", 1), ("ieee.sgy", 2.25)]
)
def test_images_and_eclipse_files_are_blocks(values, name, expected):
    assert values(saved(name, 2), 0.1, 0.0) == pytest.approx(expected)


@pytest.mark.parametrize("write", [writers.matlab_hdf5, lambda name, a: savemat(name, {"a": a})])
def test_complex_matlab_arrays(blocks, write):
    write("a.mat", FLAT + 2j)
    assert (blocks({"file": "a.mat"}, FLAT.shape) == FLAT + 2j).all()


def test_masks_and_labels_in_images(blocks):
    Image.fromarray(FLAT > 12).save("mask.png")
    Image.fromarray(FLAT > 12).save("mask.tif", compression="packbits")
    for name in ("mask.png", "mask.tif"):
        assert (blocks({"file": name}, FLAT.shape) == (FLAT > 12)).all()
    labels = Image.fromarray((FLAT % 3).astype(np.uint8))
    labels.putpalette([0, 0, 0, 255, 0, 0, 0, 0, 255])
    labels.save("labels.png")
    assert (blocks({"file": "labels.png"}, FLAT.shape) == FLAT % 3).all()


@pytest.mark.parametrize(
    "text",
    [
        "PERMX\n2*1.5 3 .25D+1\n2*4e-1/ the rest of this line is a remark\nPORO\n6*0.2 /",
        "\ufeffpermx 1.5 1.5 -- 7 7\r\n\t3. 2.5 +0.4 0.4 /\r\n",
        "MULTIPLY\nPERMZ 0.1 /\n/\nPERMX\n2*1.5 3 2.5 2*.4 /\nCOPY\n 'PERMX' 'PERMY' /\n/\n",
        "2*1.5 3 2.5\n2*.4",
    ],
)
def test_eclipse_spellings(blocks, text):
    Path("a.inc").write_bytes(text.encode())
    found = blocks({"file": "a.inc", "dataset": "Permx", "shape": [3, 1, 2]}, (3, 2))
    assert found.tolist() == [[1.5, 2.5], [1.5, 0.4], [3, 0.4]]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("PERMX\n5*1 /", {}, r"has 5 values, but the shape \[3, 2\] needs 6"),
        ("PERMX\n99999999999999999999*1 /", {}, "needs 6"),
        ("PERMX\n5*1 1.2", {}, "cut short: no / ends"),
        ("PERMX\n6*1\nPORO\n6*1 /", {"dataset": "PERMX"}, 'line 3 begins with "PORO" before a /'),
        ("PERMX\n4*1\n1,5 /", {}, 'line 3 has "1,5"'),
        ("PERMX\n5*1\nNaN /", {}, 'line 3 has "NaN"'),
        ("PERMX\n4*1 2* /", {}, "left to a default"),
        ("PERMX\n6*1 /\nPERMY\n6*1 /", {}, "add dataset.*PERMX, PERMY"),
        ("PERMX\n6*1 /\nPERMX\n6*2 /", {}, "both lines 1 and 3"),
        ("PERMX\n6*1 /\nMULTIPLY\nPERMX 2 /\n/", {}, "MULTIPLY on line 3 changes PERMX"),
        ("PERMX\n6*1 /\nCOPY\nPERMX PERMY /\n/", {"dataset": "PERMY"}, "COPY on line 3"),
        ("INCLUDE\n'perm.inc' /", {}, "INCLUDE is not followed"),
        ("DIMENS\n2 3 1 /\nPERMX\n6*1 /", {}, r"shape is \[2, 3\], not \[3, 2\]"),
        ("PERMX\n6*1 /", {"shape": None}, r"add shape = \[nx, ny\]"),
        ("PERMX\n6*1 /", {"axes": "yx"}, "x runs fastest, or slowest"),
    ],
)
def test_bad_eclipse_files(blocks, text, keys, message):
    Path("a.inc").write_text(text)
    with pytest.raises(InputError, match=message):
        blocks({"file": "a.inc", "shape": [3, 2]} | keys, (3, 2))


def red(name):
    Image.new("RGB", (5, 6), "red").save(name)


def clear(name):
    Image.new("LA", (5, 6)).save(name)


def mislabelled(name):
    writers.segy(name, 100 * FLAT)
    patch(name, b"\0\5\0\0\0\5", b"\0\5\0\0\0\1")


def uneven_pages(name):
    writers.appended_pages(name, [FLAT, FLAT[1:]])


@pytest.mark.parametrize(
    ("name", "write", "keys", "message"),
    [
        ("a.png", red, {}, "in colour"),
        ("a.tif", red, {}, "in colour"),
        ("a.png", clear, {}, "transparent pixel"),
        ("a.tif", clear, {}, "transparent pixel"),
        ("a.png", lambda n: Image.new("L", (5, 6)).save(n, "EPS"), {}, "not a readable PNG"),
        ("a.jpg", red, {}, "greyscale PNG or TIFF"),
        ("a.tif", uneven_pages, {}, r"page 2 is \[5, 5\]"),
        ("a.tif", lambda n: writers.tiff(n, FLAT, extratags=[(42113, "s", 0, "7")]), {}, "value 7"),
        ("a.mat", lambda n: savemat(n, {"m": {"v": FLAT}}), {}, 'dataset = "m.speed"'),
        ("a.mat", lambda n: savemat(n, {"m": {"v": FLAT}}), {"dataset": "m.w"}, "there are v"),
        ("a.mat", lambda n: savemat(n, {"m": eye(5).tocsc()}), {}, r"save full\(m\)"),
        ("a.mat", lambda n: savemat(n, {"a": FLAT, "b": FLAT}), {}, "add dataset.*a, b"),
        ("a.mat", lambda n: np.savetxt(n, FLAT), {}, "it is text"),
        ("a.nc", lambda n: Path(n).write_bytes(b"CDF\5" + bytes(99)), {}, "nccopy"),
        ("a.sgy", lambda n: writers.segy(n, FLAT, code=4), {}, "sample format 4"),
        ("a.sgy", lambda n: writers.segy(n, FLAT, extended=-1), {}, "number of extended"),
        ("a.sgy", lambda n: writers.segy(n, FLAT, dead=[(2,)]), {}, "marked as dead"),
        ("a.sgy", mislabelled, {}, "may be IEEE floats"),
        ("a.bin", FLAT.tofile, {"shape": [6, 5]}, "add a dtype"),
        ("a.bin", FLAT.tofile, {"dtype": "f8"}, "add shape"),
        ("a.bin", FLAT.tofile, {"shape": [6, 5], "dtype": "O"}, "not a type of numbers"),
        ("a.bin", FLAT.tofile, {"shape": [6, 5], "dtype": "f4"}, "240 bytes.*needs 120"),
        ("a.bin", FLAT.tofile, {"shape": [10**6, 10**6], "dtype": "f8"}, "cut short"),
        ("a.bin", FLAT.tofile, {"shape": [6, 5], "dtype": ">f8"}, 'write dtype = "<f8"'),
    ],
)
def test_refusals_name_the_cause(blocks, name, write, keys, message):
    write(name)
    with pytest.raises(InputError, match=f"^equation.source.*{message}"):
        blocks({"file": name} | keys, FLAT.shape)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("unnumbered.sgy", {"shape": None}, r"add shape = \[lines, traces in a line, 4\]"),
        ("unnumbered.sgy", {"shape": [6, 6, 4]}, "30 traces.*needs 36"),
        ("ieee.sgy", {"shape": [5, 6, 4]}, r"shape is \[6, 5, 4\], not \[5, 6, 4\]"),
    ],
)
def test_the_lines_of_a_seismic_volume(blocks, name, keys, message):
    with pytest.raises(InputError, match=message):
        blocks(saved(name, 3) | keys, VOLUME.shape)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_archive_is_never_unpickled(blocks, save):
    save("a.npz", np.full((6, 5), Trap()))
    with pytest.raises(InputError, match="it holds object"):
        blocks({"file": "a.npz"}, (6, 5))
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("ieee.sgy", "segyio", "segyio"),
        ("big.tiff", *["tifffile"] * 2),
        ("L.png", "PIL.Image", "pillow"),
    ],
)
def test_a_missing_library_is_named(blocks, monkeypatch, name, module, package):
    entry = saved(name, 2)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"`pip install {package}`"):
        blocks(entry, FLAT.shape)
