"""Files with one point a row. What could be read in two ways is refused, never guessed."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem import table
from slabmpi.problem.entries import show
from slabmpi.problem.point_headers import (
    Header,
    are_units,
    check_title,
    check_units,
    coordinate_columns,
    header_in,
)
from slabmpi.problem.points import PHYSICAL
from slabmpi.problem.samples import MAX_TABLE_MEBIBYTES, is_table, open_npy
from slabmpi.problem.table import Row
from slabmpi.problem.text import read_text

Line = tuple[int, str]  # its number, and its text

_BLANK = re.compile(r"""[\s,;|"']*""")
_RULE = re.compile(r"[-=_*+:|\s]*[-=_*]{3}[-=_*+:|\s]*")
_WORD = re.compile(r"[^\W\d]{3}|[^\x00-\x7f]{2}")
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|(?:sum|mean|average):?", re.IGNORECASE)
_BETWEEN = re.compile(r"""[\s,;|"']+""")


def read_point_file(
    path: Path, dimension: int, decimal: str | None, of_sources: bool
) -> tuple[Array, list[int] | None]:
    """The points, shape (count, d), and for a text file the number of each one's line."""
    if is_table(path):
        return parse_points(read_text(path, MAX_TABLE_MEBIBYTES), dimension, decimal, of_sources)
    if path.suffix.lower() != ".npy":
        raise InputError(f"points are not read from {path.suffix} files; save them as .csv or .npy")
    if decimal:
        raise InputError("decimal has no meaning for this kind of file; remove it")
    with open_npy(path) as array:
        if array.dtype.kind not in "iuf":
            raise InputError(f"it holds {show(array.dtype)}; save plain real numbers")
        if array.ndim not in (1, 2) or array.shape[-1] != dimension or not array.size:
            advice = "transpose it" if array.shape[:-1] == (dimension,) else "save one point a row"
            raise InputError(
                f"its shape is {list(array.shape)}, not [points, {dimension}]; {advice}"
            )
        return np.array(array, dtype=float, ndmin=2), None


def parse_points(
    text: str, dimension: int, decimal: str | None = None, of_sources: bool = False
) -> tuple[Array, list[int]]:
    """The points, shape (count, d), and the number of each one's line."""
    code = table.uncommented(text)
    lines = [(number, line) for number, line in enumerate(code, 1) if not _BLANK.fullmatch(line)]
    written = table.lines_of(text)
    header = _header(written, code, dimension)
    found = _by_names(header, lines, dimension, decimal, of_sources) if header else None
    rows, separator = found or _by_position(written, lines, dimension, decimal)
    decimal = decimal or table.decimal_mark(rows, separator)
    values = [[table.number_in(cell, line, decimal) for cell in cells] for line, cells in rows]
    return np.array(values), [line for line, _ in rows]


def _header(written: Sequence[str], code: Sequence[str], dimension: int) -> Header | None:
    """The last line above the points that names coordinates; a comment only if no other does."""
    found: Header | None = None
    for number, (whole, line) in enumerate(zip(written, code), 1):
        commented = not line.strip()
        numbers = [bool(table.LIKE_NUMBER.match(part)) for part in _parts(line)]
        # NumPy's savetxt writes its header as a comment.
        header = header_in(number, _remark(whole) if commented else line, commented)
        if sum(numbers) >= dimension and (all(numbers) or (found and not found.may_be_prose)):
            break
        if header and (not commented or not found or found.commented):
            found = header
    return found


