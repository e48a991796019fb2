"""SEG-Y, by segyio. The last axis runs along a trace, and the others are in the file's order."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.readers.common import Box, Part, Request, Samples, cut_short, library

# The standard's lengths in bytes, and the offsets of the binary header's fields in the file.
TEXT_HEADER, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240
ENSEMBLE, SAMPLES, FORMAT, EXTENDED_SAMPLES = 3212, 3220, 3224, 3268
REVISION, EXTENDED_HEADERS, TRACES = 3500, 3504, 3512
SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}  # by format
IBM_FLOATS = 1
# The fields of a trace's header, as segyio numbers them, and the codes of traces without data.
IDENTIFICATION, INLINE, CROSSLINE = 29, 189, 193
DEAD_CODES = (2, 3)


def read(request: Request) -> Samples:
    segyio = library("segyio", "segyio")
    endian, code, start = _read_header(request.path, confirmed=request.shape is not None)

    def opened() -> Any:
        return segyio.open(str(request.path), ignore_geometry=True, endian=endian)

    with opened() as file:
        traces, dtype = file.tracecount, np.dtype(file.dtype)
        shape = (
            *(_lines(file, request) if request.dimension == 3 else [traces]),
            len(file.samples),
        )

    def read(box: Box) -> Part:
        *across, along, samples = box
        lines = range(across[0].start, across[0].stop) if across else [0]
        runs = [slice(n * shape[-2] + along.start, n * shape[-2] + along.stop) for n in lines]
        if code == IBM_FLOATS:
            words = np.memmap(request.path, np.dtype("u4").newbyteorder(endian), "r", start)
            _check_normalized(words.reshape(*shape[:-1], -1)[..., TRACE_HEADER // 4 :][box])
        with opened() as file:
            values = np.array([file.trace.raw[run][:, samples].copy() for run in runs])
            dead = np.isin([file.attributes(IDENTIFICATION)[run] for run in runs], DEAD_CODES)
        if not across:
            values, dead = values[0], dead[0]
        return Part(values, (("lies in a trace that is marked as dead", dead[..., None]),))

    return Samples(shape, dtype, read)


def _check_normalized(words: Array) -> None:
    """segyio gives wrong values for IBM floats whose first hexadecimal digit is zero."""
    if ((words & 0x00F00000 == 0) & (words & 0x7FFFFFFF != 0)).any():
        raise InputError(
            "its header says IBM floats, but they are not normalized, so they may be IEEE floats; "
            "set the format in the binary header to 5 if they are, or else write it again"
        )


def _read_header(path: Path, confirmed: bool) -> tuple[Any, int, int]:
    """The byte order, the samples' format and where the traces start.

    segyio would take an unknown format for IBM floats, and names no cause for other faults.
    """
    with path.open("rb") as file:
        header = file.read(FILE_HEADER)
    size = path.stat().st_size
    if size <= FILE_HEADER:
        raise cut_short(f"it has {size:,} bytes, and the headers alone take {FILE_HEADER:,}")
    endian: Any = "little" if header[FORMAT] else "big"

    def field(offset: int, length: int = 2, signed: bool = False) -> int:
        return int.from_bytes(header[offset : offset + length], endian, signed=signed)

    if field(FORMAT) not in SAMPLE_BYTES:
        raise InputError(
            f"its binary header has the sample format {field(FORMAT)}, which is not read; write it "
            "as SEG-Y with IBM floats (1), IEEE floats (5) or integers (2, 3, 8)"
        )
    is_revised = 2 in header[REVISION : REVISION + 2]
    samples = (is_revised and field(EXTENDED_SAMPLES, 4)) or field(SAMPLES)
    extended = field(EXTENDED_HEADERS, signed=True)
    if extended < 0 or not samples:
        what = "extended headers" if samples else "samples in a trace"
        raise InputError(f"its binary header does not give the number of {what}; write it there")
    length = TRACE_HEADER + samples * SAMPLE_BYTES[field(FORMAT)]
    start = FILE_HEADER + extended * TEXT_HEADER
    traces, rest = divmod(size - start, length)
    if rest or traces < 1:
        raise InputError(
            f"its {size:,} bytes are not the headers ({extended} extended) and a whole number of "
            f"traces of {samples:,} samples: it is cut short, its traces differ in length or its "
            "binary header is wrong; copy or write it again"
        )
    promised = max(field(ENSEMBLE, signed=True), field(TRACES, 8) if is_revised else 0)
    if traces < promised and not confirmed:
        raise InputError(
            f"it has {traces:,} traces, but its header promises at least {promised:,}; copy it "
            "again or, if it is meant to be a part, confirm that with its shape"
        )
    return endian, field(FORMAT), start


def _lines(file: Any, request: Request) -> tuple[int, ...]:
    """How many lines a volume has, and how many traces each."""
    inlines, crosslines = (file.attributes(field)[:] for field in (INLINE, CROSSLINE))
    if found := _grid(inlines, crosslines) or _grid(crosslines, inlines):
        if request.shape is None or min(found) > 1:
            return found
    if request.shape is None:
        raise InputError(
            f"the inline and crossline numbers of its {len(inlines):,} traces (bytes {INLINE} and "
            f"{CROSSLINE}) form no full, even grid; if the traces do, and are sorted, add "
            f"shape = [lines, traces in a line, {len(file.samples)}]"
        )
    if math.prod(request.shape[:-1]) != len(inlines):
        raise InputError(
            f"it has {len(inlines):,} traces, but shape = {list(request.shape)} needs "
            f"{math.prod(request.shape[:-1]):,}; correct it, unless the file is cut short"
        )
    return request.shape[:-1]


def _grid(slow: Array, fast: Array) -> tuple[int, int] | None:
    """The sizes of the evenly numbered grid on which `fast` runs within each value of `slow`."""
    width = int(np.argmax(slow != slow[0])) or len(slow)
    if len(slow) % width:
        return None
    slow, fast = slow.reshape(-1, width), fast.reshape(-1, width)
    steps = [np.diff(line) for line in (slow[:, 0], fast[0])]
    is_even = all(step.all() and (step == step[:1]).all() for step in steps)
    is_product = (slow == slow[:, :1]).all() and (fast == fast[0]).all()
    return (len(slow), width) if is_even and is_product else None
