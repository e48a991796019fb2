"""Compiling the kernels. The installer runs this file by itself, before NumPy is there."""

import os
import shlex
import subprocess
import sys
import zlib
from pathlib import Path

FOLDER = Path(__file__).parent
# By BLAS's letter for the type.
TYPES = {"s": (1, 0), "d": (0, 0), "c": (1, 1), "z": (0, 1)}
FLAGS = "-O3", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden", "-fno-strict-aliasing"
# The first of these that the compiler knows is added.
WISHES = ("-DCLONES", "-fcx-limited-range", "-fno-loop-unroll-and-jam"), ("-fcx-limited-range",), ()


def library_name(letter: str) -> str:
    """It changes with the sources, so that a stale library is never loaded."""
    sources = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    return f"{letter}-{zlib.crc32(sources):08x}.so"


def build(folder: Path) -> list[Path]:
    """Write the libraries to a folder, unless they are there. Raises OSError if that fails."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    libraries = [folder / library_name(letter) for letter in TYPES]
    for stale in set(folder.glob("?-????????.so")).difference(libraries):
        stale.unlink(missing_ok=True)
    for library, (is_single, is_complex) in zip(libraries, TYPES.values()):
        if library.exists():
            continue
        unfinished = library.with_suffix(f".{os.getpid()}.so")
        command = [*compiler, *FLAGS, f"-DIS_SINGLE={is_single}", f"-DIS_COMPLEX={is_complex}"]
        command += [*map(str, sorted(FOLDER.glob("*.c"))), "-o", str(unfinished)]
        for wishes in WISHES:
            result = subprocess.run([*command, *wishes], capture_output=True, text=True)
            if not result.returncode:
                break
        else:
            raise OSError(f"{compiler[0]} failed:\n{result.stderr}")
        unfinished.replace(library)
    return libraries


if __name__ == "__main__":
    try:
        build(FOLDER)
    except OSError as error:
        sys.exit(f"the kernels were not built: {error}")
