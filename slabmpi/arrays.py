"""The array type that all signatures share, and a few operations on it. Docstrings give shapes."""

from collections.abc import Callable, Iterable, Iterator
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

LONG_ROW = 512  # entries; NumPy reduces over shorter rows at a fraction of its speed
CACHED = 2**16  # entries; with what is made of them, they fit a core's own cache
SAFE_SQUARE = 1e200  # within it and its reciprocal, no square that counts has left the range


def outer(lines: Iterable[Any]) -> Array:
    """The tensor product of some vectors, with one axis for each."""
    return np.asarray(prod(np.ix_(*lines)))


def in_parts(values: Array) -> Array:
    """Give complex columns as twice as many real ones, in a view if possible."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def column_sizes(values: Array) -> Array:
    """Give the largest real or imaginary part by size, for each index of the last axis."""
    columns, parts = values.shape[-1], in_parts(values).ravel()
    row = columns * (values.itemsize // parts.itemsize)
    long = row * (1 + LONG_ROW // row)
    rows, rest = np.split(parts, [len(parts) - len(parts) % long])
    rows = rows.reshape(-1, long)
    found = np.concatenate([rows.max(0, initial=0), rows.min(0, initial=0), rest])
    return np.abs(found).reshape(-1, columns, row // columns).max(axis=(0, 2))


def roots_of(squares_of: Callable[[Array], Array], values: Array) -> Array:
    """Give the roots of a quadratic function (..., columns) of values (..., columns), which are
    scaled for it if the squares would leave the range of the numbers."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = squares_of(values)
    largest = squares.reshape(-1, values.shape[-1]).max(axis=0)
    if ((1 / SAFE_SQUARE < largest) & (largest < SAFE_SQUARE)).all():
        return np.sqrt(squares)
    sizes = column_sizes(values)
    return np.sqrt(squares_of(values / np.where(sizes > 0, sizes, 1))) * sizes


def cached_runs(count: int, entries: int) -> Iterator[slice]:
    """Divide so many items, of so many real `entries` each, into runs that stay in the cache."""
    step = max(1, CACHED // max(entries, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
