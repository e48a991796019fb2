"""What every reader is asked, what it gives, and the checks that they share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import show, suggestion

# Every rank holds its own copy of what cannot be read in parts.
MAX_WHOLE_BYTES = 2**31

Box = tuple[slice, ...]  # each with a start and a stop, and no step
Gap = tuple[str, Array]  # why samples are missing, and which; it broadcasts to their shape


class Request(NamedTuple):
    """A file, and what its entry says about it."""

    path: Path
    dimension: int  # of the domain
    shape: tuple[int, ...] | None
    entry: Mapping[str, Any]


class Part(NamedTuple):
    values: Array
    gaps: tuple[Gap, ...] = ()


class Dimension(NamedTuple):
    """What a file says about one axis: its names, and the coordinates along it by name."""

    labels: tuple[str, ...] = ()
    scales: tuple[tuple[str, Array], ...] = ()


@dataclass(frozen=True)
class Samples:
    """An array whose parts are read on demand. One `in_memory` no longer needs its file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], Part]
    dimensions: tuple[Dimension, ...] = ()  # one an axis, or none
    in_memory: bool = False

    def transposed(self, order: Sequence[int]) -> "Samples":
        """With the axes in this order. Those that are left out must have length one."""
        dropped = [axis for axis in range(len(self.shape)) if axis not in order]

        def turn(array: Array) -> Array:
            return array.transpose(*dropped, *order)[(0,) * len(dropped)]

        def read(box: Box) -> Part:
            wanted = dict(zip(order, box))
            own = tuple(wanted.get(axis, slice(0, 1)) for axis in range(len(self.shape)))
            return _changed(self.read(own), turn)

        dimensions = self.dimensions and tuple(self.dimensions[axis] for axis in order)
        shape = tuple(self.shape[axis] for axis in order)
        return replace(self, shape=shape, read=read, dimensions=dimensions)

    def flipped(self, axes: Sequence[int]) -> "Samples":
        """With these axes read backwards. `dimensions` stay as the file has them."""

        def read(box: Box) -> Part:
            own = list(box)
            for axis in axes:
                count = self.shape[axis]
                own[axis] = slice(count - box[axis].stop, count - box[axis].start)
            return _changed(self.read(tuple(own)), lambda array: np.flip(array, tuple(axes)))

        return replace(self, read=read)


def _changed(part: Part, change: Callable[[Array], Array]) -> Part:
    shape = part.values.shape
    gaps = tuple((why, change(np.broadcast_to(where, shape))) for why, where in part.gaps)
    return Part(change(part.values), gaps)


def held(values: Array, gaps: Sequence[Gap] = ()) -> Samples:
    """Samples in memory. The `gaps` have the shape of the values."""

    def read(box: Box) -> Part:
        return Part(values[box], tuple((why, where[box]) for why, where in gaps))

    return Samples(values.shape, values.dtype, read, in_memory=True)


def mapped(
    path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int = 0, fortran: bool = False
) -> Samples:
    """Samples that lie one after the other in a file."""
    check_numbers(dtype)
    check_length(path, offset + math.prod(shape) * dtype.itemsize)

    def read(box: Box) -> Part:
        return Part(np.memmap(str(path), dtype, "r", offset, shape, "F" if fortran else "C")[box])

    return Samples(shape, dtype, read)


def check_numbers(dtype: np.dtype) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"it holds {show(dtype)}; save plain real or complex numbers")


def cut_short(evidence: str) -> InputError:
    return InputError(f"it is cut short: {evidence}; copy or write it again")


def check_length(path: Path, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise cut_short(f"its header promises {needed:,} bytes, and it has {size:,}")


def check_whole(shape: Iterable[int], itemsize: int, remedy: str) -> None:
    """Refuse, before any memory is taken, what is too large to be read at once."""
    if (size := math.prod(shape) * itemsize) > MAX_WHOLE_BYTES:
        raise InputError(
            f"its {size / 2**30:,.1f} GiB of samples can only be read at once, and the limit for "
            f"that is {MAX_WHOLE_BYTES // 2**30} GiB; {remedy}"
        )


def required_shape(request: Request, example: str) -> tuple[int, ...]:
    if request.shape is None:
        sizes = ", ".join(["nx", "ny", "nz"][: request.dimension])
        raise InputError(f"the file does not say its shape; add shape = [{sizes}], {example}")
    return request.shape


def chosen(name: str | None, shapes: Mapping[str, Sequence[int]]) -> str:
    """Of the arrays in a file, the one with this name; without a name, the only grid."""
    if name in shapes:
        return str(name)
    grids = [one for one, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    grids = grids or [one for one, shape in shapes.items() if len(shape) > 1]
    if not grids:
        raise InputError("there is no dataset of numbers with two or three axes in it")
    return only(name, grids)


def only(name: str | None, names: Sequence[str]) -> str:
    """The name, which must be among the names; without one, the only one of them."""
    if name in names or (not name and len(names) == 1):
        return name or names[0]
    what = f"there is no dataset {show(name)}" if name else 'add dataset = "..."'
    raise InputError(f"{what}; {suggestion(name or '', names)}")


def library(module: str, package: str) -> Any:
    """An optional library, which pip knows as `package`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_library(package, f"this kind of file ({show(error)})") from None


def missing_library(package: str, purpose: str) -> InputError:
    return InputError(
        f"{package} is needed for {purpose}; install it with `pip install {package}`, or with "
        "slabmpi's extra `formats`"
    )


def grey(colours: Array) -> Array:
    """The one value of pixels (..., 3) whose red, green and blue are equal."""
    if (colours != colours[..., :1]).any():
        raise InputError(
            "it is in colour, and a colour is not one number; save it as a greyscale image"
        )
    return colours[..., 0]
