"""Whether an HDF5 dataset's values are really there: the library reads absent ones as zeros."""

import math
import os
from typing import Any

import h5py
import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.readers.common import Box, Part

MAX_NESTING = 8  # of virtual datasets, which may be their own sources
MAX_ABSENT = 2**27  # in one read; a header can promise more samples than any memory holds


def open_file(path: str | os.PathLike[str]) -> Any:
    return h5py.File(path, "r", locking=False)


def written_chunks(dataset: Any) -> Array | None:
    """The first index of each, (count, axes); None if no chunk is absent."""
    if not _absent_chunks(dataset):
        return None
    found: list[Any] = []
    if hasattr(dataset.id, "chunk_iter"):  # much quicker, but old libraries lack it
        dataset.id.chunk_iter(found.append)
    else:
        found += map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    return np.array([chunk.chunk_offset for chunk in found], np.int64)


def read_written(dataset: Any, box: Box, corners: Array) -> Part:
    """A box of a dataset that has only the chunks at these corners; the rest is a gap."""
    low, high = np.array([(part.start, part.stop) for part in box]).T
    starts, stops = np.maximum(corners, low), np.minimum(corners + dataset.chunks, high)
    inside = (starts < stops).all(axis=1)
    starts, stops, shape = starts[inside], stops[inside], (high - low).tolist()
    absent = math.prod(shape) - int((stops - starts).prod(axis=1).sum())
    if absent > MAX_ABSENT:
        raise InputError(
            f"{absent:,} samples that are needed at once lie in chunks that were never written; "
            "write all of the dataset"
        )
    if not absent:
        return Part(dataset[box])
    values, gap = np.zeros(shape, dataset.dtype), np.ones(shape, bool)
    for start, stop in zip(starts, stops):
        place = tuple(map(slice, start - low, stop - low))
        values[place], gap[place] = dataset[tuple(map(slice, start, stop))], False
    return Part(values, (("lies in a chunk that was never written", gap),))


def _absent_chunks(dataset: Any) -> int:
    if dataset.chunks is None:
        return 0
    total = math.prod(-(-count // size) for count, size in zip(dataset.shape, dataset.chunks))
    return int(total - dataset.id.get_num_chunks())


def check_storage(dataset: Any, depth: int = 0) -> None:
    """Refuse a dataset whose values are absent or unreadable, but for some unwritten chunks."""
    name = f"the dataset {dataset.name}" + (f" of {dataset.file.filename}" if depth else "")
    if dataset.is_virtual:
        return _check_sources(name, dataset, depth)
    for file, offset, size in dataset.external or ():
        needed = offset + (size if len(dataset.external) > 1 else dataset.nbytes)
        if size != h5py.h5f.UNLIMITED or len(dataset.external) == 1:
            if not os.path.isfile(file) or os.path.getsize(file) < needed:
                raise InputError(
                    f"{name} lies in {file}, which is missing or cut short; restore it"
                )
    if not dataset.id.get_storage_size():
        raise InputError(f"{name} was never written; write it again")
    if depth and (absent := _absent_chunks(dataset)):
        raise InputError(f"{absent:,} chunks of {name} were never written; write all of it")
    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code, _, _, title = properties.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} needs the filter {code} ({title.decode(errors='replace')[:40]}), which "
                "HDF5 lacks here; set HDF5_PLUGIN_PATH, or repack it with `h5repack -f GZIP=4`"
            )


def _check_sources(name: str, dataset: Any, depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"{name} is virtual, and its sources lead in a circle; write it again")
    covered = 0
    for target, file, source_name, selection in dataset.virtual_sources():
        what = f"{name} is virtual, and its source {source_name} in {file}"
        path = _source_path(dataset.file.filename, file)
        if path is None or not h5py.is_hdf5(path):
            raise InputError(f"{what} is gone; put that file beside this one")
        with open_file(path) as opened:
            source = opened.get(source_name)
            if not isinstance(source, h5py.Dataset):
                raise InputError(f"{what} is gone: that file has no such dataset; restore it")
            if selection.get_select_type() == h5py.h5s.SEL_ALL:
                fits = source.size == target.get_select_npoints()
            else:
                last = selection.get_select_bounds()[1]
                fits = len(last) == source.ndim and np.less(last, source.shape).all()
            if not fits:
                raise InputError(f"{what} has another shape now, {list(source.shape)}; restore it")
            check_storage(source, depth + 1)
        covered += target.get_select_npoints()
    if covered < dataset.size:
        raise InputError(
            f"{name} is virtual, and only {covered:,} of its {dataset.size:,} samples have a "
            "source; map all of them"
        )


def _source_path(own: str, name: str) -> str | None:
    """Where HDF5 finds the source of a virtual dataset in the file `own`."""
    if name == ".":
        return own
    folder, tried = os.path.dirname(own), [name] if os.path.isabs(name) else []
    name = os.path.basename(name) if tried else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    folders = [*filter(None, prefixes), folder, "", os.path.dirname(os.path.realpath(own))]
    return next(filter(os.path.isfile, tried + [os.path.join(at, name) for at in folders]), None)
