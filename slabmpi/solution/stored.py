"""The solution in a file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.nodal import Nodal
from slabmpi.errors import InputError
from slabmpi.io.atomic import FilePath
from slabmpi.io.layout import EXCLUDED, FLUX, PHYSICAL, leading_axes
from slabmpi.io.reader import SolutionFile, StoredArray
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem, restore
from slabmpi.problem.holes import Holes
from slabmpi.problem.maps import Map
from slabmpi.solution.solution import Solution


def read(path: FilePath, *, time: float | None = None, source: int | None = None) -> Solution:
    """The solution in a file, whose values are read as they are needed. Not collective.

    `time` is that of a snapshot, by default the last. `source` picks one right-hand side,
    counted from 0; by default there are all.
    """
    file = SolutionFile(path)
    with file.reading():
        problem = file.problem()
        grid = Grid.of(problem)
        lengths = {"t": None, "source": problem.count}
        leading = [lengths[name] for name in leading_axes(problem)]
        values = file.dataset("u", (*leading, *grid.shape), "fc")
        times = file.dataset("t", values.shape[:1])[:] if problem.time else None
        if not problem.domain.map_available:
            axes = [(file.dataset(name, grid.shape), ()) for name in PHYSICAL[: grid.dimension]]
            coordinates = Nodal(grid, range(grid.cells[0]), StoredArray(file, axes))
            mapping = StoredMap(coordinates, problem.resolved()["domain"]["map"])
            problem = problem.with_domain(replace(problem.domain, _map=mapping))
        domain, fluxes = problem.domain, None
        if domain.exclude:
            holes = Holes(
                file.dataset(EXCLUDED, grid.cells, "u")[:] > 0, grid.edges(), domain.periodic
            )
            problem = problem.with_domain(replace(domain, holes=holes))
        if FLUX in file.hdf5:
            pairs = grid.dimension + bool(domain.exclude)
            shape = (1 if times is None else len(times), pairs, 2, problem.count)
            fluxes = file.dataset(FLUX, shape, "fc")[:]
    snapshot, sources = _snapshot(file.name, times, time), _sources(file.name, problem, source)
    positions = [{"t": snapshot, "source": number} for number in sources]
    rows = [(values, tuple(at[name] for name in leading_axes(problem))) for at in positions]
    return Solution(
        problem if source is None else _only(problem, source),
        range(grid.cells[0]),
        StoredArray(file, rows),  # type: ignore[arg-type]
        Team(alone=True),
        None if times is None else float(times[snapshot]),
        None if fluxes is None else fluxes[snapshot][..., sources],
    )


def _snapshot(name: str, times: Array | None, time: float | None) -> int:
    if times is None:
        if time is not None:
            raise InputError(f"'{name}' holds a steady solution; ask for no time")
        return 0
    if time is None:
        return len(times) - 1
    nearest = int(np.abs(times - time).argmin())
    if not abs(times[nearest] - time) <= 1e-6 * np.abs(times).max():
        raise InputError(
            f"'{name}' has no snapshot at time {time:.10g}; the nearest of its {len(times)}, from "
            f"{times[0]:.10g} to {times[-1]:.10g}, is at {times[nearest]:.10g}"
        )
    return nearest


def _sources(name: str, problem: Problem, source: int | None) -> list[int]:
    if source is None:
        return list(range(problem.count))
    if not isinstance(source, int | np.integer) or not 0 <= source < problem.count:
        choices = f"choose from 0 to {problem.count - 1}" if problem.count > 1 else "it has only 0"
        raise InputError(f"'{name}' has no source {source!r}; {choices}")
    return [int(source)]


def _only(problem: Problem, source: int) -> Problem:
    """The problem with one of its right-hand sides."""
    if not problem.several:
        return problem
    sections = problem.resolved()
    listed = sections["equation"]["source"]
    if isinstance(listed, dict) and "each_point" in listed:
        listed["point"] = listed.pop("each_point")[source]
    places = [(sections["equation"], "source"), (sections["equation"], "exact")]
    for condition in sections["boundary"].values():
        places += [(condition.get("robin", {}), "value"), *((condition, key) for key in condition)]
    for table, key in places:
        if isinstance(table.get(key), list):
            table[key] = table[key][source]
    return restore(sections).with_domain(problem.domain)


class StoredMap(Map):
    """Interpolates the nodes' `coordinates`, since a saved problem's Python is never run."""

    def __init__(self, coordinates: Nodal, definition: object) -> None:
        self.definition = definition
        self.available = True
        self._coordinates = coordinates
        self._bounds = tuple((axis.low, axis.high) for axis in coordinates.grid.axes)
        self._low, self._high = np.array(self._bounds).T

    def __call__(self, reference: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(self._evaluate(reference, None))

    def jacobian(self, reference: Sequence[Array]) -> Array:
        columns = [self._evaluate(reference, axis) for axis in range(len(reference))]
        return np.moveaxis(np.stack(columns, axis=-1), 0, -2)

    def _evaluate(self, reference: Sequence[Array], derivative: int | None) -> Array:
        coordinates = self._coordinates
        if all(
            line.ndim == len(reference) and line.size == line.shape[axis]
            for axis, line in enumerate(reference)
        ):
            lines = [line.ravel() for line in reference]
            return coordinates.on(lines, coordinates.held, derivative)
        points = np.stack(np.broadcast_arrays(*reference), axis=-1)
        values = coordinates.at(points.reshape(-1, len(reference)), derivative)
        return values.reshape(len(reference), *points.shape[:-1])

    def invert(self, physical: Array) -> Array:
        """Also finds the points of the true boundary that bulge out of the interpolated one."""
        found = super().invert(physical)
        missing = np.flatnonzero(np.isnan(found[:, 0]))
        if missing.size:
            starts, tree = self._starts
            target = physical[missing]
            guess = starts.take(tree.query(target)[1], axis=0, mode="clip")
            for _ in range(10):
                residual = target - self._coordinates.at(guess).T
                step = np.linalg.solve(self.jacobian(list(guess.T)), residual[..., None])
                guess = np.clip(guess + step[..., 0], self._low, self._high)
            margin = np.linalg.norm(self._coordinates.uncertainty(guess), axis=0)
            close = np.linalg.norm(target - self._coordinates.at(guess).T, axis=1) <= margin
            found[missing[close]] = guess[close]
        return found
