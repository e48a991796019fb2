"""Optional kernels in C, for small matrices and for the trees of fronts.

They are built with the package if there is a compiler, and each has a slower twin in NumPy. They
release Python's lock. A structure is passed as an array of integers, in the order of its fields.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from slabmpi.arrays import Array
from slabmpi.kernels.build import FOLDER, INSTRUCTIONS, library_name

LETTERS = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}
CACHE_LINE = 64  # bytes
WORD = ctypes.c_ssize_t

Argument = Array | int | None


class Kernels:
    """Those for one type of number. Raises OSError if they are not there."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, letter = dtype, LETTERS[dtype.name]
        path = _path(letter, width := vector_bytes())
        self._releasing, self._holding = ctypes.CDLL(path), ctypes.PyDLL(path)
        self.ask("use_blas", _blas(f"{letter}gemm"))
        self.has_small_products = width > min(INSTRUCTIONS)

    def call(self, name: str, *arguments: Argument) -> int:
        return _call(getattr(self._releasing, name), arguments)

    def ask(self, name: str, *arguments: Argument) -> int:
        """Call one that answers at once. It keeps Python's lock, which is slow to win back."""
        return _call(getattr(self._holding, name), arguments)

    def padded(self, count: int) -> int:
        """Round so many numbers up to whole cache lines."""
        return count + -count % (CACHE_LINE // self.dtype.itemsize)

    def room(self, count: int) -> Array:
        """Give so many numbers of workspace."""
        return aligned(count, self.dtype)

    def room_by(self, name: str, *arguments: Argument) -> Array:
        """Give as much workspace as this function asks for."""
        return self.room(self.ask(name, *arguments))


def vector_bytes() -> int:
    """Give the size of this processor's vectors. Raises OSError if the kernels are not there."""
    return min(int(ctypes.CDLL(_path("d", min(INSTRUCTIONS))).widest_vector()), max(INSTRUCTIONS))


def _path(letter: str, width: int) -> str:
    return str(FOLDER / library_name(letter, width))


def _call(function: Any, arguments: tuple[Argument, ...]) -> int:
    if function.argtypes is None:
        function.restype, function.argtypes = WORD, [WORD] * len(arguments)
    return int(function(*map(_word, arguments)))


def aligned(count: int, dtype: np.dtype) -> Array:
    """Give an empty array (count,) that starts a cache line, so that no vector straddles two."""
    whole = np.empty(count * dtype.itemsize + CACHE_LINE, np.uint8)
    return whole[-_word(whole) % CACHE_LINE :][: count * dtype.itemsize].view(dtype)


@cache
def kernels_for(dtype: np.dtype) -> Kernels | None:
    try:
        return Kernels(dtype) if dtype.isnative and dtype.name in LETTERS else None
    except OSError:
        return None


def are_built() -> bool:
    return kernels_for(np.dtype(float)) is not None


class Structures:
    """Makes C structures, and keeps alive the arrays that they point to."""

    def __init__(self) -> None:
        self._arrays: list[Array] = []

    def __call__(self, *fields: Argument) -> Array:
        self._arrays += [one for one in fields if isinstance(one, np.ndarray)]
        return np.array([_word(one) for one in fields], np.intp)


def _word(argument: Argument) -> int:
    if not isinstance(argument, np.ndarray):
        return int(argument or 0)
    try:  # three times as fast
        return ctypes.addressof(ctypes.c_char.from_buffer(argument))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is empty, or not to be written
        assert argument.flags.c_contiguous
        return argument.ctypes.data


def _blas(name: str) -> int:
    """Give the address of a routine, which SciPy publishes for compiled code."""
    capsule = cython_blas.__pyx_capi__[name]

    def of_python(function: str, result: Any, *types: Any) -> Any:
        return ctypes.PYFUNCTYPE(result, ctypes.py_object, *types)((function, ctypes.pythonapi))

    signature = of_python("PyCapsule_GetName", ctypes.c_char_p)(capsule)
    if b" int *" not in signature:
        raise OSError("SciPy's BLAS does not count in C's int")
    return int(
        of_python("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.c_char_p)(capsule, signature)
    )
