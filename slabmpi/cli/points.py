"""Numbers and points as they are typed on the command line."""

import math

from slabmpi.errors import InputError


def number(text: str) -> float:
    """NaN if the text is not a number."""
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def point(text: str, dimension: int) -> list[float]:
    coordinates = [number(part) for part in text.strip().strip("()[]").split(",")]
    if len(coordinates) != dimension or not all(map(math.isfinite, coordinates)):
        form = ",".join("XYZ"[:dimension])
        raise InputError(
            f"'{text.strip()}' is not a point of this {dimension}D solution; write {form}, "
            "with decimal points and without blanks"
        )
    return coordinates
