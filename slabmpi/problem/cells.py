"""The entry that gives the cells: for each axis, a number of equal ones or a list of edges."""

from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.entries import listed, mistake
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import Bounds

# Of the largest coordinate. A narrower cell's nodes would keep too few digits to be told apart.
NARROWEST = 1e-11


def read_cells(
    key: str, value: Any, bounds: Bounds, parameters: Parameters
) -> tuple[tuple[int, ...], tuple[tuple[float, ...], ...]]:
    """Give the number of cells along each axis, and their edges where those are listed."""
    entries = listed(key, value, len(bounds), "whole numbers or lists of edges, one an axis")
    counts, edges = [], []
    for axis, (entry, ends) in enumerate(zip(entries, bounds)):
        name = f"{key}[{axis}]"
        edges.append(_edges(name, entry, ends, parameters) if isinstance(entry, list) else ())
        counts.append(len(edges[-1]) - 1 if edges[-1] else parameters.integer(name, entry, 1))
    return tuple(counts), tuple(edges)


def edges_of(low: float, high: float, count: int, stated: tuple[float, ...]) -> Array:
    """Give the edges (count + 1,) along one axis."""
    fraction = np.arange(count + 1) / count
    return np.array(stated) if stated else low * (1 - fraction) + high * fraction


def _edges(
    key: str, entry: list[Any], ends: tuple[float, float], parameters: Parameters
) -> tuple[float, ...]:
    edges = np.array([parameters.number(f"{key}[{i}]", edge) for i, edge in enumerate(entry)])
    least = NARROWEST * max(map(abs, ends))
    if len(edges) < 2 or np.abs(edges[[0, -1]] - ends).max() > least:
        complaint = f"list the edges from {ends[0]:.10g} to {ends[1]:.10g}, both bounds included"
        raise mistake(key, entry, complaint)
    edges[[0, -1]] = ends
    if (widths := np.diff(edges)).min() <= least:
        low, high = edges[widths.argmin() :][:2]
        fault = "are too close for double precision" if high > low else "do not rise"
        raise mistake(key, entry, f"the edges {low:.16g} and {high:.16g} {fault}; remove one")
    return tuple(edges.tolist())
