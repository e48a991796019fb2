"""Greyscale and indexed PNG images, by Pillow. The rows are the first axis."""

import struct
import warnings
import zlib
from pathlib import Path

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.readers.common import (
    Request,
    Samples,
    check_length,
    cut_short,
    grey,
    held,
    library,
)

SIGNATURE = b"\x89PNG\r\n\x1a\n"
CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
MAX_PIXELS = 2**27  # 11,585 a side; Pillow refuses little more


def read(request: Request) -> Samples:
    pillow = library("PIL.Image", "pillow")
    _check_chunks(request.path)
    # Only as PNG: for some other formats Pillow starts a program.
    with warnings.catch_warnings(action="ignore"), pillow.open(request.path, "r", ["PNG"]) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise InputError("it is animated; save one frame, or a TIFF stack")
        values, gaps = np.asarray(image), []
        if image.mode == "P":
            colours = np.reshape(image.getpalette(), (-1, 3)).astype(np.uint8)
            # Programs that shrink a grey image number its shades in any order.
            if not np.ptp(colours[np.unique(values)], axis=1).any():
                values = colours[values, 0]
        elif values.ndim == 3:
            values = values[..., 0] if image.mode == "LA" else grey(values[..., :3])
        if image.mode in ("LA", "RGBA") or "transparency" in image.info:
            gaps.append(("is a transparent pixel", np.asarray(image.convert("RGBA"))[..., 3] < 255))
    # Pillow's booleans are the bytes 0 and 255.
    return held(values.view(np.uint8) > 0 if values.dtype == bool else values, gaps)


def _check_chunks(path: Path) -> None:
    """Pillow fills with zeros the rows that a header promises and the data lack."""
    with path.open("rb") as file:
        if not SIGNATURE.startswith(file.read(len(SIGNATURE))):
            raise ValueError("it does not begin as one")
        check_length(path, len(SIGNATURE) + 25)
        width, height, bits, colour = struct.unpack(">8xIIBB7x", file.read(25))
        if width * height > MAX_PIXELS:
            raise InputError(
                f"its header promises {height:,} by {width:,} pixels, and the limit is "
                f"{MAX_PIXELS:,} in all; save it as TIFF"
            )
        if bits == 16 and CHANNELS[colour] > 1:
            raise InputError("it has several channels of 16 bits; save it as plain greyscale")
        needed = height * (1 + (width * bits * CHANNELS[colour] + 7) // 8)
        inflater, found, kind = zlib.decompressobj(), 0, b""
        while kind != b"IEND":
            check_length(path, file.tell() + 8)
            length, kind = struct.unpack(">I4s", file.read(8))
            check_length(path, file.tell() + length + 4)
            data = file.read(length)
            if zlib.crc32(kind + data) != int.from_bytes(file.read(4), "big"):
                raise ValueError("a checksum is wrong")
            if kind == b"IDAT" and found < needed:
                found += len(inflater.decompress(data, needed - found))
    if found < needed:
        raise cut_short(f"it holds less than the {height:,} by {width:,} pixels of its header")
