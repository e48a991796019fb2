"""Pictures of a problem's coefficients, sources and parameters, with the cells over them."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.errors import InputError
from slabmpi.problem import Field, Problem, parts_of
from slabmpi.problem.holes import Holes
from slabmpi.problem.named import PER_SOURCE, Entry, arrays_in, named
from slabmpi.problem.points import PHYSICAL
from slabmpi.solution import panels as drawing
from slabmpi.solution.figures import matplotlib
from slabmpi.solution.panels import Panel, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Rows of pixels that are evaluated at a time. Of a file, only the rows under them are in memory.
STRIP = 50
MOST_EDGES = 200  # along an axis; more would hide the field
DATA = (*PER_SOURCE, "time.initial")  # these decay to nothing, which a log scale would dwell on
NOT_FINITE = "magenta"
CAPTION_LINE_INCHES = 0.15


def picture(
    problem: Problem, name: str, view: View, source: int | None = None, time: float | None = None
) -> "Figure":
    """The entry with this name. Of a list of right-hand sides, `source` is drawn, by default 0."""
    entry = named(problem, name)
    fields = _chosen(entry, source)
    _check_time(problem, entry.key, fields, time)
    grid = Grid.of(problem)
    panels = drawing.panels_of(problem.domain, grid, view.cuts)
    shown = None if entry.key == "domain.exclude" else grid.holes
    holes = [_holes(shown, panel) for panel in panels]
    quantities, faults, caption = [], [], []
    for field in fields:
        samples = [_sample(field, panel, time or 0.0) for panel in panels]
        bad = [~np.isfinite(values) & ~hole for values, hole in zip(samples, holes, strict=True)]
        samples = [np.where(a | b, np.nan, one) for one, a, b in zip(samples, holes, bad)]
        for label, values in _parts(field, samples, view.part, alone=len(fields) == 1):
            quantities.append((label, values))
            faults.append(bad)
            caption.append(_range(label, values, bad))
    scale = "linear" if entry.key.startswith(DATA) else "auto"
    figure: Figure
    figure, drawn = drawing.draw(panels, quantities, view, scale)
    # One point of a list says little, so all are shown unless one is asked for.
    points = _point_sources(problem, entry.fields if source is None else fields)
    for index, (axes, panel, quantity) in enumerate(drawn):
        _draw_faults(axes, panel, faults[quantity][index % len(panels)])
        _draw_cells(axes, panel, problem, grid)
        if points.size:
            axes.plot(*panel.drawn(points), "*", color="red", mec="white", ms=11, clip_on=False)
    arrays = {array.key: array for field in fields for array in arrays_in(field)}
    caption += [_orientation(problem, array) for array in arrays.values()]
    caption.append(_legend(problem, grid, points.shape[1]))
    when = f", t = {time or 0:g}" if any(field.uses_time for field in fields) else ""
    drawing.entitle(figure, f"{problem.name}: {entry.key}{when}")
    figure.supxlabel("\n".join(caption), fontsize="small", parse_math=False)
    figure.set_figheight(figure.get_figheight() + CAPTION_LINE_INCHES * len(caption))
    return figure


def _chosen(entry: Entry, source: int | None) -> Sequence[Field]:
    key, fields = entry
    if key in PER_SOURCE:
        if not 0 <= (source or 0) < len(fields):
            choices = f"choose from 0 to {len(fields) - 1}" if len(fields) > 1 else "it has only 0"
            raise InputError(f"{key} has no source {source}; {choices}")
        return [fields[source or 0]]
    if source is not None:
        raise InputError(f"{key} is not a list of right-hand sides; ask for no source")
    # Of a vector or a tensor, zeros and the mirror images of other entries are not worth a panel.
    definitions = {field.key: field.definition for field in fields}
    repeats = {
        f"{key}[{i}][{j}]"
        for i, j in ((1, 0), (2, 0), (2, 1))
        if definitions.get(f"{key}[{i}][{j}]") == definitions.get(f"{key}[{j}][{i}]")
    }
    return [one for one in fields if one.constant != 0 and one.key not in repeats] or fields[:1]


def _check_time(problem: Problem, key: str, fields: Sequence[Field], time: float | None) -> None:
    if time is None:
        return
    if not (problem.time and any(field.uses_time for field in fields)) or key == "time.initial":
        raise InputError(f"{key} does not change with time; ask for no time")
    if not 0 <= time <= problem.time.end:
        raise InputError(f"the problem has no time {time:g}; choose from 0 to {problem.time.end:g}")


def _sample(field: Field, panel: Panel, time: float) -> Array:
    """At the pixels' centres, so never on the boundary, where a field may be singular."""
    return _on_lines(field, panel, panel.centres, time).reshape(panel.shape)


def _on_lines(field: Field, panel: Panel, lines: Sequence[Array], time: float = 0.0) -> Array:
    first, *others = lines
    strips = []
    for strip in np.array_split(first, ceil(len(first) / STRIP)):
        points = panel.domain.points(np.ix_(strip, *others), time)
        strips.append(np.broadcast_to(field.unchecked(points), points.shape))
    return np.concatenate(strips)


