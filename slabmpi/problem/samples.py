"""Arrays of samples in files. Binary files stay on disk, and are read in parts."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.entries import show, suggestion
from slabmpi.problem.points import PHYSICAL, REFERENCE, Bounds
from slabmpi.problem.table import parse_table
from slabmpi.problem.text import read_text

MAX_TABLE_MEBIBYTES = 64

Opener = Callable[[], AbstractContextManager[Any]]  # opens something to slice like an array

_SUFFIXES = {".npy": "npy"} | dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc"), "hdf5")
_OTHER_FORMATS = (".npz", ".mat", ".xls", ".xlsx", ".ods", ".pkl", ".pickle", ".bin", ".raw", ".gz")


class Layout(NamedTuple):
    """What is known of an array of samples before it is opened."""

    bounds: Bounds
    blocks: bool  # whether the samples are blocks that fill the bounds, or nodes from end to end
    cells: Sequence[int] | None  # of the discretization, if they span the same bounds
    shape: tuple[int, ...] | None  # if the user gave it


def is_table(path: Path) -> bool:
    return path.suffix.lower() not in (*_SUFFIXES, *_OTHER_FORMATS)


def file_format(path: Path) -> str:
    """One of "npy", "hdf5" and "table"."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path.suffix} files are not read; save it as .npy, .h5 or a text table")
    return _SUFFIXES.get(path.suffix.lower(), "table")


def opener(path: Path, dataset: str | None, decimal: str | None, confirmed: bool) -> Opener:
    if file_format(path) == "npy":
        return lambda: open_npy(path)
    if file_format(path) == "hdf5":
        return lambda: _open_hdf5(path, dataset)
    values = parse_table(read_text(path, MAX_TABLE_MEBIBYTES), decimal, confirmed)
    return lambda: nullcontext(values)


@contextmanager
def open_npy(path: Path) -> Iterator[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = np.lib.format.open_memmap(path, mode="r")  # never unpickles
    except MemoryError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(
            f"not a whole .npy array of numbers ({show(error)}); write it with numpy.save"
        ) from None
    yield array


@contextmanager
def _open_hdf5(path: Path, name: str | None) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            dataset = file.get(name) if name else None
            if not isinstance(dataset, h5py.Dataset):
                found: list[str] = []
                file.visit(found.append)
                arrays = [item for item in found if getattr(file[item], "ndim", 0) > 1]
                if not arrays:
                    raise InputError("there is no dataset with two or three axes in it")
                if name or len(arrays) > 1:
                    what = f"there is no dataset {show(name)}" if name else 'add dataset = "..."'
                    raise InputError(f"{what}; {suggestion(name or '', arrays)}")
                dataset = file[arrays[0]]
            yield dataset
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"not a readable HDF5 file ({show(error)}); write it again") from None


def check_layout(array: Any, layout: Layout) -> None:
    """Refuse an array that shows any sign of not being a uniform grid with axes x, y, z."""
    bounds, blocks, cells, shape = layout
    axes = ", ".join(PHYSICAL[: len(bounds)])
    if array.dtype.kind not in "biufc" or array.shape is None:
        raise InputError(f"it holds {show(array.dtype)}; save plain real or complex numbers")
    if len(array.shape) != len(bounds):
        raise InputError(f"its shape is {list(array.shape)}; it needs exactly the axes {axes}")
    if shape is not None and array.shape != shape:
        remedy = "transpose it" if sorted(shape) == sorted(array.shape) else "correct one of them"
        raise InputError(f"its shape is {list(array.shape)}, not {list(shape)}; {remedy}")
    if hasattr(array, "dims"):
        _check_dimensions(array, layout)
    guides = [[high - low for low, high in bounds], *([cells] if cells else [])]
    if shape is None and array.size and not _fits(array.shape, guides, blocks):
        if any(_fits(other, guides, blocks) for other in itertools.permutations(array.shape)):
            raise InputError(
                f"its shape {list(array.shape)} fits the bounds or the cells only when transposed; "
                f"put the axes in the order {axes}, or confirm it with shape = {list(array.shape)}"
            )


def _fits(shape: Sequence[int], guides: Sequence[Sequence[float]], blocks: bool) -> bool:
    """Whether the samples, or the gaps between nodes, are in proportion to one of the guides."""
    counts = [np.array(shape)] if blocks else [np.array(shape), np.array(shape) - 1]
    densities = [count / np.array(guide) for guide in guides for count in counts]
    return any(density.max() <= 1.02 * density.min() for density in densities)


def _check_dimensions(dataset: Any, layout: Layout) -> None:
    """Hold an HDF5 dataset to what its own labels and scales say."""
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        raise InputError("its values are packed with scale_factor or add_offset; save them plainly")
    for axis, dimension in enumerate(dataset.dims):
        scales = dimension.values()
        for name in [dimension.label, *(scale.name.rpartition("/")[2] for scale in scales)]:
            if name.lower() in {*PHYSICAL, *REFERENCE} - {PHYSICAL[axis], REFERENCE[axis]}:
                # A vertical section is often labelled x, z.
                if (len(layout.bounds), axis, name.lower()) != (2, 1, "z"):
                    raise InputError(
                        f"its {PHYSICAL[axis]} axis is labelled {name}; transpose the array"
                    )
        for scale in scales:
            _check_scale(scale, dataset.shape, axis, layout)


def _check_scale(scale: Any, shape: tuple[int, ...], axis: int, layout: Layout) -> None:
    """A scale gives the places of the samples or, for blocks, perhaps their edges."""
    count, (low, high) = shape[axis], layout.bounds[axis]
    lengths = [(count,), (count + 1,)] if layout.blocks else [(count,)]
    if scale.dtype.kind not in "iuf" or scale.shape not in lengths:
        return
    nodes = scale[:].astype(float)
    if len(nodes) < 2 or not nodes.any():  # netCDF leaves zeros where it has no values
        return
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    slack = 0.01 * abs(spacing)
    even = np.abs(nodes - np.linspace(nodes[0], nodes[-1], len(nodes))).max() <= slack
    if not (even and spacing > 0):
        raise InputError(f"its scale {scale.name} does not rise evenly; resample the data")
    margin = spacing / 2 if layout.blocks and len(nodes) == count else 0
    start, end = nodes[0] - margin, nodes[-1] + margin
    if layout.shape is None and max(abs(start - low), abs(end - high)) > slack:
        raise InputError(
            f"its scale {scale.name}{', as the centres of blocks,' if margin else ''} spans "
            f"[{start:g}, {end:g}] but the bounds are [{low:g}, {high:g}]; give the field its own "
            f"bounds or another centering or, to stretch it, add shape = {list(shape)}"
        )
