"""The attributes by which netCDF and HDF5 files mark missing values and pack the others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.readers.common import Box, Gap, Part, Samples

ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "_Unsigned"),
)
# What netCDF puts where nothing was written. Bytes have too few values to spare one.
DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
}


def decoded(
    stored: Samples, attributes: Mapping[str, Any], is_netcdf: bool, **more_fills: Any
) -> Samples:
    """The samples as the attributes mean them. `more_fills` also stand for missing values."""
    given = {name: attributes[name] for name in ATTRIBUTES if name in attributes}
    is_unsigned = "true" in str(given.pop("_Unsigned", "")).lower() and stored.dtype.kind == "i"
    numbers = {name: _numbers(name, value) for name, value in (given | more_fills).items()}
    fills = {name: numbers[name] for name in (*ATTRIBUTES[:2], *more_fills) if name in numbers}
    default = DEFAULT_FILLS.get(stored.dtype.str[1:])
    if default and "_FillValue" not in fills and (is_netcdf or stored.dtype.kind == "f"):
        fills["netCDF's default"] = np.array([default])
    scale, offset = numbers.get("scale_factor", [1])[0], numbers.get("add_offset", [0])[0]
    is_packed = scale != 1 or offset != 0
    low, high = (numbers.get(name, numbers.get("valid_range")) for name in ATTRIBUTES[3:5])

    def unsigned(values: Array) -> Array:
        if is_unsigned and values.dtype.kind == "i":
            return values.astype(stored.dtype).astype(f"u{stored.dtype.itemsize}")
        return values

    def read(box: Box) -> Part:
        raw, gaps = stored.read(box)
        found = [*gaps, *(gap for fill in fills.items() for gap in _filled(raw, *fill))]
        values = raw = unsigned(raw)
        if is_packed:
            values = raw.astype(np.result_type(raw, float)) * scale + offset
        for limits, end, beyond in ((low, 0, np.less), (high, -1, np.greater)):
            if limits is not None:
                # Limits are of the packed values, unless their type is that of the unpacked ones.
                judged = values if limits.dtype.kind == "f" != raw.dtype.kind else raw
                limit = _as_stored(unsigned(limits), judged.dtype)[end]
                why = f"lies beyond {limit:g}, the end of the file's valid range"
                found.append((why, beyond(judged, limit)))
        return Part(values, tuple(found))

    return replace(stored, read=read)


def _numbers(name: str, value: Any) -> Array:
    numbers = np.ravel(value)
    try:
        if numbers.dtype.kind not in "biufc":  # some programs write them as text
            numbers = numbers.astype(float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if not numbers.size or (numbers.size > 1 and name in ("scale_factor", "add_offset")):
        raise InputError(f"its {name} is {show(value)}; make that attribute one number")
    return numbers


def _as_stored(numbers: Array, dtype: np.dtype) -> Array:
    """An attribute in double precision must match samples that were rounded to single."""
    with np.errstate(over="ignore"):
        return numbers.astype(dtype) if dtype.kind in "fc" else numbers


def _filled(values: Array, origin: str, fills: Array) -> list[Gap]:
    gaps = []
    for fill in _as_stored(fills, values.dtype):
        where = values == fill
        if fills.dtype == np.float32 and values.dtype.kind == "f":  # rounded the other way round
            where = _as_stored(values, fills.dtype) == fill
        gaps.append((f"is the fill value {fill:g} ({origin})", where))
    return gaps