def _holes(holes: Holes | None, panel: Panel) -> Array:
    if holes is None:
        return np.zeros(panel.shape, bool)
    return ~holes.touch(np.ix_(*panel.centres), False).reshape(panel.shape)


def _parts(
    field: Field, samples: list[Array], part: str | None, alone: bool
) -> list[tuple[str, list[Array]]]:
    """By default, both parts of a complex field."""
    name = field.key.partition(".")[2]
    if not any(values.imag.any() for values in samples):
        # One real entry of a complex tensor is no mistake.
        samples = [
            values.real if alone or part != "imaginary" else values + 0j for values in samples
        ]
    parts = [part] if part else ["real", "imaginary"][: 1 + any(map(np.iscomplexobj, samples))]
    return [drawing.take_part(name, samples, one) for one in parts]


def _range(label: str, samples: Sequence[Array], faults: Sequence[Array]) -> str:
    values = np.concatenate([one[~np.isnan(one)] for one in samples])
    text = f"{label} has no value here"
    if values.size:
        low, high = f"{values.min() + 0:.4g}", f"{values.max() + 0:.4g}"
        text = f"{label} is {low} here" if low == high else f"{label} is {low} to {high} here"
    return f"{text}; in {NOT_FINITE} it is NOT FINITE" if any(map(np.any, faults)) else text


def _orientation(problem: Problem, array: Field) -> str:
    """Which axis of an array was taken for which of the domain."""
    entry = array.definition
    names = dict(zip(PHYSICAL, drawing.axis_names(problem.domain)))
    axes = [
        f"axis {number} ({count}) along {'-' * (axis in entry.get('flip', ()))}{names[axis]}"
        for number, (axis, count) in enumerate(zip(entry.get("axes", PHYSICAL), entry["shape"]))
    ]
    return f"{Path(entry['file']).name if 'file' in entry else array.key}: {', '.join(axes)}"


def _legend(problem: Problem, grid: Grid, point_sources: int) -> str:
    notes = [" \N{MULTIPLICATION SIGN} ".join(map(str, grid.cells)) + " cells"]
    names = drawing.axis_names(problem.domain)
    if fine := [name for name, cells in zip(names, grid.cells) if cells > MOST_EDGES]:
        notes[0] += f", too many to draw along {', '.join(fine)}"
    if any(condition.thickness for condition in problem.boundary.values()):
        notes.append("dashes: where absorbing layers begin")
    if point_sources:
        projected = grid.dimension == 3 and not problem.domain.mapped
        notes.append(
            f"stars: point sources, which are not in the colours{' (projected)' * projected}"
        )
    return "; ".join(notes)


def _point_sources(problem: Problem, fields: Sequence[Field]) -> Array:
    """Their physical coordinates, (dimension, count)."""
    reference = [point.reference for field in fields for point in parts_of(field)[1]]
    if not reference:
        return np.empty((problem.dimension, 0))
    return np.array(problem.domain.points(list(np.transpose(reference))).physical)


def _draw_faults(axes: Any, panel: Panel, faults: Array) -> None:
    if not faults.any():
        return
    if panel.curved:
        centres = panel.placed(*(panel.centres[axis] for axis in panel.along))
        axes.plot(*centres[:, faults], ".", color=NOT_FINITE, ms=2, zorder=3, rasterized=True)
    else:
        palette = matplotlib("colors").ListedColormap([NOT_FINITE])
        drawing.paint(axes, panel, np.where(faults, 1.0, np.nan), cmap=palette)


def _draw_cells(axes: Any, panel: Panel, problem: Problem, grid: Grid) -> None:
    """Their edges, and the inner faces of the absorbing layers."""
    for axis in panel.along:
        edges = grid.edges()[axis]
        if len(edges) - 1 <= MOST_EDGES:
            # Light beside dark shows on any colour. The more lines, the fainter.
            alpha = np.interp(len(edges), [10, MOST_EDGES], [0.6, 0.25])
            _draw_lines(axes, panel, axis, edges, color="white", linewidth=0.7, alpha=alpha)
            _draw_lines(axes, panel, axis, edges, color="black", linewidth=0.3, alpha=alpha)
        for side, inward in ((0, 1), (1, -1)):
            if (condition := problem.boundary.get((axis, side))) and condition.thickness:
                start = np.array([edges[-side] + inward * condition.thickness])
                _draw_lines(axes, panel, axis, start, color="red", linewidth=0.9, linestyle="--")


def _draw_lines(axes: Any, panel: Panel, axis: int, positions: Array, **style: Any) -> None:
    """The lines on which this reference coordinate has these values."""
    first, second = (panel.borders[along] for along in panel.along)
    if not panel.domain.mapped:
        first, second = first[[0, -1]], second[[0, -1]]
    if axis == panel.along[0]:
        lines = panel.placed(positions, second)
    else:
        lines = panel.placed(first, positions).swapaxes(1, 2)
    broken = np.pad(lines, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    axes.plot(*broken.reshape(len(lines), -1), zorder=3, **style)
