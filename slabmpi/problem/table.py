"""Text tables of numbers. What could be read in two ways is refused, never guessed."""

import csv
import re
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import mistake, show
from slabmpi.problem.expression import MINUS_SIGNS

Row = tuple[int, list[str]]  # the number of the line, and its cells

_TYPOGRAPHY = str.maketrans(MINUS_SIGNS | dict.fromkeys("\u00a0\u202f\u2009", " "))
_COMMENT = re.compile(r"^\s*[%!].*|(?:^|\s)#(?![A-Z/0]+[!?]|N/A).*")  # but not #DIV/0! or #N/A
_NUMERIC_LINE = re.compile(r"""[-+0-9.,;|eEdD\s"']*""")
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?", re.IGNORECASE)
LIKE_NUMBER = re.compile(r"[-+(]*[.,]?[0-9]|[-+]?(?:nan|inf|infinity|n/?a|null|none)$|#", re.I)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?:[{other}][0-9]*)?")
    for mark, other in (".,", ",.")
}


def parse_table(text: str, decimal: str | None = None, confirmed: bool = False) -> Array:
    """The numbers, shape (rows, columns).

    `decimal` is the decimal mark, if the user named it. `confirmed` says that the user gave the
    shape, so that rows and columns which only look like labels are data.
    """
    lines = uncommented(text)
    separator = separator_of(lines)
    rows = [(number, cells_of(number, line, separator)) for number, line in enumerate(lines, 1)]
    rows = _rectangle(*_split_titles([row for row in rows if any(row[1])]))
    decimal = decimal or decimal_mark(rows, separator)
    values = np.array([[number_in(cell, line, decimal) for cell in cells] for line, cells in rows])
    if not confirmed:
        _refuse_labels(rows, values)
    return values


def read_decimal(key: str, entry: dict[str, Any]) -> str | None:
    """The decimal mark that the entry of a file names, if it does."""
    decimal: str | None = entry.get("decimal")
    if decimal not in (None, ".", ","):
        raise mistake(f"{key}.decimal", decimal, 'expected "." or ","')
    return decimal


def plainly(text: str) -> str:
    """With plain minus signs and blanks."""
    return text.translate(_TYPOGRAPHY)


def lines_of(text: str) -> list[str]:
    return plainly(text).split("\n")


def uncommented(text: str) -> list[str]:
    return [_COMMENT.sub("", line) for line in lines_of(text)]


def separator_of(lines: list[str]) -> str:
    """The separator of the lines that hold only numbers; a space stands for any blanks."""
    numeric = [line.strip() for line in lines if _NUMERIC_LINE.fullmatch(line)]
    sample = [line for line in numeric if re.search("[0-9]", line)][-50:] or lines[-50:]
    text = "\n".join(re.sub('"[^"]*"', "0", line) for line in sample)
    for separator in ";|":
        if separator in text:
            return separator
    blanks_between = re.search(r"[0-9.][ \t]+[-+0-9.]", text)
    if "," in text and (not blanks_between or re.search(r",\s", text)):
        return ","
    return "\t" if "\t" in text and not re.search(r"[0-9.] +[-+0-9.]", text) else " "


def cells_of(number: int, line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {number} is not a row of numbers: {error}") from None
    return [cell.strip().strip("\"'").strip() for cell in cells]


def width_of(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _split_titles(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The last of the leading lines of words, and the data. A row with a slip in it is data."""
    heading: list[str] = []
    for index, (_, cells) in enumerate(rows):
        others = [cell for cell in cells if not LIKE_NUMBER.match(cell)]
        words = sum(1 for cell in others if re.search(r"[^\W\d]|[-=*\ufffd]{2}", cell))
        numbers = len(cells) - len(others)
        other_width = width_of(cells) != width_of(rows[-1][1])
        phrase = other_width and width_of(cells) == 1 and re.search(r"[^\W\d]{3}", cells[0])
        if not (phrase or (words and (not numbers or (other_width and numbers <= words)))):
            return heading, rows[index:]
        heading = cells
    raise InputError("there are no rows of numbers in it")


def _rectangle(heading: list[str], rows: list[Row]) -> list[Row]:
    """The rows without empty margins; but an empty column with a heading is missing data."""
    first, width = rows[0][0], width_of(rows[0][1])
    for line, cells in rows:
        if width_of(cells) != width:
            raise InputError(
                f"line {line}, {show(cells)}, has {width_of(cells)} values but line {first} has "
                f"{width}; make the rows equally long, and start any remark with #"
            )
    margin = min(next(index for index, cell in enumerate(cells) if cell) for _, cells in rows)
    if len(heading) == len(rows[0][1]) and all(heading[margin:width]):
        margin, width = 0 if any(heading[:margin]) else margin, width_of(heading)
    return [(line, cells[margin:width]) for line, cells in rows]


def decimal_mark(rows: list[Row], separator: str) -> str:
    """The mark that some number shows to be decimal, as 0,5 does and 1,500 does not."""
    doubtful = None
    for line, cells in rows:
        for cell in cells:
            mark = max(".,", key=cell.rfind)
            if mark not in cell:
                continue
            if not _GROUPED[mark].fullmatch(cell) or ("." in cell and "," in cell):
                return mark
            # Points group thousands only where commas are decimal, and semicolons separate.
            if mark == "," or separator == ";":
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{show(doubtful[1])} on line {doubtful[0]} may have a decimal mark or a thousands "
            'separator; add decimal = "," or decimal = "." beside file = "..." to name the '
            "decimal mark"
        )
    return "."


def number_in(cell: str, line: int, decimal: str) -> float:
    grouping = "," if decimal == "." else "."
    text = cell.replace(grouping, "") if _GROUPED[grouping].fullmatch(cell) else cell
    if grouping not in text and NUMBER.fullmatch(text := text.replace(",", ".")):
        return float(text.lower().replace("d", "e"))
    what = f"{show(cell)}, which is not a number" if cell else "an empty cell"
    raise InputError(
        f'line {line} has {what}; give a real number with "{decimal}" as its decimal mark in '
        "every cell, and no labels beside the rows"
    )


def _refuse_labels(rows: list[Row], values: Array) -> None:
    """Numbered rows or columns, and lists of points, would pass for samples."""
    remedy = f"or, if these are all samples, confirm it with shape = {list(values.shape)}"
    whole = np.array([[cell.isdigit() for cell in cells] for _, cells in rows])
    for what, edge, digits in (("row", values[0], whole[0]), ("column", values.T[0], whole.T[0])):
        counts = len(edge) > 2 and edge[0] in (0, 1) and (np.diff(edge) == 1).all()
        if counts and digits.all() and not whole.all():
            raise InputError(f"its first {what} counts up like labels; remove it, {remedy}")
    if values.shape[1] == 3:
        sizes = [len(np.unique(column)) for column in values.T[:2]]
        if min(sizes) > 1 and sizes[0] * sizes[1] == len(values):
            raise InputError(
                "it looks like a list of x, y, value; write one row for each x with one "
                f"column for each y, {remedy}"
            )
