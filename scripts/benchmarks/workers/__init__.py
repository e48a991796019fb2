"""The timed programs: `python -m benchmarks.workers.NAME TASK RESULT`, both in JSON.

The clock starts after the imports, and stops when the solution is known in the whole volume. A
result has `seconds`, `bytes` (the peak resident memory, summed over the ranks) and `samples` of
the answer.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Clock:
    """Its methods are collective over `comm`, an mpi4py communicator or None."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self._phases: dict[str, float] = {}
        self._start = self._mark = self._now()

    def lap(self, phase: str) -> None:
        self._phases[phase], self._mark = (now := self._now()) - self._mark, now

    def stop(self) -> dict[str, Any]:
        seconds = self._now() - self._start
        status = Path("/proc/self/status").read_text()
        peak = 1024 * int(status.partition("VmHWM:")[2].split()[0])
        peaks = self._comm.allgather(peak) if self._comm else [peak]
        return {"seconds": seconds, "bytes": sum(peaks), "phases": self._phases}

    def _now(self) -> float:
        if self._comm:
            self._comm.Barrier()
        return time.perf_counter()


def serve(work: Callable[[dict[str, Any]], dict[str, Any]], comm: Any = None) -> None:
    if comm:
        from slabmpi.parallel.runtime import abort_on_uncaught_exception

        abort_on_uncaught_exception()
    os.environ["MUMPS_OOC_TMPDIR"] = str(Path(sys.argv[2]).parent)  # which is removed afterwards
    result = work(json.loads(sys.argv[1]))
    if not comm or comm.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(result, default=lambda array: array.tolist()))
