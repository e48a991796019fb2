"""From an entry with `file` or `array` to its sampled field."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from slabmpi.errors import InputError
from slabmpi.problem.entries import choice, mistake
from slabmpi.problem.held_array import HeldArray
from slabmpi.problem.interpolation import WIDTHS, SampledField
from slabmpi.problem.layout import Layout, arranged, axis_named, check_layout, spelling, squeezed
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import PHYSICAL, Bounds
from slabmpi.problem.ranges import read_ranges
from slabmpi.problem.readers.common import Request, Samples, held
from slabmpi.problem.samples import NPY, Format, Opener, file_format, opener
from slabmpi.problem.table import read_decimal

FORMAT_KEYS = ("dataset", "decimal", "dtype")  # each has a meaning for some formats only
SAMPLE_KEYS = (
    *("file", "array", *FORMAT_KEYS),
    *("interpolation", "centering", "bounds", "shape", "axes", "flip", "missing"),
)


def read_sampled(
    key: str,
    value: dict[str, Any],
    path: Path | None,
    parameters: Parameters,
    domain: Bounds,
    cells: Sequence[int],
) -> SampledField:
    """The field of the file at `path` or, without one, of the entry's array."""
    kind, dimension = _format(value), len(domain)
    centering = choice(f"{key}.centering", value.get("centering", kind.centering), ("node", "cell"))
    usual = "nearest" if centering == "cell" else "linear"
    scheme = choice(f"{key}.interpolation", value.get("interpolation", usual), WIDTHS)
    bounds = domain
    if "bounds" in value:
        bounds = read_ranges(f"{key}.bounds", value["bounds"], dimension, parameters)
        _check_overlap(f"{key}.bounds", bounds, domain)
    if not isinstance(value.get("dataset", ""), str):
        complaint = "expected the name of a dataset, in quotes"
        raise mistake(f"{key}.dataset", value["dataset"], complaint)
    read_decimal(key, value)
    axes = _read_axes(f"{key}.axes", value.get("axes"), dimension)
    layout = Layout(
        bounds,
        centering == "cell",
        cells if bounds == domain else None,  # they say nothing about samples of something else
        _read_shape(f"{key}.shape", value.get("shape"), dimension, parameters),
        axes or (tuple(range(dimension)) if kind.has_fixed_order else None),
        _read_flip(f"{key}.flip", value.get("flip", []), dimension),
    )
    origin = "file" if path else "array"
    try:
        open_samples = _opener(value, path, layout)
        samples = squeezed(open_samples(), dimension)
        check_layout(samples, layout)
        _check_counts(samples.shape, scheme, layout.blocks)
    except InputError as error:
        raise mistake(f"{key}.{origin}", value[origin], str(error)) from None
    definition = value | {
        origin: str(path or value["array"]),
        "interpolation": scheme,
        "shape": list(samples.shape),
    }
    # Only if given, since checkpoints know a problem by its definitions.
    optional = {
        "centering": centering,
        "bounds": [list(ends) for ends in bounds],
        "axes": spelling(layout.order),
        "flip": list(spelling(layout.flip)),
    }
    definition |= {name: entry for name, entry in optional.items() if name in value}
    if "missing" in value:
        definition["missing"] = parameters.number(f"{key}.missing", value["missing"])

    def open_arranged() -> Samples:
        current = squeezed(open_samples(), dimension)
        if current.shape != samples.shape:
            raise InputError("the file has changed since the problem was read; run again")
        return arranged(current, layout)

    return SampledField(key, definition, open_arranged, layout, open_samples().shape)


def describe_axes(definition: Mapping[str, Any]) -> str:
    """Which axis of a sampled field's array was taken for which of the domain."""
    shape, nouns = definition["shape"], _format(definition).nouns
    nouns = nouns[-len(shape) :]
    parts = {}
    for position, (name, count) in enumerate(zip(definition.get("axes", PHYSICAL), shape)):
        size = f"{count:,} {nouns[position]}" if nouns else f"{count:,}"
        backwards = ", flipped" if name in definition.get("flip", ()) else ""
        parts[name] = f"{name} is its {('1st', '2nd', '3rd')[position]} axis ({size}{backwards})"
    return ", ".join(parts[name] for name in sorted(parts))


def _format(entry: Mapping[str, Any]) -> Format:
    return file_format(entry) if "file" in entry else NPY


def _read_shape(
    key: str, value: Any, dimension: int, parameters: Parameters
) -> tuple[int, ...] | None:
    if value is None:
        return None
    listed = value if isinstance(value, list) else []
    shape = tuple(parameters.integer(key, size, 1) for size in listed)
    if dimension not in (len(shape), len(shape) - shape.count(1)):
        raise mistake(key, value, f"expected a list of {dimension} sizes, one an axis")
    return shape


def _axes_in(value: Any, dimension: int) -> tuple[int, ...] | None:
    """The numbers of the axes in "zx" or ["z", "x"]; None unless they are different axes."""
    names = value if isinstance(value, str | list) else [value]
    found = [axis_named(str(name), dimension) for name in names]
    axes = tuple(axis for axis in found if axis is not None)
    return axes if len(set(axes)) == len(found) else None


def _read_axes(key: str, value: Any, dimension: int) -> tuple[int, ...] | None:
    axes = _axes_in(value, dimension)
    if value is not None and len(axes or ()) != dimension:
        names = spelling(range(dimension))
        complaint = f'expected each of the letters {names} once, as in "{names[::-1]}"'
        raise mistake(key, value, complaint)
    return axes


def _read_flip(key: str, value: Any, dimension: int) -> tuple[int, ...]:
    axes = _axes_in(value, dimension)
    if axes is None:
        raise mistake(key, value, f'expected a list of axes, such as ["{PHYSICAL[dimension - 1]}"]')
    return tuple(sorted(axes))


def _check_overlap(key: str, bounds: Bounds, domain: Bounds) -> None:
    if any(low >= end or high <= start for (low, high), (start, end) in zip(bounds, domain)):
        within = [list(ends) for ends in domain]
        complaint = f"lies wholly outside domain.bounds, {within}; check the units"
        raise mistake(key, bounds, complaint)


def _opener(value: dict[str, Any], path: Path | None, layout: Layout) -> Opener:
    for name in FORMAT_KEYS:
        if name in value and name != _format(value).key:
            what = "this kind of file" if path else "an array"
            raise InputError(f"{name} has no meaning for {what}; remove it")
    if path:
        return opener(Request(path, len(layout.bounds), layout.shape, value))
    array = value["array"]
    if not isinstance(array, HeldArray):
        raise InputError(
            "expected the array itself, which is never saved with a problem; pass it again, "
            'or name a file with { file = "..." }'
        )
    return lambda: held(array.values)


def _check_counts(shape: Sequence[int], scheme: str, blocks: bool) -> None:
    least = WIDTHS[scheme] if blocks else max(WIDTHS[scheme], 2)
    if any(count < least and not (blocks and count == 1) for count in shape):
        raise InputError(
            f"its shape is {list(shape)}; {scheme} interpolation needs at least {least} "
            f"samples along each axis{', or just one' if blocks and least > 1 else ''}"
        )
