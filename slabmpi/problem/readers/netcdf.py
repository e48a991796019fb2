"""The classic netCDF formats, by SciPy; netCDF-4 is HDF5."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.readers.common import (
    Box,
    Dimension,
    Part,
    Request,
    Samples,
    chosen,
    cut_short,
)
from slabmpi.problem.readers.conventions import ATTRIBUTES, decoded

_Found = TypeVar("_Found")


def read(request: Request) -> Samples:
    path = request.path

    def describe(variables: dict[str, Any]) -> Samples:
        shapes = {key: one.shape for key, one in variables.items() if one.typecode() != "c"}
        name = chosen(request.entry.get("dataset"), shapes)
        variable = variables[name]

        def read(box: Box) -> Part:
            return Part(_with_variables(path, lambda found: found[name][box].copy()))

        dimensions = tuple(_dimension(label, variables) for label in variable.dimensions)
        attributes = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
        stored = Samples(variable.shape, variable.data.dtype, read, dimensions)
        return decoded(stored, attributes, is_netcdf=True)

    return _with_variables(path, describe)


def _dimension(name: str, variables: dict[str, Any]) -> Dimension:
    scale = variables.get(name)
    if scale is None or scale.dimensions != (name,) or scale.typecode() == "c":
        return Dimension((name,))
    factor, offset = getattr(scale, "scale_factor", 1), getattr(scale, "add_offset", 0)
    return Dimension((name,), ((name, np.array(scale[:], float) * factor + offset),))


def _with_variables(path: Path, use: Callable[[dict[str, Any]], _Found]) -> _Found:
    from scipy.io import netcdf_file

    with path.open("rb") as stream, warnings.catch_warnings():
        # It warns that views keep the mapping alive, as those in a traceback do.
        warnings.simplefilter("ignore", RuntimeWarning)
        if stream.read(4) == b"CDF\x05":
            raise InputError("CDF-5 files are not read; convert it with `nccopy -k nc4`")
        stream.seek(0)
        try:
            file = netcdf_file(stream, mmap=True)
        except (ValueError, IndexError, MemoryError):
            raise cut_short("it holds less than its netCDF header promises") from None
        with file:
            return use(file.variables)
