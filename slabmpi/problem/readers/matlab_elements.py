"""The framing of MATLAB's versions 5 to 7. SciPy trusts it, and crashes where it is damaged."""

import io
import math
import os
import struct
import zlib
from pathlib import Path

from slabmpi.problem.readers.common import MAX_WHOLE_BYTES, check_length, check_whole

HEADER_BYTES, TAG_BYTES = 128, 8
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the header's last bytes
# The types of elements, the classes of arrays, and a flag of theirs.
MATRIX, COMPRESSED, PLAIN_TYPES = 14, 15, (*range(1, 8), 9, 12, 13, 16, 17, 18)
CONTAINERS, TEXT, SPARSE, NUMERIC = (1, 2, 3), 4, 5, range(6, 16)
COMPLEX = 0x800
SAVE_IN_PARTS = "save it with -v7.3, which is read in parts"


def variables(path: Path, order: str) -> list[tuple[int, int, int]]:
    """The type, the start and the length of each, which must lie within the file."""
    found = []
    with path.open("rb") as file:
        file.seek(HEADER_BYTES)
        while tag := file.read(TAG_BYTES):
            start = file.tell() - len(tag)
            kind, length = struct.unpack(f"{order}II", tag.ljust(TAG_BYTES, b"\0"))
            check_length(path, start + TAG_BYTES + length)
            found.append((kind, start, TAG_BYTES + length))
            file.seek(length, os.SEEK_CUR)
    return found


def one_variable(path: Path, order: str, kind: int, start: int, length: int) -> io.BytesIO:
    """A file in memory that holds just this variable, with its framing checked."""
    check_whole([length], 1, SAVE_IN_PARTS)
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        file.seek(start)
        data = file.read(length)
    if kind == COMPRESSED:
        inflater = zlib.decompressobj()
        data = inflater.decompress(memoryview(data)[TAG_BYTES:], MAX_WHOLE_BYTES + 1)
        check_whole([len(data)], 1, SAVE_IN_PARTS)
    _elements(memoryview(data), order)
    return io.BytesIO(header + data)


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The type and the contents of each element in a run. The arrays among them are checked."""
    found = []
    while data:
        kind, length = struct.unpack_from(f"{order}II", data)
        start = TAG_BYTES
        if kind >> 16:  # up to four bytes share their tag's room
            kind, length, start = kind & 0xFFFF, kind >> 16, TAG_BYTES // 2
        if kind not in (MATRIX, *PLAIN_TYPES) or start + length > len(data):
            raise ValueError("an element has an unknown type, or is longer than its variable")
        found.append((kind, data[start : start + length]))
        if kind == MATRIX and length:
            _check_array(found[-1][1], order)
        data = data[math.ceil((start + length) / TAG_BYTES) * TAG_BYTES :]
    return found


def _check_array(data: memoryview, order: str) -> None:
    (_, flags), (_, sizes), _, *contents = _elements(data, order)
    (word,) = struct.unpack_from(f"{order}I", flags)
    kind, plain = word & 0xFF, [one for one, _ in contents if one != MATRIX]
    if kind in CONTAINERS:
        fits = math.prod(struct.unpack(f"{order}{len(sizes) // 4}i", sizes)) <= len(data)
    elif kind in (TEXT, SPARSE, *NUMERIC):
        fits = len(plain) == len(contents) == 1 + 2 * (kind == SPARSE) + bool(word & COMPLEX)
    else:
        fits = True
    if not fits:
        raise ValueError("an array holds less than its header promises")
