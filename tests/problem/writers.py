"""One array, saved in each format in the ways in which people save it."""

import struct

import h5py
import numpy as np
import segyio
import tifffile
from PIL import Image
from scipy.io import netcdf_file, savemat


def ibm_floats(values):
    """Of whole numbers from 1 to 255: a fraction of 24 bits, times 16 or 16²."""
    whole = values.astype(np.uint32)
    return np.where(whole < 16, 0x41000000 + (whole << 20), 0x42000000 + (whole << 16))


def segy(name, array, code=5, order=">", extended=0, fields=(189, 193), dead=(), ensemble=0):
    """Byte by byte from the standard, so that segyio does not write what it reads."""
    header = bytearray(b"\x40" * 3200 + bytes(400))
    for offset, number in {
        3212: ensemble,
        3220: array.shape[-1],
        3224: code,
        3504: extended,
    }.items():
        struct.pack_into(f"{order}h", header, offset, number)
    dtype = order + {1: "u4", 2: "i4", 3: "i2", 8: "i1"}.get(code, "f4")
    with open(name, "wb") as file:
        file.write(header + b"\x40" * 3200 * extended)
        for index in np.ndindex(array.shape[:-1]):
            trace = bytearray(240)
            struct.pack_into(f"{order}h", trace, 28, 2 if index in dead else 1)
            for byte, number in zip(fields, index):
                struct.pack_into(f"{order}i", trace, byte - 1, 100 + 2 * number)
            samples = ibm_floats(array[index]) if code == 1 else array[index]
            file.write(trace + samples.astype(dtype).tobytes())


def netcdf(name, array, dimensions="xyz", version=1, scales=(), **attributes):
    with netcdf_file(name, "w", version=version) as file:
        dimensions = tuple(dimensions[: array.ndim])
        for label, count in zip(dimensions, array.shape):
            file.createDimension(label, None if label == "time" else count)
        variable = file.createVariable("speed", array.dtype, dimensions)
        variable[:] = array
        for key, value in attributes.items():
            setattr(variable, key, value)
        for label, nodes in zip(dimensions, scales):
            file.createVariable(label, "d", (label,))[:] = nodes


def hdf5(name, array, **attributes):
    with h5py.File(name, "w") as file:
        file["speed"] = array
        file["speed"].attrs.update(attributes)


def matlab_hdf5(name, array):
    """As MATLAB's -v7.3 lays it out."""
    if np.iscomplexobj(array):
        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, data, kind in (
            ("speed", array.T, "double"),
            ("dx", [[0.25]], "double"),
            ("notes", np.full((4, 3), 65, np.uint16), "char"),
        ):
            file.create_dataset(key, data=data, compression="gzip")
            file[key].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def eclipse(name, array, before=""):
    lines = (" ".join(map(str, row)) for row in array.T.reshape(-1, len(array)))
    with open(name, "w") as file:
        file.write(f"-- a model\n{before}PERMX  -- in mD\n" + "\n".join(lines) + "\n/\n")


def appended_pages(name, array):
    for page in array:
        tifffile.imwrite(name, page, append=True)


def pillow_stack(name, array, **options):
    first, *others = (Image.fromarray(page) for page in array.astype(np.uint8))
    first.save(name, save_all=True, append_images=others, **options)


def fortran_record(name, array):
    marker = struct.pack("<i", array.size * 8)
    with open(name, "wb") as file:
        file.write(marker + array.astype("<f8").tobytes() + marker)


def tiff(name, array, dtype="f4", **options):
    tifffile.imwrite(name, array.astype(dtype), **options)


def png(name, array, mode="L"):
    image = Image.fromarray(array.astype(np.uint16 if mode == "I;16" else np.uint8))
    if mode == "P":  # as an optimizer numbers the shades
        image = Image.fromarray(255 - array.astype(np.uint8))
        image.putpalette(np.repeat(np.arange(256)[::-1], 3).tolist())
    image.convert(mode).save(name)


def with_options(write, **options):
    return lambda name, array: write(name, array, **options)


