"""Types of command-line options."""

from argparse import ArgumentTypeError


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number, 1 or more, not {text!r}")
    return int(text)


def positive(text: str) -> float:
    if not float(text) > 0:
        raise ArgumentTypeError(f"expected a positive number, not {text!r}")
    return float(text)
