"""Files of samples: which format one has, and opening it."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.readers.common import Box, Part, Request, Samples, held, mapped
from slabmpi.problem.table import parse_table
from slabmpi.problem.text import read_text

MAX_TABLE_MEBIBYTES = 64

Opener = Callable[[], Samples]


class Format(NamedTuple):
    title: str
    module: str  # in `readers`; the first two formats are read here
    suffixes: tuple[str, ...]
    key: str = ""  # of an entry, which has no meaning for most other formats
    centering: str = "node"
    nouns: tuple[str, ...] = ()  # what its last axes count
    has_fixed_order: bool = False  # so that nobody saves it transposed


_PIXELS = ("pages", "rows", "columns")
TABLE = Format("text", "", (), "decimal", nouns=_PIXELS)
NPY = Format(".npy", "", (".npy",))
HDF5 = Format("HDF5", "hdf5", (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".cdf"), "dataset")
RAW = Format("raw binary", "raw", (".bin", ".raw"), "dtype")
FORMATS = (
    NPY,
    HDF5,
    RAW,
    Format(".npz", "npz", (".npz",), "dataset"),
    Format("MATLAB", "matlab", (".mat",), "dataset"),
    Format("TIFF", "tiff", (".tif", ".tiff"), centering="cell", nouns=_PIXELS),
    Format("PNG", "png", (".png",), centering="cell", nouns=_PIXELS),
    Format("Eclipse", "eclipse", (".grdecl", ".inc"), "dataset", "cell", has_fixed_order=True),
    Format(
        "SEG-Y",
        "segy",
        (".sgy", ".segy"),
        nouns=("lines", "traces", "samples in a trace"),
        has_fixed_order=True,
    ),
)
_NETCDF = Format("netCDF", "netcdf", (), "dataset")  # the classic kinds, known by their first bytes
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
_REMEDIES = {
    **dict.fromkeys((".xls", ".xlsx", ".ods"), "save it as a text table"),
    **dict.fromkeys((".pkl", ".pickle"), "they can run code, so save it as .npy or .h5"),
    **dict.fromkeys((".gz", ".zip", ".bz2", ".xz"), "unpack it first"),
    **dict.fromkeys((".jpg", ".jpeg", ".gif", ".bmp"), "save it as a greyscale PNG or TIFF"),
}


def is_table(path: Path) -> bool:
    return path.suffix.lower() not in (*_BY_SUFFIX, *_REMEDIES)


def file_format(entry: Mapping[str, Any]) -> Format:
    """That of an entry's file, by its ending; one with a dtype needs no particular ending."""
    suffix = Path(entry["file"].strip()).suffix.lower()
    return _BY_SUFFIX.get(suffix, RAW if "dtype" in entry else TABLE)


def opener(request: Request) -> Opener:
    """A call that gives the file's samples, and looks at the file again if it has changed."""
    if remedy := _REMEDIES.get(request.path.suffix.lower()):
        raise InputError(f"{request.path.suffix} files are not read; {remedy}")
    kind = file_format(request.entry)
    known: dict[tuple[int, ...], Samples] = {}

    def current() -> Samples:
        for samples in known.values():
            if samples.in_memory:
                return samples
        with _reading(kind):
            status = request.path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns
        if stamp not in known:
            known.clear()
            known[stamp] = _open(kind, request)
        return known[stamp]

    return current


def _open(kind: Format, request: Request) -> Samples:
    path = request.path
    if kind is TABLE:
        if request.dimension != 2:
            raise InputError("a text table has only two axes; in 3D use a .npy or .h5 file")
        text = read_text(path, MAX_TABLE_MEBIBYTES)
        return held(parse_table(text, request.entry.get("decimal"), request.shape is not None))
    if kind is NPY:
        with open_npy(path) as array:
            return mapped(path, array.dtype, array.shape, array.offset, np.isfortran(array))
    with _reading(kind), path.open("rb") as file:
        kind = _NETCDF if kind is HDF5 and file.read(3) == b"CDF" else kind
    reader = import_module(f"{__package__}.readers.{kind.module}")
    with _reading(kind):
        samples: Samples = reader.read(request)

    def read(box: Box) -> Part:
        with _reading(kind):
            return samples.read(box)

    return replace(samples, read=read)


@contextmanager
def _reading(kind: Format) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage makes a library fail in many ways
        cause = show(error) or type(error).__name__
        raise InputError(
            f"not a readable {kind.title} file ({cause}); copy or write it again"
        ) from None


@contextmanager
def open_npy(path: Path) -> Iterator[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = np.lib.format.open_memmap(path, mode="r")  # never unpickles
    except MemoryError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"not a whole .npy array of numbers ({show(error)}); write it with numpy.save"
        ) from None
    yield array