SHAPE = {"shape": None}  # for the array's
# By file name: the dimensions, how to write it, and the keys that it needs.
SAVED = {
    "plain.npz": ((2, 3), lambda name, a: np.savez(name, x=np.arange(3), speed=a), {}),
    "fortran.npz": ((3,), lambda name, a: np.savez(name, np.asfortranarray(a)), {}),
    "packed.npz": ((3,), lambda name, a: np.savez_compressed(name, b=-a, a=a), {"dataset": "a"}),
    "4.mat": ((2,), lambda name, a: savemat(name, {"speed": a}, format="4"), {}),
    "6.mat": ((2, 3), lambda name, a: savemat(name, {"dx": 1, "speed": a, "by": "me"}), {}),
    "7.mat": ((3,), lambda name, a: savemat(name, {"speed": a}, do_compression=True), {}),
    "struct.mat": ((2,), lambda name, a: savemat(name, {"m": {"v": a}}), {"dataset": "m.v"}),
    "73.mat": ((2, 3), matlab_hdf5, {}),
    "classic.nc": ((2, 3), netcdf, {}),
    "large.nc": ((3,), with_options(netcdf, version=2), {}),
    "record.nc": ((2,), lambda name, a: netcdf(name, a[None], ("time", "x", "y")), {}),
    "big.bin": ((2, 3), lambda name, a: a.astype(">f4").tofile(name), {"dtype": ">f4"} | SHAPE),
    "bytes.dat": ((3,), lambda name, a: a.astype("u1").tofile(name), {"dtype": np.uint8} | SHAPE),
    "record.raw": ((2,), fortran_record, {"dtype": "f8"} | SHAPE),
    "ieee.sgy": ((2, 3), segy, {}),
    "ibm.SEGY": ((2, 3), with_options(segy, code=1, extended=2), {}),
    "little.sgy": ((2, 3), with_options(segy, code=1, order="<"), {}),
    "int32.sgy": ((2,), with_options(segy, code=2), {}),
    "int16.sgy": ((2,), with_options(segy, code=3, order="<"), {}),
    "int8.sgy": ((2,), with_options(segy, code=8), {}),
    "crosslines.sgy": ((3,), with_options(segy, fields=(193, 189)), {}),
    "unnumbered.sgy": ((3,), with_options(segy, fields=()), SHAPE),
    "segyio.sgy": ((2, 3), lambda name, a: segyio.tools.from_array(name, a.astype("f4")), {}),
    "bare.inc": ((2, 3), eclipse, SHAPE),
    "sized.grdecl": ((3,), with_options(eclipse, before="SPECGRID\n 6 5 4 1 F /\nNOECHO\n"), {}),
    "section.grdecl": ((2,), with_options(eclipse, before="DIMENS\n 6 1 5 /\n"), {}),
    "plain.tif": ((2, 3), with_options(tiff, photometric="minisblack"), {}),
    "big.tiff": ((2,), with_options(tiff, dtype=">u2", bigtiff=True), {}),
    "colours.tif": ((3,), with_options(tiff, photometric="rgb"), {}),
    "tiles.tif": ((2,), with_options(tiff, compression="lzw", predictor=True, tile=(16, 16)), {}),
    "imagej.tif": ((3,), with_options(tiff, imagej=True, metadata={"axes": "ZYX"}), {}),
    "huge.tif": ((3,), with_options(tiff, imagej=True, truncate=True), {}),
    "a.ome.tif": ((3,), with_options(tiff, photometric="minisblack", compression="zlib"), {}),
    "appended.tif": ((3,), appended_pages, {}),
    "pillow.tif": ((3,), pillow_stack, {}),
    "lzw.tif": ((3,), with_options(pillow_stack, compression="tiff_lzw"), {}),
    "rgba.tif": ((2,), with_options(png, mode="RGBA"), {}),
    **{
        f"{mode[:4]}.png": ((2,), with_options(png, mode=mode), {})
        for mode in ("L", "LA", "RGB", "RGBA", "P", "I;16")
    },
}
