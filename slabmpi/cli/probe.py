"""The command `probe`: values, gradients and fluxes of a saved solution."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from slabmpi.arrays import Array
from slabmpi.cli.points import point
from slabmpi.errors import InputError
from slabmpi.problem import Domain
from slabmpi.solution import Solution, read

MAX_LINE_POINTS = 1_000_000  # more is a slip of the hand, and would fill the memory


def probe(options: Namespace) -> None:
    # Their rows differ, so together they would not make a table.
    if sum(map(bool, (options.points, options.line, options.flux))) != 1:
        raise InputError("give either points, or --line, or --flux. See `slabmpi probe --help`.")
    if options.flux and options.gradient:
        raise InputError("--gradient is for points or a line; leave it out, or leave out --flux")
    solution = read(options.file, time=options.time, source=options.source)
    domain = solution.problem.domain
    if options.flux:
        for fluxes in [np.atleast_1d(solution.flux(face)) for face in options.flux]:
            _print(fluxes)
    elif options.line:
        points = np.concatenate([_line(text.strip(), domain) for text in options.line])
        inside = solution.contains(points)
        found = _rows(solution, points[inside], options.gradient)
        rows = np.full((len(points), found.shape[1]), np.nan, object)
        rows[inside] = found
        for coordinates, row in zip(points, rows, strict=True):
            print(*(f"{coordinate + 0:.15g}" for coordinate in coordinates), end=" ")
            _print(row)
    else:
        points = np.array([point(text, domain.dimension) for text in options.points])
        for row in _rows(solution, points, options.gradient):
            _print(row)


def _line(text: str, domain: Domain) -> Array:
    """The evenly spaced points (N, dimension) of START:END:N, whose ends must be in the domain."""
    *ends, count = text.split(":")
    if len(ends) != 2 or not count.isdecimal() or not 2 <= float(count) <= MAX_LINE_POINTS:
        form = ",".join("XYZ"[: domain.dimension])
        raise InputError(
            f"--line {text}: expected {form}:{form}:N, the two ends and a number of points "
            f"from 2 to {MAX_LINE_POINTS}"
        )
    start, stop = (point(end, domain.dimension) for end in ends)
    replace(domain, holes=None).locate([start, stop])
    return np.linspace(start, stop, int(count))


def _rows(solution: Solution, points: Array, gradient: bool) -> Array:
    """For each point, the value or the gradient's components of one source after the other."""
    components = solution.problem.dimension if gradient else 1
    values = solution.gradient(points) if gradient else solution(points)
    by_source = values.reshape(solution.problem.count, len(points), components)
    return np.concatenate(list(by_source), axis=1)


def _print(row: Array) -> None:
    print(*(repr(value).strip("()") for value in row.tolist()))
