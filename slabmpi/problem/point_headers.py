"""The header of a table of points: which of its columns are which coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.points import PHYSICAL
from slabmpi.problem.table import cells_of, width_of

_OTHER_NAMES = {
    "x": "x1 sx gx rx xs xr east easting lon longitude offset distance r radius",
    "y": "x2 sy gy ry ys yr north northing lat latitude",
    "z": "x3 sz gz rz zs zr depth elevation height",
}
_AXES = {word: axis for axis, words in _OTHER_NAMES.items() for word in (axis, *words.split())}
_LABELS = {"id", "name", "station", "index", "number", "no", "nr", "label"}
_STRENGTHS = {"strength", "amplitude", "weight", "rate", "current", "charge"}
_LENGTHS = {"m", "km", "cm", "mm", "um", "nm", "ft"}
_BRACKETS = re.compile(r"\s+(?=[\[(]\w+[\])])")  # the blank in "x [m]"


class Header(NamedTuple):
    """A line that names two or more coordinates."""

    line: int
    names: list[str]
    separator: str
    commented: bool

    def refusal(self, complaint: str) -> InputError:
        return InputError(f"line {self.line}, {show(self.names)}, {complaint}")

    @property
    def may_be_prose(self) -> bool:
        """Whether it could as well be a sentence, such as "Receivers in the x y plane"."""
        free = self.commented or self.separator == " "
        return free and not all(map(_axis, self.names)) and not any(map(_is_label, self.names))


def header_in(line: int, text: str, commented: bool) -> Header | None:
    for separator in ";|\t, ":
        if separator in text:
            cells = cells_of(line, _BRACKETS.sub("", text), separator)
            if len(set(map(_axis, cells)) - {None}) > 1:
                return Header(line, cells[: width_of(cells)], separator, commented)
    return None


def coordinate_columns(header: Header, dimension: int, of_sources: bool) -> list[int]:
    """The column of each coordinate. Refuses names that leave a doubt."""
    columns = {}
    for axis in PHYSICAL:
        named = [index for index, name in enumerate(header.names) if _axis(name) == axis]
        exact = [index for index in named if set(_words(header.names[index])) - _LENGTHS == {axis}]
        if len(exact or named) > 1:
            raise header.refusal(f"has more than one column for {axis}; rename all but one")
        if named:
            columns[axis] = (exact or named)[0]
    # A vertical section is often labelled x, z.
    if "".join(columns) not in (("xy", "xz") if dimension == 2 else ("xyz",)):
        wanted = "x, y or x, z" if dimension == 2 else "x, y, z"
        raise header.refusal(
            f"names the coordinates {', '.join(columns)}, but the problem is in {dimension}D; "
            f"give the columns {wanted}, and no other coordinate"
        )
    check_units(header, [header.names[index] for index in columns.values()])
    for name in header.names if of_sources else ():
        if _STRENGTHS.intersection(_words(name)) and not _axis(name):
            raise header.refusal(
                f"has a column {show(name)}, but all these points have one strength; remove the "
                "column, or list the sources as { point = [...], strength = ... }"
            )
    return list(columns.values())


def check_units(header: Header, texts: Sequence[str]) -> None:
    units = sorted({word for text in texts for word in _words(text)} & _LENGTHS)
    if len(units) > 1:
        raise header.refusal(f"mixes {' and '.join(units)}; give all in the units of the domain")


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row below the header gives its units, with "-" or nothing where there is none."""
    words = [word for cell in cells for word in _words(cell)]
    return bool(words) and _LENGTHS.issuperset(words)


def check_title(line: int, text: str, cells: Sequence[str], dimension: int) -> None:
    """Refuse a line above the points that suggests other columns than x, y (and z) in turn.

    `cells` are its parts between the separators of the points.
    """
    axes = list(dict.fromkeys(_AXES[word] for word in _words(text) if word in _AXES))
    names = [cell for cell in cells if cell]
    half_known = len(names) == dimension and any(_axis(name) or _is_label(name) for name in names)
    if half_known or (len(axes) >= dimension and axes != sorted(axes)):
        raise InputError(
            f"line {line}, {show(text.strip())}, leaves in doubt which column is which; name the "
            f"columns {', '.join(PHYSICAL[:dimension])} on the line above the points"
        )


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _axis(name: str) -> str | None:
    """The coordinate that a name such as "X [m]", "rec_y" or "depth" stands for."""
    words = _words(name)
    axes = {_AXES[word] for word in words if word in _AXES}
    # With a number in it, as in "x=0.5", it is a point's coordinate and not a name.
    return axes.pop() if len(axes) == 1 and not any(map(str.isdigit, words)) else None


def _is_label(name: str) -> bool:
    return name.lower() in _LABELS
