"""From an entry with `file` or `array` to its sampled field."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from slabmpi.errors import InputError
from slabmpi.problem.entries import choice, listed, mistake
from slabmpi.problem.held_array import HeldArray
from slabmpi.problem.interpolation import WIDTHS, SampledField
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import Bounds
from slabmpi.problem.ranges import read_ranges
from slabmpi.problem.samples import Layout, Opener, check_layout, file_format, opener
from slabmpi.problem.table import read_decimal

SAMPLE_KEYS = (
    *("file", "array", "dataset", "decimal"),
    *("interpolation", "centering", "bounds", "shape"),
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
    centering = choice(f"{key}.centering", value.get("centering", "node"), ("node", "cell"))
    usual = "nearest" if centering == "cell" else "linear"
    scheme = choice(f"{key}.interpolation", value.get("interpolation", usual), WIDTHS)
    bounds, shape = domain, None
    if "bounds" in value:
        bounds = read_ranges(f"{key}.bounds", value["bounds"], len(domain), parameters)
        _check_overlap(f"{key}.bounds", bounds, domain)
    if "shape" in value:
        sizes = listed(f"{key}.shape", value["shape"], len(domain), "sizes, one an axis")
        shape = tuple(parameters.integer(f"{key}.shape", size, 1) for size in sizes)
    if not isinstance(value.get("dataset", ""), str):
        complaint = "expected the name of a dataset, in quotes"
        raise mistake(f"{key}.dataset", value["dataset"], complaint)
    read_decimal(key, value)
    origin = "file" if path else "array"
    # The cells say nothing about samples that span something other than the domain.
    layout = Layout(bounds, centering == "cell", cells if bounds == domain else None, shape)
    try:
        open_array = _opener(value, path, layout)
        with open_array() as array:
            check_layout(array, layout)
            shape = array.shape
        _check_counts(shape, scheme, layout.blocks)
    except InputError as error:
        raise mistake(f"{key}.{origin}", value[origin], str(error)) from None
    definition = value | {
        origin: str(path or value["array"]),
        "interpolation": scheme,
        "shape": list(shape),
    }
    # Only if given, since checkpoints know a problem by its definitions.
    optional = {"centering": centering, "bounds": [list(ends) for ends in bounds]}
    definition |= {name: entry for name, entry in optional.items() if name in value}
    return SampledField(key, definition, open_array, bounds)


def _check_overlap(key: str, bounds: Bounds, domain: Bounds) -> None:
    if any(low >= end or high <= start for (low, high), (start, end) in zip(bounds, domain)):
        within = [list(ends) for ends in domain]
        complaint = f"lies wholly outside domain.bounds, {within}; give both in the same units"
        raise mistake(key, bounds, complaint)


def _opener(value: dict[str, Any], path: Path | None, layout: Layout) -> Opener:
    kind = file_format(path) if path else "array"
    for name, needs in (("dataset", "hdf5"), ("decimal", "table")):
        if name in value and kind != needs:
            what = "this kind of file" if path else "an array"
            raise InputError(f"{name} has no meaning for {what}; remove it")
    if kind == "table" and len(layout.bounds) != 2:
        raise InputError("a text table has only two axes; in 3D use a .npy or .h5 file")
    if path:
        return opener(path, value.get("dataset"), value.get("decimal"), layout.shape is not None)
    held = value["array"]
    if not isinstance(held, HeldArray):
        raise InputError(
            "expected the array itself, which is never saved with a problem; pass it again, "
            'or name a file with { file = "..." }'
        )
    return lambda: nullcontext(held.values)


def _check_counts(shape: Sequence[int], scheme: str, blocks: bool) -> None:
    least = WIDTHS[scheme] if blocks else max(WIDTHS[scheme], 2)
    if any(count < least and not (blocks and count == 1) for count in shape):
        raise InputError(
            f"its shape is {list(shape)}; {scheme} interpolation needs at least {least} "
            f"samples along each axis{', or just one' if blocks and least > 1 else ''}"
        )
