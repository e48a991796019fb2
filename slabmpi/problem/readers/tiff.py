"""TIFF images and stacks, by tifffile. The axes are the pages, the rows and the columns."""

import json
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.readers.common import (
    Box,
    Part,
    Request,
    Samples,
    check_length,
    check_whole,
    cut_short,
    grey,
    held,
    library,
    mapped,
    missing_library,
)
from slabmpi.problem.readers.conventions import decoded

HELD_BYTES = 2**26  # a smaller stack is decoded once, and kept
NO_DATA_TAG = 42113  # GDAL's


def read(request: Request) -> Samples:
    path = request.path
    with _opened(path) as file:
        pages = _whole_pages(path, file)
        first, series = pages[0], file.series[0]
        shape, axes = tuple(series.shape), series.axes
        if len(file.series) > 1:  # as when the pages were appended one by one
            shape, axes = (len(pages), *first.shape), "I" + first.axes
        count, is_one_run = math.prod(shape) // first.size, _is_one_run(pages)
        # ImageJ lists only the first page of a huge stack.
        _check_count(file, count, count if is_one_run and len(pages) == 1 else len(pages))
        # tifffile itself stores an array as colours if an axis has the length 3 or 4.
        is_array = file.is_shaped and len(shape) == request.dimension
        if is_one_run:
            dtype = first.dtype.newbyteorder(file.byteorder)
            samples = mapped(path, dtype, shape, first.dataoffsets[0])
        else:
            samples = _by_pages(path, pages, shape)
        no_data = first.tags.valueof(NO_DATA_TAG)
    if "S" in axes and not is_array:
        samples = _without_colours(samples, axes.index("S"))
    return samples if no_data is None else decoded(samples, {}, False, GDAL_NODATA=no_data)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    tifffile = library("tifffile", "tifffile")
    # It logs damage and goes on, on every rank; the checks here refuse the file instead.
    logger = logging.getLogger("tifffile")
    logger.addFilter(silence := lambda _: False)
    try:
        with tifffile.TiffFile(path, _multifile=False) as file:
            yield file
    finally:
        logger.removeFilter(silence)


def _whole_pages(path: Path, file: Any) -> list[Any]:
    """The pages but for previews. They must be alike, and all their data in the file."""
    pages = list(file.pages)
    file.filehandle.seek(file.pages.next_page_offset or 0)
    link = file.filehandle.read(file.tiff.offsetsize)
    if not pages or link != struct.pack(file.tiff.offsetformat, 0):
        raise cut_short(f"its list of pages breaks off after {len(pages):,}")
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
    for page in pages:
        if (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
            raise InputError(
                f"its page {page.index + 1} is {list(page.shape)} of {page.dtype}, but the first "
                f"is {list(pages[0].shape)} of {pages[0].dtype}; save one stack of equal pages"
            )
        lengths = page.databytecounts
        promised = page.size * page.bitspersample // 8 if page.compression == 1 else 0
        if len(lengths) < math.prod(page.chunked) or not all(lengths) or sum(lengths) < promised:
            raise cut_short(f"parts of page {page.index + 1}, {list(page.shape)}, have no data")
        check_length(path, max(map(sum, zip(page.dataoffsets, lengths))))
    return pages


def _is_one_run(pages: list[Any]) -> bool:
    """Whether the pixels lie in the file as they would in memory."""
    starts = [page.dataoffsets[0] for page in pages]
    return all(page.is_final for page in pages) and bool((np.diff(starts) == pages[0].nbytes).all())


def _check_count(file: Any, count: int, found: int) -> None:
    """If a description promises too many pages, tifffile drops it or makes them up."""
    promised = (file.imagej_metadata or {}).get("images", 0)
    if file.is_shaped and len(file.series) == 1:
        described = file.pages.first.shaped_description
        shape = json.loads(described)["shape"] if described.startswith("{") else []
        promised = math.prod(shape) // file.pages.first.size
    if max(promised, count) > found:
        raise cut_short(f"it describes {max(promised, count):,} pages, and has {found:,}")


def _by_pages(path: Path, pages: list[Any], shape: tuple[int, ...]) -> Samples:
    first, numbers = pages[0], np.array([page.index for page in pages])
    check_whole(first.shape, first.dtype.itemsize, "save it uncompressed")
    _decode(first)
    if len(pages) == 1 or len(pages) * first.nbytes <= HELD_BYTES:
        return held(np.array([_decode(page) for page in pages]).reshape(shape))
    # The leading axes count the pages; the others are those of a page, but for some of length one.
    split = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(pages))
    numbers = numbers.reshape(shape[:split])
    latest: list[tuple[Box, Array]] = []

    def read(box: Box) -> Part:
        # A slab asks for the same samples many times over.
        for known, values in latest:
            if all(a.start <= b.start and b.stop <= a.stop for a, b in zip(known, box)):
                inner = (slice(b.start - a.start, b.stop - a.start) for a, b in zip(known, box))
                return Part(values[*inner])
        values = np.empty([part.stop - part.start for part in box], first.dtype)
        with _opened(path) as file:
            for index, number in np.ndenumerate(numbers[box[:split]]):
                page = _decode(file.pages[int(number)])
                values[index] = page.reshape(shape[split:])[box[split:]]
        latest[:] = [(box, values)]
        return Part(values)

    return Samples(shape, first.dtype, read)


def _decode(page: Any) -> Array:
    try:
        return np.asarray(page.asarray(maxworkers=1))
    except Exception as error:
        if "imagecodecs" not in str(error):
            raise
        if not find_spec("imagecodecs"):
            raise missing_library("imagecodecs", "the compression of this TIFF file") from None
        raise InputError(
            f"the installed imagecodecs cannot decode it ({show(error)}); save it with LZW, "
            "Deflate or no compression"
        ) from None


def _without_colours(stored: Samples, axis: int) -> Samples:
    """Grey pixels as one number each. A second or fourth channel says how opaque they are."""
    others = [other for other in range(len(stored.shape)) if other != axis]
    stored, channels = stored.transposed([*others, axis]), stored.shape[axis]
    if channels > 4:
        raise InputError(f"it has {channels} values for each pixel; save the one that is meant")
    opaque = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else 1

    def read(box: Box) -> Part:
        pixels = stored.read((*box, slice(0, channels))).values
        gaps = () if channels % 2 else (("is a transparent pixel", pixels[..., -1] != opaque),)
        return Part(grey(pixels[..., : 3 if channels > 2 else 1]), gaps)

    return replace(stored, shape=stored.shape[:-1], read=read)
