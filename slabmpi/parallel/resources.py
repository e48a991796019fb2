"""The cores and the memory that a rank really has."""

import os
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from slabmpi.kernels import are_built
from slabmpi.linalg.threads import blas, blas_threads, own_threads, scipy_blas
from slabmpi.parallel import runtime
from slabmpi.parallel.team import Team

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Launchers tell of the ranks on the node that are outside our communicator too.
LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Resources:
    threads: int  # this rank's share of its cores
    memory: int  # bytes that the poorest rank can count on

    @classmethod
    def of(cls, team: Team) -> "Resources":
        """Collective."""
        cores = _cores()
        neighbours = [cores]
        if team.size > 1:
            with team.blocking():
                node = team.comm.Split_type(runtime.mpi().COMM_TYPE_SHARED)
                neighbours = node.allgather(cores)
                node.Free()
        users = Counter(core for mask in neighbours for core in mask)
        ranks = max(len(neighbours), *(_number(name) or 0 for name in LOCAL_SIZE_VARIABLES))
        threads = min(
            sum(1 / users[core] for core in cores) * len(neighbours) / ranks,
            min(_core_quotas(), default=len(cores) * ranks) / ranks,
        )
        return cls(max(1, int(threads + 1e-6)), -team.max(-memory_per_rank(ranks)))

    @contextmanager
    def limit_threads(self) -> Iterator[None]:
        """Hold BLAS to this rank's share for a while, unless the user has chosen."""
        with ExitStack() as limits:
            if not any(map(os.environ.get, THREAD_VARIABLES)) and blas_threads() > self.threads:
                limits.enter_context(blas().limit(limits=self.threads))
            # Wheels give SciPy a BLAS of its own, whose idle threads would spin against NumPy's.
            limits.enter_context(scipy_blas().limit(limits=1))
            if are_built():  # they have threads of their own
                limits.enter_context(own_threads())
            yield


def memory_per_rank(ranks_on_node: int) -> int:
    """The least of the node's free memory and the limits of cgroups, SLURM and ulimit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, KeyError):
        limits.append(
            _kilobytes("/proc/meminfo", "MemAvailable") + ranks_on_node * resident_memory()
        )
    own: list[int] = []
    for folder, text in _cgroup_files("memory", "memory.max", "memory.limit_in_bytes"):
        if text.isdigit():
            # SLURM may give each task a cgroup of its own, which it does not share.
            (own if folder.name.startswith("task_") else limits).append(int(text))
    if megabytes := _number("SLURM_MEM_PER_NODE"):
        limits.append(megabytes << 20)
    elif (megabytes := _number("SLURM_MEM_PER_CPU")) and (cpus := _number("SLURM_CPUS_ON_NODE")):
        limits.append(megabytes * cpus << 20)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        own.append(address_space)
    return min([min(limits) // ranks_on_node, *own])


def resident_memory() -> int:
    try:
        return _kilobytes("/proc/self/status", "VmRSS")
    except (OSError, KeyError):
        return peak_memory()


def peak_memory() -> int:
    """Of this process, in bytes."""
    # getrusage would also count the peak of the process that started this one.
    with suppress(OSError, KeyError):
        return _kilobytes("/proc/self/status", "VmHWM")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _core_quotas() -> Iterator[float]:
    for _, text in _cgroup_files("cpu", "cpu.max"):
        quota, _, period = text.partition(" ")
        if quota.isdigit() and period.isdigit():
            yield int(quota) / int(period)


def _cgroup_files(controller: str, *names: str) -> Iterator[tuple[Path, str]]:
    """The contents of these files in our cgroup and those above it, version 1 or 2."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                inner = Path(path.lstrip("/"))
                for folder in (CGROUPS / controllers / part for part in (inner, *inner.parents)):
                    for name in names:
                        with suppress(OSError):
                            yield folder, (folder / name).read_text().strip()


def _kilobytes(path: str, key: str) -> int:
    entries = dict(
        line.split(":", 1) for line in Path(path).read_text().splitlines() if ":" in line
    )
    return int(entries[key].split()[0]) * 1024


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else None
