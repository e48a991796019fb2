"""Compiling the kernels. The installer runs this file by itself, before NumPy is there."""

import os
import platform
import shlex
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

FOLDER = Path(__file__).parent
# By BLAS's letter for the type.
TYPES = {"s": (1, 0), "d": (0, 0), "c": (1, 1), "z": (0, 1)}
# By the bytes in a vector. The first suits any processor, and can tell which others do.
INSTRUCTIONS = {16: ""}
if platform.machine() == "x86_64":
    INSTRUCTIONS[32] = "-mavx2 -mfma"
    INSTRUCTIONS[64] = "-mavx512f -mavx512vl -mavx512dq -mfma"
FLAGS = "-O3 -shared -fPIC -pthread -fvisibility=hidden -fno-strict-aliasing -ffp-contract=fast"
# The first of these that the compiler knows is added.
WISHES = "-fcx-limited-range -fno-loop-unroll-and-jam", "-fcx-limited-range", ""


def library_name(letter: str, width: int) -> str:
    """It changes with the sources, so that a stale library is never loaded."""
    sources = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    return f"{letter}{width}-{zlib.crc32(sources):08x}.so"


def build(folder: Path) -> list[Path]:
    """Write the libraries to a folder, unless they are there. Raises OSError if that fails."""
    wanted = {folder / library_name(*kind): kind for kind in product(TYPES, INSTRUCTIONS)}
    for stale in set(folder.glob("*-????????.so")).difference(wanted):
        stale.unlink(missing_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        jobs = [threads.submit(_compile, library, *kind) for library, kind in wanted.items()]
    return [job.result() for job in jobs]


def _compile(library: Path, letter: str, width: int) -> Path:
    if library.exists():
        return library
    compiler, (is_single, is_complex) = shlex.split(os.environ.get("CC") or "cc"), TYPES[letter]
    unfinished = library.with_suffix(f".{os.getpid()}.so")
    command = [*compiler, *FLAGS.split(), *INSTRUCTIONS[width].split(), f"-DVECTOR={width}"]
    command += [f"-DIS_SINGLE={is_single}", f"-DIS_COMPLEX={is_complex}"]
    command += [*map(str, sorted(FOLDER.glob("*.c"))), "-o", str(unfinished)]
    for wishes in WISHES:
        result = subprocess.run([*command, *wishes.split()], capture_output=True, text=True)
        if not result.returncode:
            return unfinished.replace(library)
    raise OSError(f"{compiler[0]} failed:\n{result.stderr}")


if __name__ == "__main__":
    try:
        build(FOLDER)
    except OSError as error:
        sys.exit(f"the kernels were not built: {error}")
