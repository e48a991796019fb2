"""Reading a solution file: without MPI, without running anything, and a block at a time."""

import copy
import json
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.errors import InputError
from slabmpi.io.aside import FilePath
from slabmpi.io.layout import FLUX, FORMAT, PHYSICAL, VERSION, leading_axes
from slabmpi.io.nodal import Nodal
from slabmpi.io.solution import Solution
from slabmpi.io.stored_map import StoredMap
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem, restore

MAX_PROBLEM_BYTES = 2**26


def read(path: FilePath, *, time: float | None = None, source: int | None = None) -> Solution:
    """The solution in a file, whose values are read as they are needed. Not collective.

    `time` is that of a snapshot, by default the last. `source` picks one right-hand side,
    counted from 0; by default there are all.
    """
    file = _File(path)
    with file.reading():
        problem = file.problem()
        grid = Grid.of(problem)
        lengths = {"t": None, "source": problem.count}
        leading = [lengths[name] for name in leading_axes(problem)]
        values = file.dataset("u", (*leading, *grid.shape), "fc")
        times = file.dataset("t", values.shape[:1])[:] if problem.time else None
        if not problem.domain.map_available:
            axes = [(file.dataset(name, grid.shape), ()) for name in PHYSICAL[: grid.dimension]]
            coordinates = Nodal(grid, range(grid.cells[0]), _Stored(file, axes))
            mapping = StoredMap(coordinates, problem.resolved()["domain"]["map"])
            problem = _changed(problem, domain=replace(problem.domain, _map=mapping))
        fluxes = None
        if FLUX in file.hdf5:
            shape = (1 if times is None else len(times), grid.dimension, 2, problem.count)
            fluxes = file.dataset(FLUX, shape, "fc")[:]
    snapshot, sources = _snapshot(file.name, times, time), _sources(file.name, problem, source)
    positions = [{"t": snapshot, "source": number} for number in sources]
    rows = [(values, tuple(at[name] for name in leading_axes(problem))) for at in positions]
    return Solution(
        problem if source is None else _only(problem, source),
        range(grid.cells[0]),
        _Stored(file, rows),  # type: ignore[arg-type]
        _Alone(),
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
    return _changed(restore(sections), domain=problem.domain)


def _changed(problem: Problem, **attributes: Any) -> Problem:
    other = copy.copy(problem)
    vars(other).update(attributes)
    return other


class _Alone(Team):
    """One process, which does not start MPI."""

    def __init__(self) -> None:
        self.rank, self.size, self.comm, self.messages_sent = 0, 1, None, 0


class _File:
    """Stays open while a solution needs it, so that a rerun's new file is never mixed in."""

    def __init__(self, path: FilePath) -> None:
        import h5py

        self.name = os.fspath(path)
        if not os.path.isfile(path):
            raise InputError(f"there is no file '{self.name}'; `solve --output` writes one")
        opened = ExitStack()
        weakref.finalize(self, opened.close)
        try:
            # Through a Python file HDF5 takes no locks, and never clashes with the user's h5py.
            raw = opened.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot read '{self.name}': {error.strerror}") from None
        if raw.read(8) != b"\x89HDF\r\n\x1a\n":
            raise self._foreign()
        with self.reading():
            self.hdf5 = opened.enter_context(h5py.File(raw, "r", rdcc_nbytes=2**26))

    def _foreign(self) -> InputError:
        return InputError(f"'{self.name}' is not a solution file; `solve --output` writes one")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Damage makes HDF5 and JSON fail in many ways; all get the same answer."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"'{self.name}' is damaged or incomplete ({error}); copy it again, or solve again"
            ) from None

    def problem(self) -> Problem:
        attributes = self.hdf5.attrs
        if "format" not in attributes or _text(attributes["format"]) != FORMAT:
            raise self._foreign()
        version = int(attributes["format_version"])
        if version > VERSION:
            raise InputError(
                f"'{self.name}' has format version {version}, and this slabmpi reads up to "
                f"{VERSION}; upgrade slabmpi"
            )
        text = _text(attributes["problem"])
        if version < 1 or len(text) > MAX_PROBLEM_BYTES:
            raise ValueError("its attributes are not valid")
        try:
            return restore(json.loads(text))
        except InputError as error:
            raise ValueError(f"in its problem, {error}") from None

    def dataset(self, name: str, shape: tuple[int | None, ...], kinds: str = "f") -> Any:
        """A dataset of this shape, where None is any length, that lies wholly in this file."""
        import h5py

        dataset = self.hdf5
        for step in name.split("/"):
            if not isinstance(dataset.get(step, getlink=True), h5py.HardLink):
                raise ValueError(f"it has no /{name}")
            dataset = dataset[step]
        if dataset.is_virtual or dataset.external:
            raise ValueError(f"/{name} lies in another file")
        fits = len(shape) == dataset.ndim and dataset.size > 0 and dataset.dtype.kind in kinds
        if not fits or any(a not in (None, b) for a, b in zip(shape, dataset.shape, strict=True)):
            raise ValueError(f"/{name} does not fit its problem")
        if not _is_filled(dataset):
            raise ValueError(f"parts of /{name} were never written")
        return dataset


def _is_filled(dataset: Any) -> bool:
    """HDF5 would read what is missing as zeros."""
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    return bool(
        dataset.id.get_num_chunks() == np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
    )


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


class _Stored:
    """Stands in for an array (rows, *nodes); a row is a dataset at a leading index."""

    def __init__(self, file: _File, rows: Sequence[tuple[Any, tuple[int, ...]]]) -> None:
        self._file, self._rows = file, rows
        dataset, index = rows[0]
        self.shape = (len(rows), *dataset.shape[len(index) :])
        self.dtype = np.dtype(complex if dataset.dtype.kind == "c" else float)

    def __getitem__(self, key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        rows = self._rows[first] if isinstance(first, slice) else [self._rows[first]]
        with self._file.reading():
            parts = [dataset[*index, *rest] for dataset, index in rows]
        return np.asarray(parts if isinstance(first, slice) else parts[0], self.dtype)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)
