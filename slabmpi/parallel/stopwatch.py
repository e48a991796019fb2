"""Time spent in each phase of a run, and how much of it went into messages."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from slabmpi.linalg.threads import is_worker
from slabmpi.parallel.krylov import Engine
from slabmpi.parallel.team import Team

PHASES = (
    "discretize",
    "factor",
    "sample",
    "compress",
    "coarse",
    "solve",
    "reconstruct",
    "write",
    "estimate",
    "verify",
)
WHOLE = PHASES[-2:]  # these count all the phases inside them as their own
LOCAL_SET_UP = PHASES[:4]  # these send no messages


class Stopwatch:
    """A phase inside another counts for the inner one alone. Phases are PETSc's log stages too.

    While worker threads are in phases, the time is shared among those.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._lock = engine, threading.Lock()
        self._running: list[str] = []
        self._of_workers: list[str] = []
        self._marks = time.perf_counter(), time.process_time()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.cpu_seconds = dict.fromkeys(PHASES, 0.0)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        if self._running and self._running[-1] in WHOLE:
            phase = self._running[-1]
        running = self._of_workers if is_worker() else self._running
        with self._lock:
            self._book()
            running.append(phase)
        try:
            with nullcontext() if is_worker() else self._engine.stage(phase):
                yield
        finally:
            with self._lock:
                self._book()
                running.pop(running.index(phase) if is_worker() else -1)

    def _book(self) -> None:
        before, self._marks = self._marks, (time.perf_counter(), time.process_time())
        for phase in (phases := self._of_workers or self._running[-1:]):
            self.seconds[phase] += (self._marks[0] - before[0]) / len(phases)
            self.cpu_seconds[phase] += (self._marks[1] - before[1]) / len(phases)


class Meter:
    """Counts what one rank does while it runs: `products` with S in Krylov solves, the `messages`
    and `bytes` that it sends to single ranks, `collectives`, the seconds of `waiting` for other
    ranks, and the CPU seconds of `computing`. Nothing is collective."""

    def __init__(self, team: Team) -> None:
        self._team, self.products = team, 0
        self.start(dict.fromkeys(self._now(), 0.0))

    def start(self, counts: dict[str, float]) -> None:
        """Go on from these."""
        self._offsets = {key: counts[key] - now for key, now in self._now().items()}

    def read(self) -> dict[str, float]:
        return {key: now + self._offsets[key] for key, now in self._now().items()}

    def _now(self) -> dict[str, float]:
        traffic = self._team.traffic
        counts = {key: traffic[key] for key in ("messages", "bytes", "collectives", "waiting")}
        computing = time.process_time() - traffic["spinning"]
        return {"products": self.products, **counts, "computing": computing}
