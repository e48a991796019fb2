"""Bare binary numbers, with the last axis fastest."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.readers.common import Request, Samples, mapped, required_shape

MARKER_BYTES = 4  # Fortran's sequential files have a record's length before and after it
# Swapped bytes give floats of any size. So many are looked at, and this share of them must be odd.
TRIED_SAMPLES, ODD_SHARE, ODD_SIZE = 257, 0.05, 1e30


def read(request: Request) -> Samples:
    dtype = _dtype(request.entry.get("dtype"))
    shape = required_shape(request, "with the axis that runs fastest last")
    needed, size = math.prod(shape) * dtype.itemsize, request.path.stat().st_size
    offset = MARKER_BYTES if _is_one_record(request.path, needed) else 0
    if size != needed + 2 * offset:
        cause = "is cut short" if size < needed else "has a header"
        raise InputError(
            f"it has {size:,} bytes, but shape = {list(shape)} of {dtype.name} needs {needed:,}; "
            f"correct shape or dtype, unless it {cause}"
        )
    if dtype.kind in "fc":
        _check_byte_order(np.memmap(request.path, dtype, "r", offset, math.prod(shape)))
    return mapped(request.path, dtype, shape, offset)


def _dtype(given: Any) -> np.dtype:
    examples = 'such as "<f4" (little-endian), ">f4" (big-endian) or "uint8"'
    if given is None:
        raise InputError(f"raw binary does not say what its numbers are; add a dtype, {examples}")
    try:
        with warnings.catch_warnings(action="ignore"):
            dtype = np.dtype(given) if isinstance(given, str) else np.dtype(object)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc":
        raise InputError(f"dtype = {show(given)} is not a type of numbers; give one {examples}")
    return dtype


def _is_one_record(path: Path, length: int) -> bool:
    if path.stat().st_size != length + 2 * MARKER_BYTES:
        return False
    with path.open("rb") as file:
        before = file.read(MARKER_BYTES)
        file.seek(length, 1)
        stated = int.from_bytes(before, "little"), int.from_bytes(before, "big")
        return before == file.read() and length in stated


def _check_byte_order(values: Array) -> None:
    tried = np.array(values[:: max(1, len(values) // TRIED_SAMPLES)])
    tried = tried[tried != 0]
    swapped = tried.view(tried.dtype.newbyteorder())
    if len(tried) and _odd(tried).mean() > ODD_SHARE and not _odd(swapped).any():
        first = _odd(tried).argmax()
        raise InputError(
            f"it holds numbers such as {tried[first]:.3g}, which in the other byte order is "
            f'{swapped[first]:.6g}; write dtype = "{swapped.dtype.str}"'
        )


def _odd(values: Array) -> Array:
    with np.errstate(all="ignore"):
        size = np.abs(values.astype(complex))
        return (size > ODD_SIZE) | (size < 1 / ODD_SIZE)
