"""Time spent in each phase of a run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from slabmpi.parallel.krylov import Engine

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
    """A phase inside another counts for the inner one alone. Phases are PETSc's log stages too."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._running: list[str] = []
        self._marks = time.perf_counter(), time.process_time()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.cpu_seconds = dict.fromkeys(PHASES, 0.0)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self._book()
        if self._running and self._running[-1] in WHOLE:
            phase = self._running[-1]
        self._running.append(phase)
        try:
            with self._engine.stage(phase):
                yield
        finally:
            self._book()
            self._running.pop()

    def _book(self) -> None:
        before, self._marks = self._marks, (time.perf_counter(), time.process_time())
        if self._running:
            self.seconds[self._running[-1]] += self._marks[0] - before[0]
            self.cpu_seconds[self._running[-1]] += self._marks[1] - before[1]
