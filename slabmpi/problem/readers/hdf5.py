"""HDF5, which netCDF-4 and MATLAB's version 7.3 are too."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.readers.common import (
    Box,
    Dimension,
    Part,
    Request,
    Samples,
    check_numbers,
    chosen,
)
from slabmpi.problem.readers.conventions import decoded
from slabmpi.problem.readers.hdf5_storage import (
    check_storage,
    open_file,
    read_written,
    written_chunks,
)


def read(request: Request) -> Samples:
    with open_file(request.path) as file:
        name = request.entry.get("dataset")
        if not name or not isinstance(file.get(name), h5py.Dataset):
            _refuse_broken_link(file, name)
            name = chosen(name, {key: item.shape or () for key, item in datasets(file).items()})
        dataset = file[name]
        check_numbers(dataset.dtype)
        is_netcdf = "_NCProperties" in file.attrs or request.path.suffix.lower() == ".nc"
        # Zero is what HDF5 fills with unasked, and too common a value to be taken for a gap.
        fill = {"the dataset's own": dataset.fillvalue} if dataset.fillvalue else {}
        return decoded(stored(request.path, name, dataset), dataset.attrs, is_netcdf, **fill)


def datasets(file: Any) -> dict[str, Any]:
    """All in the file, by name."""
    names: list[str] = []
    file.visit(names.append)
    return {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}


def stored(path: Path, name: str, dataset: Any) -> Samples:
    """The values as they lie in the file, with the parts that were never written as gaps."""
    if not dataset.size:
        raise InputError(f"its dataset {name} is empty; write it again")
    check_storage(dataset)
    corners = written_chunks(dataset)

    def read(box: Box) -> Part:
        with open_file(path) as file:
            if corners is None:
                return Part(file[name][box])
            return read_written(file[name], box, corners)

    dimensions = tuple(map(_dimension, dataset.dims, dataset.shape))
    return Samples(dataset.shape, dataset.dtype, read, dimensions)


def _dimension(dimension: Any, count: int) -> Dimension:
    scales = dimension.values()
    labels = (dimension.label, *(scale.name.rpartition("/")[2] for scale in scales))
    usable = (s for s in scales if s.dtype.kind in "iuf" and s.shape in ((count,), (count + 1,)))
    return Dimension(labels, tuple((scale.name, _coordinates(scale)) for scale in usable))


def _coordinates(scale: Any) -> Any:
    factor, offset = scale.attrs.get("scale_factor", 1), scale.attrs.get("add_offset", 0)
    return np.asarray(scale[:], float) * factor + offset


def _refuse_broken_link(file: Any, name: str | None) -> None:
    link = file.get(name, getlink=True) if name else None
    if isinstance(link, h5py.ExternalLink) and file.get(name) is None:
        raise InputError(
            f"its dataset {name} is a link to {link.path} in {link.filename}, which is not there; "
            "put that file beside it"
        )
