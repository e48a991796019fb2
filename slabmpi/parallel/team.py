"""The ranks that solve one problem together: their messages, and failing together."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.parallel import runtime
from slabmpi.parallel.agreement import Agreement, Call, Message

Value = TypeVar("Value")

PIECE_BYTES = 2**30  # MPI counts are 32-bit


class Team:
    """A communicator, or one process without MPI. Methods are collective unless they say not."""

    def __init__(self, comm: Any = None, *, alone: bool = False) -> None:
        """By default it is the whole job. One that is `alone` does not start MPI."""
        if comm is None and not alone and (mpi := runtime.mpi()) is not None:
            comm = mpi.COMM_WORLD
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.comm = comm
        if self.size > 1:
            runtime.abort_on_uncaught_exception()
            self._agreement = Agreement.of(comm)
            self.comm = self._agreement.comm

    @property
    def traffic(self) -> dict[str, float]:
        """This rank's messages and waiting on the communicator, so far. Not collective."""
        return defaultdict(float, self._agreement.traffic if self.size > 1 else {})

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small value, on every rank."""
        with self.blocking(Call.GATHER):
            return [value] if self.size == 1 else self.comm.allgather(value)

    def gather_to_first(self, value: Value) -> list[Value]:
        """The same on rank 0 alone; the others get an empty list."""
        with self.blocking(Call.GATHER_TO_FIRST):
            return [value] if self.size == 1 else self.comm.gather(value) or []

    def scatter(self, values: Sequence[Value]) -> Value:
        """Give each rank its own of the values that rank 0 has."""
        with self.blocking(Call.SCATTER):
            return values[0] if self.size == 1 else self.comm.scatter(values)

    def broadcast(self, value: Value, root: int = 0) -> Value:
        with self.blocking(Call.BROADCAST):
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
        return bool(flag) if self.size == 1 else self._agreement.roll_call(Call.ANY, bool(flag))

    def _reduce(self, value: Any, operation: str) -> Any:
        result = np.array(value, order="C")
        if self.size > 1:
            mpi = runtime.mpi()
            with self.blocking(Call[operation]):
                self.comm.Allreduce(mpi.IN_PLACE, result.reshape(-1), getattr(mpi, operation))
        return result if result.ndim else result.item()

    def start_exchange(
        self, sends: Sequence[Message], receives: Sequence[Message]
    ) -> Callable[[], None]:
        """Start point-to-point messages; the result waits for them. Only partners take part."""
        to_self = {tag: array for rank, tag, array in sends if rank == self.rank}
        incoming, outgoing = [], []
        for rank, tag, array in receives:
            if rank == self.rank:
                array[...] = to_self[tag]
            else:
                incoming += [(rank, tag, piece) for piece in _pieces(array)]
        for rank, tag, array in sends:
            if rank != self.rank:
                outgoing += [(rank, tag, piece) for piece in _pieces(np.ascontiguousarray(array))]
        return self._agreement.start(outgoing, incoming) if incoming or outgoing else lambda: None

    def exchange_arrays(
        self, sends: Sequence[Message], receives: Sequence[tuple[int, int]]
    ) -> list[Array]:
        """Like `start_exchange`, for receivers (rank, tag) that know neither shape nor type."""
        headers = [(rank, tag, np.empty(8, np.int64)) for rank, tag in receives]
        self.start_exchange([(rank, tag, _header(array)) for rank, tag, array in sends], headers)()
        inbox = [(rank, tag, _allocate(header)) for rank, tag, header in headers]
        self.start_exchange(sends, inbox)()
        return [array for _, _, array in inbox]

    def together(self) -> AbstractContextManager[None]:
        """Turn a failure of any rank in this block into the same exception on all of them.

        A handler that goes on with collective work needs such a block directly inside its `try`.
        """
        return nullcontext() if self.size == 1 else self._agreement.together()

    def blocking(self, call: Call = Call.LIBRARY) -> AbstractContextManager[None]:
        """Around collective calls of a library, which no rank enters if one has failed.

        Nothing can fetch a rank out of those, so one that fails in here alone aborts the job.
        """
        return nullcontext() if self.size == 1 else self._agreement.blocking(call)

    def heed_failure(self) -> None:
        """Raise if another rank has failed and waits for this one. Not collective."""
        if self.size > 1:
            self._agreement.heed_alarm()


def _pieces(array: Array) -> list[Array]:
    if not array.flags.c_contiguous:
        raise ValueError("a message buffer must be contiguous")
    raw = array.reshape(-1).view(np.uint8)
    return [raw[start : start + PIECE_BYTES] for start in range(0, len(raw), PIECE_BYTES)]


def _header(array: Array) -> Array:
    return np.array([ord(array.dtype.char), array.ndim, *array.shape, *[0] * (6 - array.ndim)])


def _allocate(header: Array) -> Array:
    return np.empty(header[2 : 2 + header[1]], chr(header[0]))
