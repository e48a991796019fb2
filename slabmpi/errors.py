"""The failures that slabmpi explains to its user, each with its exit status."""

from typing import Any


class SlabError(Exception):
    """A failure whose message says all there is to say: it is shown without a traceback."""

    status = 1


class InputError(SlabError, ValueError):
    """The problem, a file or the set-up is wrong. The message names what, and the remedy."""

    status = 2


class SolveError(SlabError, ArithmeticError):
    """There is no trustworthy solution. `report` describes the attempt."""

    status = 3
    report: dict[str, Any] | None = None


class Stopped(SlabError):
    """A signal stopped the run early; the checkpoint holds the finished work."""

    status = 75
