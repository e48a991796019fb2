"""The surroundings of a solver: its ranks, engine, clocks and messages to the user."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError, Stopped
from slabmpi.limits import LIMITS
from slabmpi.linalg.threads import rank_threads
from slabmpi.parallel import runtime
from slabmpi.parallel.krylov import Engine
from slabmpi.parallel.launch import INSTALL, check_launch, independent
from slabmpi.parallel.petsc_engine import PetscEngine
from slabmpi.parallel.progress import Progress
from slabmpi.parallel.resources import Resources, resident_memory
from slabmpi.parallel.stop import StopRequest
from slabmpi.parallel.stopwatch import PHASES, Meter, Stopwatch
from slabmpi.parallel.team import Team

SHORTEST_PASS = 30  # GMRES hardly converges with less, and the plan has allowed for half as many
HESSENBERG_BYTES = 32  # for each pair of iterations: PETSc keeps two matrices, complex at worst


class Run:
    """Making one is collective. A `stoppable` run obeys SIGUSR1 and SIGTERM at safe points."""

    def __init__(self, comm: Any, progress: bool, stoppable: bool) -> None:
        self.stop = StopRequest(stoppable)
        self._stoppable = stoppable
        mpi = runtime.mpi()
        if whole_job := comm is None:
            comm = mpi.COMM_SELF if mpi and independent() else None
        elif not (mpi and isinstance(comm, mpi.Intracomm) and comm != mpi.COMM_NULL):
            raise InputError(
                f"comm = {comm!r}: expected an mpi4py communicator that this rank is in"
            )
        if comm is not None and comm.size < mpi.COMM_WORLD.size:
            runtime.start_petsc_alone()
        self.team = Team(comm)
        with self.team.together():
            with self.team.blocking():  # PETSc's start is collective
                if whole_job:
                    check_launch()
                self.engine = _engine(self.team)
            self.resources = Resources.of(self.team)
        self.timer, self.meter = Stopwatch(self.engine), Meter(self.team)
        self._counts = self._set_up_counts = self.meter.read()
        self.progress = Progress(progress and self.team.rank == 0)
        if self.engine.name == "scipy":
            self.progress.say("PETSc does not import: solving on one process with SciPy")
        self.warnings: list[str] = []
        self.threads = 1
        self._quiet = self._holding = False
        self._set_up: Any = None
        self._spare_bytes = 0
        self._busy_seconds = 0.0
        self._since = time.perf_counter()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around every collective call of the user's."""
        self._since = time.perf_counter()
        self.meter.start(self._counts)
        try:
            with self.team.together(), self.resources.limit_threads():
                self.threads = rank_threads()
                yield
        finally:
            self._busy_seconds, self._counts = self.seconds, self.meter.read()
            self.progress.clear()

    @property
    def seconds(self) -> float:
        """Spent working; what the user does in between does not count."""
        return self._busy_seconds + time.perf_counter() - self._since

    def begin_solve(self) -> None:
        """Put the clocks and the warnings back to how they were before the first solve."""
        timer, self._spare_bytes = self.timer, 0
        self._busy_seconds, timer.seconds, timer.cpu_seconds, self.warnings = deepcopy(self._set_up)
        self.meter.start(self._set_up_counts)

    @contextmanager
    def holding_warnings(self, hold: bool, until_later: bool = False) -> Iterator[None]:
        """Around work on grids that may not be the last: print the warnings that are left."""
        self._holding = hold
        try:
            yield
        finally:
            self._holding = False
            for message in self.warnings if hold and not until_later else ():
                self._say(message)

    def end_set_up(self) -> None:
        """Note the clocks and the warnings, for `begin_solve`."""
        timer = self.timer
        self._set_up = deepcopy((self.seconds, timer.seconds, timer.cpu_seconds, self.warnings))
        self._set_up_counts = self.meter.read()

    @contextmanager
    def quietly(self, phase: str) -> Iterator[None]:
        """Around work on another problem than the user's, whose warnings would mislead.
        Collective: its failure is that of all ranks, so that they can go on without it."""
        before, self._quiet = self._quiet, True
        try:
            with self.team.together(), self.timer(phase):
                yield
        finally:
            self._quiet = before

    def warn(self, *messages: str | None) -> None:
        """Print each once, from the first rank. All ranks must say the same."""
        for message in filter(None, messages):
            if message not in self.warnings and not self._quiet:
                self.warnings.append(message)
                self._say(message)

    def _say(self, warning: str) -> None:
        if self.team.rank == 0 and not self._holding:
            self.progress.clear()
            print(f"warning: {warning}", file=sys.stderr, flush=True)

    def until_stopped(self, label: str, items: range) -> Iterator[int]:
        """Show the progress of work without messages, which `pause` must follow."""
        for item in self.progress.track(label, items):
            self.team.heed_failure()
            if self.stop:
                return
            yield item

    def longest_pass(self, load: Array, preconditioned: bool) -> int:
        """Give the iterations of GMRES for which all ranks have the memory. Collective."""
        # The most so far, since the basis of an earlier pass may still count as resident.
        self._spare_bytes = max(self._spare_bytes, self.resources.memory - resident_memory())
        each = self.engine.bytes_per_iteration(load, preconditioned)
        lengths = np.arange(SHORTEST_PASS, LIMITS.longest_pass + 1)
        needs = lengths * (each + HESSENBERG_BYTES * lengths)
        fitting = lengths[needs <= LIMITS.comfortable_memory * self._spare_bytes]
        return int(-self.team.max(-fitting.max(initial=SHORTEST_PASS)))

    def iterating(self, news: str) -> None:
        """A safe point inside a Krylov solve. Collective."""
        self.meter.products += 1
        self.progress.update(f"{news}, {self.seconds:.0f} s")
        self.pause()

    def pause(self) -> None:
        """A safe point. Collective."""
        if self._stoppable and self.team.any(self.stop):
            raise Stopped(
                "a signal asked to stop; run the same command again to resume from the checkpoint"
            )


def _engine(team: Team) -> Engine:
    if runtime.petsc() is not None:
        return PetscEngine(team, PHASES)
    if team.size > 1:
        raise InputError(f"more than one rank needs petsc4py, which does not import. {INSTALL}.")
    from slabmpi.parallel.scipy_engine import SciPyEngine

    return SciPyEngine()
