"""Colour scales. Values that are NaN are holes: they get no colour, and set no limit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.solution.figures import matplotlib

UNDERSHOOT = 1e-2  # values of the other sign that are this small do not make a field signed
ROUNDING = 1e-12  # a field that varies less is a constant, whose errors are not to be painted
# A linear scale gives one colour to all values below about this fraction of the largest,
INDISTINCT = 1e-2
CROWDED = 0.2  # which will not do if this share of them are.
# No material spans more decades than this; the tail of a Gaussian does.
MOST_DECADES = 20


def colour_scale(panels: Sequence[Array], scale: str) -> Any:
    """One ScalarMappable for all panels. `scale` is "linear", "log" or "auto"."""
    cm, colors = matplotlib("cm"), matplotlib("colors")
    values = np.concatenate([panel[np.isfinite(panel)] for panel in panels])
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    largest = max(-low, high)
    signed = min(-low, high) > UNDERSHOOT * largest
    if scale == "log" or (scale == "auto" and low >= 0 and _spans_decades(values[values > 0])):
        if signed or high < largest or high == 0:
            raise InputError(
                f"a logarithmic scale needs positive values, but these run from {low:g} to "
                f"{high:g}; use a linear one, or draw the modulus"
            )
        least = max(values[values > 0].min(), high / 10.0**MOST_DECADES)
        limits = (least, high) if high - least > ROUNDING * high else (high / 10, high * 10)
        palette = cm.viridis.with_extremes(under="0.6")
        palette.colorbar_extend = "min" if low < least else False
        return cm.ScalarMappable(colors.LogNorm(*limits), palette)
    if signed:
        return cm.ScalarMappable(colors.Normalize(-largest, largest), "RdBu_r")
    if high - low <= ROUNDING * largest:
        low, high = low - (0.1 * largest or 1), high + (0.1 * largest or 1)
    return cm.ScalarMappable(colors.Normalize(low, high), "viridis")


def paintable(values: Array, colours: Any) -> Array:
    """The values, but for those that a logarithmic scale would take for holes: they go below it."""
    if isinstance(colours.norm, matplotlib("colors").LogNorm):
        return np.asarray(np.maximum(values, colours.norm.vmin / 10))
    return values


def _spans_decades(positive: Array) -> bool:
    if not positive.size or positive.min() < positive.max() / 10.0**MOST_DECADES:
        return False
    return bool(np.mean(positive <= INDISTINCT * positive.max()) >= CROWDED)
