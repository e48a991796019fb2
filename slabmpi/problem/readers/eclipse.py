"""Eclipse's keyword files: a value for each block, with I running fastest, then J, then K."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.entries import show
from slabmpi.problem.layout import axis_named
from slabmpi.problem.readers.common import (
    Request,
    Samples,
    check_whole,
    cut_short,
    held,
    only,
    required_shape,
)
from slabmpi.problem.table import NUMBER, plainly
from slabmpi.problem.text import read_text

MAX_MEBIBYTES = 256
BATCH_CHARACTERS = 2**20  # as separate words, the numbers take ten times their room

SIZES = ("SPECGRID", "DIMENS")
NOT_BLOCKS = (*SIZES, "COORD", "ZCORN", "COORDSYS", "MAPAXES", "GDORIENT", "PINCH", "BOX")
# Keywords whose records change an array; that is named in the record's first word, or its second.
EDITS = {
    **dict.fromkeys(("EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "COPYBOX"), 0),
    **dict.fromkeys(("EQUALREG", "ADDREG", "MULTIREG", "OPERATE", "OPERATER"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}

_COMMENT = re.compile(r"--.*")
_KEYWORD = re.compile(r"^[ \t]*(?!(?:nan|inf)\b)([a-z][\w+-]*)", re.IGNORECASE | re.MULTILINE)
_LAST_RECORD = re.compile(r"^[ \t]*/", re.MULTILINE)
_DATA = re.compile(r"\s*[-+.0-9]")
_FOREIGN = re.compile(r"[^-+.0-9eEdD*\s]")
_ITEM = re.compile(rf"(?:[1-9][0-9]*\*)?{NUMBER.pattern}|[1-9][0-9]*\*", re.IGNORECASE)


class _Section(NamedTuple):
    keyword: str
    start: int  # of what follows the keyword, in the text
    end: int


def read(request: Request) -> Samples:
    text = _COMMENT.sub("", plainly(read_text(request.path, MAX_MEBIBYTES)))
    sections = list(_sections(text))
    section = _chosen(text, sections, request.entry.get("dataset", "").strip().upper())
    shape = _shape(text, sections, request)
    counts, numbers = _items(text, section)
    if (total := int(counts.sum())) != math.prod(shape):
        raise InputError(
            f"its {section.keyword or 'list'} has {total:,} values, but the shape {list(shape)} "
            f"needs {math.prod(shape):,}; give the shape of all its blocks"
        )
    check_whole(shape, numbers.itemsize, "save it as .npy")
    values = np.repeat(numbers, counts.astype(np.intp)).reshape(shape, order="F")
    return held(values, [("is left to a default, as by 5*", np.isnan(values))])


def _sections(text: str) -> Iterator[_Section]:
    """A file that is included after its keyword begins with a section that has none."""
    keyword, start = "", 0
    while True:
        last = _LAST_RECORD.search(text, start) if keyword in EDITS else None
        following = _KEYWORD.search(text, last.end() if last else start)
        yield _Section(keyword, start, following.start() if following else len(text))
        if following is None:
            return
        keyword, start = following[1].upper(), following.end()


def _chosen(text: str, sections: list[_Section], name: str) -> _Section:
    arrays = [s for s in sections if s.keyword not in NOT_BLOCKS and _DATA.match(text, *s[1:])]
    if not arrays:
        raise InputError(
            "there is no keyword with values in it; INCLUDE is not followed, so name the file "
            "that has them"
        )
    names = list(dict.fromkeys(section.keyword for section in arrays))
    if names == [""]:
        return arrays[0]
    edits = [(edit, target) for edit in sections for target in _targets(text, edit)]
    if name not in [target for _, target in edits]:
        name = only(name, [one for one in names if one])
    given = [section for section in arrays if section.keyword == name]
    for edit, target in edits:
        if target == name and (not given or edit.start > given[0].start):
            raise InputError(
                f"{edit.keyword} on line {_line(text, edit.start)} changes {name}, and is not "
                "applied here; export the final values, or remove it and use an expression"
            )
    if len(given) > 1:
        lines = " and ".join(str(_line(text, section.start)) for section in given[:2])
        raise InputError(f"it gives {name} on both lines {lines}; keep one, for all blocks")
    return given[0]


def _targets(text: str, section: _Section) -> Iterator[str]:
    if section.keyword in EDITS:
        for record in re.split("/.*", text[section.start : section.end]):
            words = record.replace("'", " ").replace('"', " ").upper().split()
            yield from words[EDITS[section.keyword] :][:1]


def _shape(text: str, sections: list[_Section], request: Request) -> tuple[int, ...]:
    """The file's own, if it has one; `shape` is then held to that, as for any array."""
    for keyword, start, end in sections:
        words = text[start:end].replace("/", " ").split()[:3] if keyword in SIZES else []
        if len(words) == 3 and all(word.isdecimal() for word in words):
            return tuple(map(int, words))
    axes = request.entry.get("axes", "")
    if axes and axis_named(axes[-1], request.dimension) == 0:
        raise InputError(
            f"axes = {show(axes)} could mean that x runs fastest, or slowest. For the first, as "
            "is usual, remove axes and give shape with x first; else add DIMENS to the file"
        )
    return required_shape(request, "the numbers of blocks")


def _items(text: str, section: _Section) -> tuple[Array, Array]:
    """How often each number is repeated, and the numbers; a default is NaN."""
    end = text.find("/", section.start, section.end)
    if end < 0 and section.keyword:
        if section.end == len(text):
            raise cut_short(f"no / ends the values of {section.keyword}")
        raise InputError(
            f"line {_line(text, section.end)} begins with {show(text[section.end :].split()[0])} "
            f"before a / ends the values of {section.keyword}; add the /, or start a remark with --"
        )
    start, end = section.start, section.end if end < 0 else end
    batches = []
    while start < end:
        stop = text.find("\n", start + BATCH_CHARACTERS, end)
        stop = end if stop < 0 else stop
        try:
            batches.append(_batch(text[start:stop]))
        except ValueError:
            words = re.compile(r"\S+").finditer(text, start, stop)
            word = next(word for word in words if not _ITEM.fullmatch(word[0]))
            raise InputError(
                f"line {_line(text, word.start())} has {show(word[0])}, which is not a number or "
                "a repeat such as 5*0.2; write decimal points, and blanks between the values"
            ) from None
        start = stop
    counts, numbers = map(np.concatenate, zip(*batches))
    return counts, numbers


def _batch(text: str) -> tuple[Array, Array]:
    if _FOREIGN.search(text):
        raise ValueError
    words = text.lower().replace("d", "e").split()
    counts = np.ones(len(words))  # as floats, which no count overflows
    for index, word in enumerate(words if "*" in text else ()):
        if "*" in word:
            if not _ITEM.fullmatch(word):
                raise ValueError
            count, _, number = word.partition("*")
            counts[index], words[index] = min(float(count), 2**53), number or "nan"
    return counts, np.array(words, float)


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
