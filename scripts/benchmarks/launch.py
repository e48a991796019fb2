"""Starting a job on this machine, and stopping it before it takes too much time or memory."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent.parent
GIB = 2**30
POLL_SECONDS = 0.25


class Failure(Exception):
    """A run gave no figure that can be trusted."""


@dataclass(frozen=True)
class Limits:
    seconds: float
    bytes: float  # resident, over all processes of the job


def free_memory() -> int:
    """What a job can take and still leave the machine alive."""
    from slabmpi.parallel.resources import memory_per_rank

    return int(0.92 * memory_per_rank(1))


def mpiexec(ranks: int) -> list[str]:
    """The start of a command that runs this Python on `ranks` ranks."""
    with_settings = ["sh", "-c", '. "$0" && exec "$@"', str(SCRIPTS / "lib" / "mpi-settings.sh")]
    return [*with_settings, "mpiexec", "-n", str(ranks), sys.executable]


def run(command: Sequence[str], limits: Limits, threads: int = 1) -> None:
    """Raises Failure, with the end of the job's output, unless it ends well within the limits."""
    environment = os.environ | {
        f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "OPENBLAS", "MKL", "BLIS")
    }
    environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ.get('PATH', os.defpath)}"
    folders = [SCRIPTS, SCRIPTS.parent, os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = ":".join(str(folder) for folder in folders if folder)
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        job = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        try:
            _watch(job, limits)
        finally:
            _stop(job)
        if job.returncode:
            log.seek(0)
            raise Failure(f"ended with status {job.returncode}\n{log.read()[-3000:]}")


def _watch(job: subprocess.Popen, limits: Limits) -> None:
    deadline = time.monotonic() + limits.seconds
    while True:
        with suppress(subprocess.TimeoutExpired):
            job.wait(POLL_SECONDS)
            return
        if time.monotonic() > deadline:
            raise Failure(f"stopped after {limits.seconds:g} s")
        if sum(_family(job.pid).values()) > limits.bytes:
            raise Failure(f"stopped at {limits.bytes / GIB:.3g} GiB")


def _stop(job: subprocess.Popen) -> None:
    if job.poll() is None:
        # The ranks first: one that is filling the memory must not get a grace period.
        for process in _family(job.pid).keys() - {job.pid}:
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        job.terminate()
        with suppress(subprocess.TimeoutExpired):
            job.wait(5)
        job.kill()
        job.wait()


def _family(ancestor: int) -> dict[int, int]:
    """The resident bytes of a process and of each of its descendants."""
    parents, resident = {}, {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            fields = (folder / "stat").read_bytes().rpartition(b")")[2].split()
            resident[int(folder.name)] = int(fields[21]) * os.sysconf("SC_PAGE_SIZE")
            parents[int(folder.name)] = int(fields[1])
    family = [ancestor]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return {member: resident.get(member, 0) for member in family}
