"""Entries that are lists of points in the domain: the probes, and the places of sources."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.domain import Domain
from slabmpi.problem.entries import listed, mistake, required, show, table
from slabmpi.problem.point_files import read_point_file
from slabmpi.problem.points import place
from slabmpi.problem.reader import FieldReader
from slabmpi.problem.table import read_decimal

MOST_OUTSIDE = 0.5  # of the points: more are no slip in one of them


def read_point(key: str, value: Any, reader: FieldReader) -> list[float]:
    """The d coordinates of one point, which may be given as constant expressions."""
    # Plain numbers skip the expression parser, which would take seconds over a long list.
    return [
        float(item)
        if type(item) in (int, float) and abs(item) <= sys.float_info.max
        else reader.parameters.number(key, item)
        for item in listed(key, value, reader.dimension, "coordinates")
    ]


def read_points(key: str, value: Any, domain: Domain, reader: FieldReader) -> tuple[Array, Array]:
    """The physical and the reference coordinates of a list or a file of points, each (count, d)."""
    if isinstance(value, str | dict):
        return _from_file(key, value, domain, reader)
    if not isinstance(value, list):
        example = [[0.5] * domain.dimension]
        raise mistake(key, value, f"expected a list of points, such as {example}, or a file's name")
    if value and not any(isinstance(item, list) for item in value):
        value = [value]
    rows = [read_point(f"{key}[{index}]", row, reader) for index, row in enumerate(value)]
    physical = np.array(rows, dtype=float).reshape(-1, domain.dimension)
    physical.flags.writeable = False
    return physical, located(physical, domain, lambda index: key)


def _from_file(key: str, value: Any, domain: Domain, reader: FieldReader) -> tuple[Array, Array]:
    entry = {"file": value} if isinstance(value, str) else table(key, value, ("file", "decimal"))
    decimal, name = read_decimal(key, entry), required(f"{key}.file", entry, '"points.csv"')
    file_key = key if isinstance(value, str) else f"{key}.file"
    path = reader.point_files[key] = reader.path(file_key, name)
    try:
        physical, lines = read_point_file(
            path, domain.dimension, decimal, of_sources=key.endswith("each_point")
        )
    except InputError as error:
        raise mistake(file_key, name, str(error)) from None

    def origin(index: int) -> str:
        where = f"line {lines[index]}" if lines else f"row {index} (counted from 0)"
        return f"{file_key} = {show(name)}: {where}"

    if not (finite := np.isfinite(physical).all(axis=1)).all():
        first = int(finite.argmin())
        raise InputError(f"{origin(first)}: {place(physical[first])} is not finite; correct it")
    physical.flags.writeable = False
    return physical, located(physical, domain, origin)


def located(physical: Array, domain: Domain, origin: Callable[[int], str]) -> Array:
    """The reference coordinates, shape (count, d); NaN if the map is not available.

    `origin` says where the point with some index was given, for the refusal of one outside.
    """
    if not domain.map_available:
        return np.full(physical.shape, np.nan)
    reference = domain.find(physical)
    if (outside := np.isnan(reference[:, 0])).any():
        first = int(outside.argmax())
        complaint = domain.outside(physical[first])
        if np.isnan(replace(domain, holes=None).find(physical)[:, 0]).mean() > MOST_OUTSIDE:
            others = f" ({outside.sum():,} of {len(outside):,} points miss it)" * (len(outside) > 1)
            complaint += f", and check the units{others}"
        raise InputError(f"{origin(first)}: {complaint}")
    reference.flags.writeable = False
    return reference
