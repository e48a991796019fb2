"""A rank's threads, which serve inside BLAS, in the kernels, or on whole slabs and cells."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

NAME = "slabmpi-worker"
SHARED_ENTRIES = 2**18  # of an array, for each thread; a shorter pass would not repay waking it


@cache
def blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((pool["num_threads"] for pool in blas().info()), default=1)


@cache
def scipy_blas() -> ThreadpoolController:
    """Give the BLAS that wheels bring for SciPy alone, if there is one beside NumPy's."""
    own = [pool["filepath"] for pool in blas().info() if "/scipy.libs/" in pool["filepath"]]
    return blas().select(filepath=own if len(own) < len(blas()) else [])


def is_worker() -> bool:
    """Say whether this thread works on an item of `in_threads`, beside others."""
    return getattr(_worker, "is_at_work", False)


class Withheld(NamedTuple):
    threads: int
    limiter: Any  # threadpoolctl's, which knows what each BLAS had


_withheld: list[Withheld] = []  # from BLAS, if `own_threads` has them


def rank_threads() -> int:
    """Give the number that the caller may use: those of BLAS, unless it is a worker itself."""
    return 1 if is_worker() else _withheld[0].threads if _withheld else blas_threads()


@contextmanager
def own_threads() -> Iterator[None]:
    """Hold BLAS to one thread, and so keep the others free for `in_threads` and the kernels.

    Idle threads of BLAS spin for a tenth of a second, and would slow whatever follows them.
    """
    threads = rank_threads()
    if threads == 1 or _withheld:
        yield
        return
    with blas().limit(limits=1) as limiter:
        _withheld.append(Withheld(threads, limiter))
        try:
            yield
        finally:
            _withheld.clear()


@contextmanager
def threads_for_blas() -> Iterator[None]:
    """Undo `own_threads` for a while, for work on large matrices."""
    if is_worker() or not _withheld:
        yield
        return
    (held := _withheld.pop()).limiter.restore_original_limits()
    try:
        yield
    finally:
        blas().limit(limits=1)
        _withheld.append(held)


def threads_for_scipy() -> AbstractContextManager[object]:
    """Lend the rank's threads to its BLAS, for a long call that uses no other."""
    threads = rank_threads()
    return (scipy_blas() or blas()).limit(limits=threads) if threads > 1 else nullcontext()


def may_use_threads(most: int) -> bool:
    """Say whether `in_threads` could take several items at once, if up to `most` are allowed."""
    return most > 1 and rank_threads() > 1


def in_threads(
    function: Callable[[Item], Value], items: Sequence[Item], most: int = sys.maxsize
) -> Generator[Value, None, None]:
    """Map in order, on up to `most` of the rank's threads, of which the caller is one. The function
    must send no messages. Close the generator if it is not run to its end.

    The threads are left to the function if these items would leave over half of them idle.
    """
    count = min(len(items), most)
    threads = rank_threads() if count > 1 else 1
    if threads == 1 or 2 * count < threads:
        yield from map(function, items)
        return
    errors, results = np.geterr(), deque(Future[Value]() for _ in items)
    left = deque(zip(items, results))

    def take_one() -> bool:
        try:
            item, result = left.popleft()
        except IndexError:
            return False
        try:
            _worker.is_at_work = True
            result.set_result(function(item))
        except BaseException as error:  # it is raised in its turn, so those after it are needless
            left.clear()
            result.set_exception(error)
        finally:
            _worker.is_at_work = False
        return True

    def help_out() -> None:
        # With OpenMP the limit holds for one thread only, so each sets its own. It does so here,
        # while the caller has that limit too: in other libraries it would outlast `own_threads`.
        if not hasattr(_worker, "limiter"):
            _worker.limiter = blas().limit(limits=1)
        with np.errstate(**errors):
            while take_one():
                pass

    with own_threads():
        helpers = [_helpers(threads - 1).submit(help_out) for _ in range(min(count, threads) - 1)]
        try:
            while results:
                if results[0].done() or not take_one():
                    yield results.popleft().result()
        finally:
            left.clear()
            wait([one for one in helpers if not one.cancel()])


def shares(count: int, entries: int) -> list[slice]:
    """Divide so many items, of so many `entries` each, among as many threads as they repay."""
    parts = min(count, count * entries // SHARED_ENTRIES)
    return evenly(count, min(parts, rank_threads()) if parts > 1 else 1)


def evenly(count: int, parts: int) -> list[slice]:
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


@lru_cache(maxsize=4)
def _helpers(count: int) -> ThreadPoolExecutor:
    """They are kept, since starting them takes a millisecond."""
    return ThreadPoolExecutor(count, NAME)


_worker = threading.local()
os.register_at_fork(after_in_child=_helpers.cache_clear)
