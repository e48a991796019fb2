"""The ranks that solve one problem together: their messages, and failing together."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import SlabError
from slabmpi.parallel import runtime

Value = TypeVar("Value")
Message = tuple[int, int, Array]  # the other rank, a tag, a contiguous array

PIECE_BYTES = 2**30  # MPI counts are 32-bit
PATIENCE_SECONDS = 4.0


class Team:
    """A communicator, or one process without MPI. Methods are collective unless they say not."""

    def __init__(self, comm: Any = None, *, alone: bool = False) -> None:
        """By default it is the whole job. One that is `alone` does not start MPI."""
        if comm is None and not alone and (mpi := runtime.mpi()) is not None:
            comm = mpi.COMM_WORLD
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.messages_sent = 0
        self.comm = comm
        if self.size > 1:
            runtime.abort_on_uncaught_exception()
            self.comm, self._verdicts = runtime.private_copies(comm)

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def gather_to_first(self, value: Value) -> list[Value]:
        """The same on rank 0 alone; the others get an empty list."""
        return [value] if self.size == 1 else self.comm.gather(value) or []

    def broadcast(self, value: Value, root: int = 0) -> Value:
        return value if self.size == 1 else self.comm.bcast(value, root)

    def sum(self, value: Any) -> Any:
        """The sum of a number or an array, which has one shape and type on all ranks."""
        return self._reduce(value, "SUM")

    def sum_any(self, share: Array) -> Array:
        """The same for arrays that are real on some ranks and complex on others."""
        return self.sum(share.astype(complex if self.any(np.iscomplexobj(share)) else float))

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def any(self, flag: object) -> bool:
        return bool(self.max(int(bool(flag))))

    def _reduce(self, value: Any, operation: str) -> Any:
        result = np.array(value, order="C")
        if self.size > 1:
            mpi = runtime.mpi()
            self.comm.Allreduce(mpi.IN_PLACE, result.reshape(-1), getattr(mpi, operation))
        return result if result.ndim else result.item()

    def start_exchange(
        self, sends: Sequence[Message], receives: Sequence[Message]
    ) -> Callable[[], None]:
        """Start point-to-point messages; the result waits for them. Only partners take part."""
        to_self = {tag: array for rank, tag, array in sends if rank == self.rank}
        requests = []
        for rank, tag, array in receives:
            if rank == self.rank:
                array[...] = to_self[tag]
            else:
                requests += [self.comm.Irecv(piece, rank, tag) for piece in _pieces(array)]
        for rank, tag, array in sends:
            if rank != self.rank:
                pieces = _pieces(np.ascontiguousarray(array))
                requests += [self.comm.Isend(piece, rank, tag) for piece in pieces]
                self.messages_sent += len(pieces)

        def wait() -> None:
            if requests:
                runtime.mpi().Request.Waitall(requests)

        return wait

    def exchange_arrays(
        self, sends: Sequence[Message], receives: Sequence[tuple[int, int]]
    ) -> list[Array]:
        """Like `start_exchange`, for receivers (rank, tag) that know neither shape nor type."""
        headers = [(rank, tag, np.empty(8, np.int64)) for rank, tag in receives]
        self.start_exchange([(rank, tag, _header(array)) for rank, tag, array in sends], headers)()
        inbox = [(rank, tag, _allocate(header)) for rank, tag, header in headers]
        self.start_exchange(sends, inbox)()
        return [array for _, _, array in inbox]

    @contextmanager
    def together(self, *, local: bool = False) -> Iterator[None]:
        """Turn a failure of any rank in this block into the same exception on all of them.

        A rank that the others do not join within seconds, because they compute or wait for its
        messages, aborts the job instead. In a short block without messages (`local`), a rank
        with a SlabError waits as long as it takes.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
        except BaseException as error:
            if getattr(error, "shared_by_all_ranks", False):
                raise
            self._agree(error, patient=local and isinstance(error, SlabError))
        else:
            self._agree(None, patient=True)

    def _agree(self, error: BaseException | None, patient: bool) -> None:
        mpi = runtime.mpi()
        first_failed = np.array([self.size if error is None else self.rank])
        request = self._verdicts.Iallreduce(mpi.IN_PLACE, first_failed, mpi.MIN)
        deadline = time.monotonic() + PATIENCE_SECONDS
        # Polling, unlike waiting inside MPI, lets Ctrl-C through.
        while not request.Test():
            if error is not None and not patient and time.monotonic() > deadline:
                self._abort(error)
        root = int(first_failed[0])
        if root == self.size:
            return
        shared = self._verdicts.bcast(_portable(error, root) if root == self.rank else None, root)
        if root == self.rank:
            shared = error
        shared.shared_by_all_ranks = True
        raise shared

    def _abort(self, error: BaseException) -> NoReturn:
        if isinstance(error, SlabError):
            print(f"error on rank {self.rank}: {error}", file=sys.stderr)
        else:
            print(f"rank {self.rank} failed:", file=sys.stderr)
            traceback.print_exception(error)
        runtime.abort(getattr(error, "status", 1) if isinstance(error, SlabError) else 1)


def _portable(error: BaseException | None, rank: int) -> SlabError:
    """What the other ranks raise: an arbitrary exception may not survive the trip."""
    if isinstance(error, SlabError):
        return error
    return SlabError(f"rank {rank} failed: {error!r}")


def _pieces(array: Array) -> list[Array]:
    if not array.flags.c_contiguous:
        raise ValueError("a message buffer must be contiguous")
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + PIECE_BYTES] for start in range(0, len(raw), PIECE_BYTES)]


def _header(array: Array) -> Array:
    return np.array([ord(array.dtype.char), array.ndim, *array.shape, *[0] * (6 - array.ndim)])


def _allocate(header: Array) -> Array:
    return np.empty(header[2 : 2 + header[1]], chr(header[0]))
