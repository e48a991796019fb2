"""A batch system's request to stop, noted when it arrives and acted on at a safe point."""

import signal
import threading
from typing import Any

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class StopRequest:
    """True once a signal has come. While open, it holds the process's handlers, if `wanted`."""

    def __init__(self, wanted: bool) -> None:
        self._received = False
        self._previous: dict[int, Any] = {}
        if wanted and threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in SIGNALS}

    def __bool__(self) -> bool:
        return self._received

    def _note(self, *_: object) -> None:
        self._received = True

    def close(self) -> None:
        # After a request the handlers stay: a repeated signal must not cut the orderly stop short.
        while self._previous and not self._received:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
