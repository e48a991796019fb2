"""A rank's threads, which serve either inside BLAS or on whole slabs and cells."""

import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

NAME = "slabmpi-worker"


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((pool["num_threads"] for pool in blas().info()), default=1)


def may_use_threads(most: int) -> bool:
    """Say whether `in_threads` could take several items at once, if up to `most` are allowed."""
    return most > 1 and blas_threads() > 1


def is_worker() -> bool:
    return threading.current_thread().name.startswith(NAME)


def in_threads(
    function: Callable[[Item], Value], items: Sequence[Item], most: int = sys.maxsize
) -> Generator[Value, None, None]:
    """Map in order, on up to `most` of the threads that BLAS has. The function must send no
    messages. Close the generator if it is not run to its end.

    BLAS keeps its threads if these items would leave over half of them idle.
    """
    count = min(len(items), most)
    threads = blas_threads() if count > 1 else 1
    if threads == 1 or 2 * count < threads:
        yield from map(function, items)
        return
    # With OpenMP the limit holds for one thread only, so each sets its own.
    workers = ThreadPoolExecutor(min(count, threads), NAME, lambda: blas().limit(limits=1))
    with blas().limit(limits=1), workers:
        yield from workers.map(function, items)
