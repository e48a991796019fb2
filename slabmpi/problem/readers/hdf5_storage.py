"""Whether an HDF5 dataset's values are really there: the library reads absent ones as zeros."""

import itertools
import math
import os
from typing import Any

import h5py
import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.readers.common import MAX_WHOLE_BYTES, Box, Gap

MAX_NESTING = 8  # of virtual datasets, which may be their own sources


def open_file(path: str | os.PathLike[str]) -> Any:
    return h5py.File(path, "r", locking=False)


class Unwritten:
    """The chunks of a dataset that were never written."""

    def __init__(self, dataset: Any) -> None:
        self._chunk = dataset.chunks
        self._written: set[tuple[int, ...]] = set()
        if not _absent_chunks(dataset):
            return
        if hasattr(dataset.id, "chunk_iter"):  # much quicker, but old libraries lack it
            dataset.id.chunk_iter(lambda chunk: self._written.add(chunk.chunk_offset))
        else:
            numbers = range(dataset.id.get_num_chunks())
            self._written = {dataset.id.get_chunk_info(n).chunk_offset for n in numbers}

    def within(self, box: Box) -> tuple[Gap, ...]:
        if not self._written:
            return ()
        spans = list(zip(box, self._chunk))
        starts = [range(part.start - part.start % size, part.stop, size) for part, size in spans]
        absent = np.array([corner not in self._written for corner in itertools.product(*starts)])
        chunk_of = (np.arange(at.start, at.stop) // size - at.start // size for at, size in spans)
        where = absent.reshape([len(along) for along in starts])[np.ix_(*chunk_of)]
        return (("lies in a chunk that was never written", where),)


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
    absent = _absent_chunks(dataset)
    if absent and (depth or absent * math.prod(dataset.chunks) > MAX_WHOLE_BYTES // 8):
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