def _by_names(
    header: Header, lines: list[Line], dimension: int, decimal: str | None, of_sources: bool
) -> tuple[list[Row], str] | None:
    """The coordinates' cells and their separator; None if the header turns out to be a title."""
    lines = [line for line in lines if line[0] > header.line and not _RULE.fullmatch(line[1])]
    if lines and are_units(units := _parts(lines[0][1])):
        check_units(header._replace(line=lines[0][0], names=units), units)
        lines = lines[1:]
    if not lines:
        raise header.refusal("has no points below it; add one point a row")
    separator, width = _separator(lines, decimal), len(header.names)
    # Names in the rows hide their separator, and decimal commas would pass for one.
    if header.separator == ";" and not header.commented:
        separator = ";"
    elif len(table.cells_of(*lines[0], header.separator)) == width and header.separator != " ":
        separator = header.separator
    rows = [(number, table.cells_of(number, line, separator)) for number, line in lines]
    misfits = [row for row in rows if not table.width_of(row[1]) <= width <= len(row[1])]
    if header.may_be_prose and len(misfits) == len(rows):
        return None
    columns = coordinate_columns(header, dimension, of_sources)
    if misfits:
        raise _wrong_width(misfits[0], f"line {header.line} names {width} columns")
    for number, cells in rows:
        if any(map(_SUMMARY.fullmatch, cells)):
            raise InputError(f"line {number}, {show(cells)}, sums up other rows; remove it")
    return [(number, [cells[column] for column in columns]) for number, cells in rows], separator


def _by_position(
    written: Sequence[str], lines: list[Line], dimension: int, decimal: str | None
) -> tuple[list[Row], str]:
    """The cells of a table whose columns are x, y (and z) in turn, and their separator."""
    separator = _separator(lines, decimal)
    rows = [(number, table.cells_of(number, line, separator)) for number, line in lines]
    start = 0
    while start < len(rows) and _is_title(lines[start][1], rows[start][1], dimension):
        start += 1
    rows = [row for row in rows[start:] if any(row[1])]
    if not rows:
        last = f" (line {lines[-1][0]}, the last, is {show(lines[-1][1])})" if lines else ""
        raise InputError(f"there are no points in it{last}; write one a row, as {_form(dimension)}")
    for number in range(rows[0][0] - 1, 0, -1):
        if any(map(str.isalpha, text := _remark(written[number - 1]))):
            cells = table.cells_of(number, text, separator)
            check_title(number, text, cells, dimension)
            break
    margin = min(next(index for index, cell in enumerate(cells) if cell) for _, cells in rows)
    rows = [(number, cells[margin:]) for number, cells in rows]
    for row in rows:
        if table.width_of(row[1]) != dimension:
            raise _wrong_width(
                row,
                f"a point has {dimension}, {_form(dimension)}, unless a header names the columns",
            )
    return [(number, cells[:dimension]) for number, cells in rows], separator


def _is_title(line: str, cells: list[str], dimension: int) -> bool:
    """Whether a line above the points is words. A point with a slip in it is not."""
    if _RULE.fullmatch(line):
        return True
    cells = [cell for cell in cells if cell]
    numbers = [bool(table.LIKE_NUMBER.match(cell)) for cell in cells]
    with_digits = [bool(re.search("[0-9]", cell)) for cell in cells]
    if len(cells) == dimension and (any(numbers) or all(with_digits)):
        return False
    if not any(with_digits):
        return not any(numbers) and bool(re.search(r"[^\W\d]|\ufffd", line))
    parts = [bool(table.NUMBER.fullmatch(part)) for part in _parts(line)]
    has_point = len(parts) >= dimension and (all(parts[:dimension]) or all(parts[-dimension:]))
    mostly_words = len(cells) == 1 or 2 * sum(numbers) <= len(cells)
    return bool(_WORD.search(line)) and mostly_words and not has_point


def _separator(lines: list[Line], decimal: str | None) -> str:
    separator = table.separator_of([line for _, line in lines])
    unquoted = not any('"' in line for _, line in lines)
    return " " if separator == decimal and unquoted else separator


def _parts(line: str) -> list[str]:
    """The pieces between any of the separators."""
    return [part for part in _BETWEEN.split(line) if part]


def _remark(line: str) -> str:
    """A line without the marks that make it a comment."""
    return re.sub(r"^\s*[#%!]+ *", "", line)


def _form(dimension: int) -> str:
    return ", ".join(PHYSICAL[:dimension])


def _wrong_width(row: Row, expected: str) -> InputError:
    count = table.width_of(row[1])
    return InputError(
        f"line {row[0]}, {show(row[1])}, has {count} value{'s' * (count != 1)} but {expected}; "
        "correct it, or start it with # if it is a remark"
    )
