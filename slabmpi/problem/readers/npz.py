"""NumPy's archives. A stored array is read in parts, and a compressed one whole."""

import math
import struct
import zipfile
from typing import IO, NamedTuple

import numpy as np

from slabmpi.problem.readers.common import (
    Request,
    Samples,
    check_numbers,
    check_whole,
    chosen,
    cut_short,
    held,
    mapped,
)

LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member; it ends in the lengths of what follows


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    length: int


def read(request: Request) -> Samples:
    with request.path.open("rb") as file:
        if file.read(2) == b"PK" and not zipfile.is_zipfile(file):
            raise cut_short("the list of contents at its end is missing")
        with zipfile.ZipFile(file) as archive:
            members = {m.filename[:-4]: m for m in archive.infolist() if m.filename[-4:] == ".npy"}
            headers = {name: _header(archive.open(member)) for name, member in members.items()}
            name = chosen(request.entry.get("dataset"), {n: h.shape for n, h in headers.items()})
            member, (shape, fortran, dtype, length) = members[name], headers[name]
            check_numbers(dtype)
            if (needed := length + math.prod(shape) * dtype.itemsize) > member.file_size:
                raise cut_short(f"{name} needs {needed:,} bytes, and has {member.file_size:,}")
            if member.compress_type != zipfile.ZIP_STORED:
                check_whole(shape, dtype.itemsize, "write it with numpy.savez, uncompressed")
                return held(np.lib.format.read_array(archive.open(member), allow_pickle=False))
        file.seek(member.header_offset)
        skipped = sum(LOCAL_HEADER.unpack(file.read(LOCAL_HEADER.size)))
        return mapped(request.path, dtype, shape, file.tell() + skipped + length, fortran)


def _header(stream: IO[bytes]) -> _Header:
    npy = np.lib.format
    with stream:
        is_first = npy.read_magic(stream) == (1, 0)
        parse = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, fortran, dtype = parse(stream)
        return _Header(shape, fortran, dtype, stream.tell())
