"""Pictures of a solution and of a report's convergence history. They need matplotlib."""

import importlib
import io
import json
import os
from collections.abc import Callable, Sequence
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.nodal import blocks
from slabmpi.errors import InputError
from slabmpi.io.atomic import AtomicFile, FilePath
from slabmpi.problem.points import PHYSICAL, REFERENCE
from slabmpi.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "real": (np.real, "Re u"),
    "imaginary": (np.imag, "Im u"),
    "modulus": (np.abs, "|u|"),
}
FORMATS = ("png", "pdf", "svg", "jpg")
MAX_REPORT_BYTES = 2**26

Cut = tuple[int, float]  # an axis, and a reference coordinate along it


def field(
    solution: Solution, part: str, cuts: Sequence[tuple[str, float]], title: str = ""
) -> "Figure":
    """The field in 2D; in 3D a panel for each cut (axis name, position), by default the middles.

    `solution` has one right-hand side and is on one process, as `read` gives it.
    """
    domain = solution.problem.domain
    take, label = PARTS[part]
    if solution.values.dtype.kind != "c" and part == "imaginary":
        raise InputError("this solution is real; it has no imaginary part to draw")
    if solution.values.dtype.kind != "c" and part == "real":
        label = "u"
    names = REFERENCE if domain.mapped else PHYSICAL
    panels = _panels(solution, cuts, names)
    surfaces = domain.mapped and domain.dimension == 3
    samples = [_sample(solution, cut, 200 if surfaces else 1200) for cut in panels]
    colours = _colours([take(values) for _, values in samples])

    columns = min(len(panels), 3)
    rows = ceil(len(panels) / columns)
    figure = _figure((7.5, 6) if len(panels) == 1 else (4.5 * columns + 1, 4.5 * rows))
    for number, (cut, (points, values)) in enumerate(zip(panels, samples, strict=True)):
        axes = figure.add_subplot(rows, columns, number + 1, projection="3d" if surfaces else None)
        if surfaces:
            _draw_surface(axes, points, colours.to_rgba(take(values)), _extent(samples))
        else:
            shown = [axis for axis in range(domain.dimension) if not cut or axis != cut[0]]
            _draw_flat(axes, points[shown], take(values), colours, domain.mapped)
            axes.set(xlabel=PHYSICAL[shown[0]], ylabel=PHYSICAL[shown[1]])
        if cut:
            axes.set_title(f"{names[cut[0]]} = {cut[1]:g}")
    figure.colorbar(colours, ax=figure.axes, label=label, shrink=0.7 if surfaces else 1.0)
    when = "" if solution.time is None else f", t = {solution.time:g}"
    heading = figure.axes[0].set_title if domain.dimension == 2 else figure.suptitle
    heading(f"{title}{when}", parse_math=False)
    return figure


def _panels(
    solution: Solution, cuts: Sequence[tuple[str, float]], names: Sequence[str]
) -> Sequence[Cut | None]:
    bounds = solution.problem.domain.bounds
    if len(bounds) == 2:
        if cuts:
            raise InputError("a slice needs a 3D solution, and this one is 2D; leave it out")
        return [None]
    for name, position in cuts:
        if name not in names:
            raise InputError(f"cannot slice across '{name}'; the axes here are {', '.join(names)}")
        low, high = bounds[names.index(name)]
        if not low <= position <= high:
            raise InputError(
                f"the slice {name} = {position:g} misses the domain; keep it within "
                f"[{low:g}, {high:g}]"
            )
    middles = [(axis, (low + high) / 2) for axis, (low, high) in enumerate(bounds)]
    return [(names.index(name), position) for name, position in cuts] or middles


