"""Reading a solution file: without MPI, without running anything, and a block at a time."""

import json
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.io.atomic import FilePath
from slabmpi.io.layout import FORMAT, VERSION
from slabmpi.problem import Problem, restore

MAX_PROBLEM_BYTES = 2**26


class SolutionFile:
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
    chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
    return bool(dataset.id.get_num_chunks() == chunks)


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


class StoredArray:
    """Stands in for an array (rows, *nodes); a row is a dataset at a leading index."""

    def __init__(self, file: SolutionFile, rows: Sequence[tuple[Any, tuple[int, ...]]]) -> None:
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
