"""Progress of long phases: a bar on a terminal, plain flushed lines in a batch log."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 1.0  # shorter phases show nothing
LOG_SECONDS = 10.0
BAR_WIDTH = 24


class Progress:
    """Writes to standard error, if `shown`."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._terminal = shown and (sys.stderr.isatty() or _launcher_has_terminal())
        self._last = time.monotonic() + QUIET_SECONDS - self._interval
        self._open = False
        self._tracking = False

    @property
    def _interval(self) -> float:
        return 0.1 if self._terminal else LOG_SECONDS

    def track(self, label: str, items: Sequence[Item]) -> Iterator[Item]:
        start, outer, self._tracking = time.monotonic(), self._tracking, True
        try:
            for done, item in enumerate(items, 1):
                yield item
                elapsed = time.monotonic() - start
                filled = BAR_WIDTH * done // len(items)
                bar = f"[{'#' * filled:<{BAR_WIDTH}}] " if self._terminal else ""
                left = elapsed * (len(items) / done - 1)
                self._show(
                    f"{label} {bar}{done}/{len(items)}, {elapsed:.0f} s, about {left:.0f} s left"
                )
        finally:
            self._tracking = outer
            self.clear()

    def count(self, label: str, done: int, total: int) -> None:
        """Of a long phase that shows its own news in between."""
        if done < total:
            self._show(f"{label} {done}/{total}")

    def update(self, text: str) -> None:
        """News of a phase whose length is not known, unless it is part of a tracked one."""
        if not self._tracking:
            self._show(text)

    def say(self, text: str) -> None:
        if self._shown:
            self.clear()
            print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._open:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._open = False

    def _show(self, text: str) -> None:
        if self._shown and time.monotonic() - self._last >= self._interval:
            self._last, self._open = time.monotonic(), self._terminal
            start, end = ("\r\x1b[K", "") if self._terminal else ("", "\n")
            print(start + text, end=end, file=sys.stderr, flush=True)


def _launcher_has_terminal() -> bool:
    """mpiexec passes our standard error on through a pipe, so ask where its own goes."""
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return False
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