def _sample(solution: Solution, cut: Cut | None, most: int) -> tuple[Array, Array]:
    """Physical points (dimension, m, n) and values (m, n), evenly spaced over one panel."""
    nodal = solution.nodal
    lines = [
        np.linspace(axis.low, axis.high, np.clip(3 * axis.size, most // 4, most))
        for axis in nodal.grid.axes
    ]
    if cut:
        lines[cut[0]] = np.array([cut[1]])
    points, values = [], []
    for first in np.array_split(lines[0], min(len(lines[0]), len(list(blocks(nodal.grid))))):
        physical = solution.problem.domain.points(np.ix_(first, *lines[1:])).physical
        values.append(nodal.on([first, *lines[1:]], nodal.held)[0])
        points.append(np.stack([np.broadcast_to(axis, values[-1].shape) for axis in physical]))
    return np.concatenate(points, axis=1).squeeze(), np.concatenate(values).squeeze()


def _colours(panels: Sequence[Array]) -> Any:
    """One scale for all panels: centred on zero if the field takes both signs."""
    cm, colors = _matplotlib("cm"), _matplotlib("colors")
    values = np.ma.masked_invalid(np.concatenate([panel.ravel() for panel in panels]))
    low, high = (values.min(), values.max()) if values.count() else (0.0, 0.0)
    largest = max(-low, high)
    # A slight undershoot does not make a field signed.
    if min(-low, high) > 1e-2 * largest:
        return cm.ScalarMappable(colors.Normalize(-largest, largest), "RdBu_r")
    if high - low <= 1e-12 * largest:  # a constant: do not paint its rounding errors
        low, high = low - (0.1 * largest or 1), high + (0.1 * largest or 1)
    return cm.ScalarMappable(colors.Normalize(low, high), "viridis")


def _draw_flat(axes: Any, points: Array, values: Array, colours: Any, mapped: bool) -> None:
    style = {"norm": colours.norm, "cmap": colours.cmap}
    low, high = points.min(axis=(1, 2)), points.max(axis=(1, 2))
    if mapped:
        centres = (values[1:, 1:] + values[:-1, :-1]) / 2
        axes.pcolormesh(*points, centres, rasterized=True, **style)
    else:
        axes.imshow(values.T, origin="lower", extent=(low[0], high[0], low[1], high[1]), **style)
    sides = high - low
    axes.set_aspect("equal" if sides.max() <= 12 * sides.min() else "auto")


def _extent(samples: Sequence[tuple[Array, Array]]) -> Array:
    points = np.concatenate([points.reshape(3, -1) for points, _ in samples], axis=1)
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


def _draw_surface(axes: Any, points: Array, colours: Array, extent: Array) -> None:
    axes.plot_surface(
        *points,
        facecolors=colours,
        rstride=1,
        cstride=1,
        shade=False,
        linewidth=0,
        antialiased=False,
        rasterized=True,
    )
    # A flat cut still gets a box with some depth.
    sides = np.maximum(np.ptp(extent, axis=1), 0.2 * np.ptp(extent, axis=1).max())
    for name, middle, side in zip(PHYSICAL, extent.mean(axis=1), sides, strict=True):
        axes.set(**{f"{name}label": name, f"{name}lim": (middle - side / 2, middle + side / 2)})
    axes.locator_params(nbins=4)
    axes.view_init(elev=40)
    axes.set_facecolor("none")  # or it hides the neighbouring panel's label
    axes.set_box_aspect(sides, zoom=0.85)


def is_report(path: FilePath) -> bool:
    """Whether the file starts like JSON. If it cannot be read, `read` says why."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def history(path: FilePath) -> "Figure":
    """The residual against the iteration, from the report of a solve."""
    try:
        with open(path, "rb") as file:
            residuals = np.array(json.loads(file.read(MAX_REPORT_BYTES))["history"], dtype=float)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        residuals = np.empty(())
    if residuals.ndim != 1:
        raise InputError(f"'{path}' has no convergence history; `solve --report` writes one")
    if not (residuals > 0).any():
        raise InputError(f"'{path}' has no history to draw: its solve needed no iteration")
    figure = _figure((6.5, 4.5))
    axes = figure.add_subplot(xlabel="iteration", ylabel="relative residual")
    axes.semilogy(residuals, marker="o" if len(residuals) <= 60 else "", nonpositive="mask")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.set_title(Path(path).stem, parse_math=False)
    return figure


def save(figure: "Figure", path: FilePath) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"cannot draw '{path}'; end its name in .{', .'.join(FORMATS)}")
    with AtomicFile(path) as file:
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, dpi=150, bbox_inches="tight")
        file.write(picture.getbuffer())
        file.commit()


def _figure(size: tuple[float, float]) -> Any:
    # Without pyplot no window opens, and no display is needed.
    return _matplotlib("figure").Figure(figsize=size, layout="compressed")


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise InputError("drawing needs matplotlib: `pip install 'slabmpi[plot]'`") from None
