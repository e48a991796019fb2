"""The panels of a picture: the domain in 2D, or cuts through it in 3D, in their true shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.errors import InputError
from slabmpi.problem import Domain
from slabmpi.problem.points import PHYSICAL, REFERENCE
from slabmpi.solution.colours import colour_scale, paintable
from slabmpi.solution.figures import new_figure

PARTS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "real": (np.real, "Re {}"),
    "imaginary": (np.imag, "Im {}"),
    "modulus": (np.abs, "|{}|"),
}
# The fewest and the most pixels along an axis: of a lone panel without a map, of any other flat
# one, and of a surface, where each is a polygon that is slow to draw.
FINE_PIXELS, PIXELS, SURFACE_PIXELS = (1200, 1200), (600, 1200), (100, 200)
LONGEST = 12  # a panel with a greater ratio of its sides is stretched


@dataclass(frozen=True)
class View:
    """How to draw. `cuts` are (axis name, position); by default there is one at each middle."""

    part: str | None = None
    cuts: Sequence[tuple[str, float]] = ()
    scale: str | None = None
    depth_down: bool = False


@dataclass(frozen=True)
class Panel:
    """Pixels between `borders`: reference coordinates along each axis, and one along `across`."""

    domain: Domain
    borders: tuple[Array, ...]
    across: int | None

    @property
    def along(self) -> list[int]:
        """The two reference axes that it spans."""
        return [axis for axis in range(self.domain.dimension) if axis != self.across]

    @property
    def curved(self) -> bool:
        """Whether it is a surface in space."""
        return self.domain.mapped and self.across is not None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.borders[axis]) - 1 for axis in self.along)

    @property
    def centres(self) -> list[Array]:
        """Of the pixels, as a line along each axis."""
        return [(line[1:] + line[:-1]) / 2 if len(line) > 1 else line for line in self.borders]

    def placed(self, first: Array, second: Array) -> Array:
        """The drawn coordinates (2 or 3, m, n) of the product of lines along its two axes."""
        lines = list(self.borders)
        lines[self.along[0]], lines[self.along[1]] = first, second
        physical = np.stack(np.broadcast_arrays(*self.domain.points(np.ix_(*lines)).physical))
        return self.drawn(physical).reshape(-1, len(first), len(second))

    def drawn(self, physical: Array) -> Array:
        """Those of the physical coordinates (dimension, ...) that its axes show."""
        return physical if self.curved else physical[self.along]


def panels_of(domain: Domain, grid: Grid, cuts: Sequence[tuple[str, float]]) -> list[Panel]:
    if domain.mapped:
        pixels = PIXELS if domain.dimension == 2 else SURFACE_PIXELS
    else:
        pixels = FINE_PIXELS if domain.dimension == 2 or len(cuts) == 1 else PIXELS
    borders = []
    for axis in grid.axes:
        count = int(np.clip(3 * axis.size, *pixels))
        # As many in each cell, so that a hole or a jump along the cells' edges is sharp.
        count -= count % axis.cells if count > axis.cells else 0
        borders.append(np.linspace(axis.low, axis.high, count + 1))
    if domain.dimension == 2:
        if cuts:
            raise InputError("a slice needs a 3D domain, and this one is 2D; leave it out")
        return [Panel(domain, tuple(borders), None)]
    return [
        Panel(domain, (*borders[:axis], np.array([position]), *borders[axis + 1 :]), axis)
        for axis, position in _cuts(domain, cuts)
    ]


def axis_names(domain: Domain) -> Sequence[str]:
    return (REFERENCE if domain.mapped else PHYSICAL)[: domain.dimension]


def _cuts(domain: Domain, cuts: Sequence[tuple[str, float]]) -> list[tuple[int, float]]:
    names = axis_names(domain)
    for name, position in cuts:
        if name not in names:
            raise InputError(f"cannot slice across '{name}'; the axes here are {', '.join(names)}")
        low, high = domain.bounds[names.index(name)]
        if not low <= position <= high:
            raise InputError(
                f"the slice {name} = {position:g} misses the domain; keep it within "
                f"[{low:g}, {high:g}]"
            )
    middles = [(axis, (low + high) / 2) for axis, (low, high) in enumerate(domain.bounds)]
    return [(names.index(name), position) for name, position in cuts] or middles


def take_part(name: str, values: Sequence[Array], part: str) -> tuple[str, list[Array]]:
    """The label and the values of one part of a quantity, which has an array for each panel."""
    take, label = PARTS[part]
    if not any(map(np.iscomplexobj, values)):
        if part == "imaginary":
            raise InputError(f"{name} is real; it has no imaginary part to draw")
        label = "{}" if part == "real" else label
    # The imaginary part of a hole may be 0.
    return label.format(name), [np.where(np.isnan(one), np.nan, take(one)) for one in values]


def draw(
    panels: Sequence[Panel], quantities: Sequence[tuple[str, list[Array]]], view: View, scale: str
) -> tuple[Any, list[tuple[Any, Panel, int]]]:
    """A figure with each quantity (label, values for each panel) on a colour scale of its own.

    Also gives all its axes, each with its panel and the number of its quantity.
    """
    scales = [colour_scale(values, view.scale or scale) for _, values in quantities]
    corners = [_corners(panel) for panel in panels]
    everywhere = np.concatenate([points.reshape(len(points), -1) for points in corners], axis=1)
    curved, count = panels[0].curved, len(panels) * len(quantities)
    columns = min(len(panels), 3) if len(panels) > 1 else 1 + (count > 1) + (count > 4)
    each = ceil(len(panels) / columns) * columns if len(panels) > 1 else 1
    rows = ceil(each * len(quantities) / columns)
    width = 7 if count == 1 else 4.5  # of a panel with its labels, in inches
    height = 1 + (width - 1) * min(1, max(_proportion(points) or 0.8 for points in corners))
    figure = new_figure((width * columns + 1, height * rows))
    drawn = []
    for number, ((label, values), colours) in enumerate(zip(quantities, scales, strict=True)):
        for index, panel in enumerate(panels):
            place = number * each + index + 1
            axes = figure.add_subplot(rows, columns, place, projection="3d" if curved else None)
            shown = paintable(values[index], colours)
            if curved:
                _draw_surface(axes, corners[index], colours.to_rgba(shown), everywhere)
            else:
                _draw_flat(axes, panel, corners[index], shown, colours)
            if view.depth_down and (curved or panel.domain.dimension - 1 in panel.along):
                (axes.invert_zaxis if curved else axes.invert_yaxis)()
            if panel.across is not None:
                name = axis_names(panel.domain)[panel.across]
                axes.set_title(f"{name} = {panel.borders[panel.across][0]:g}")
            drawn.append((axes, panel, number))
        own = [axes for axes, _, _ in drawn[-len(panels) :]]
        figure.colorbar(colours, ax=own, label=label, shrink=0.7 if curved else 1.0)
    return figure, drawn


def entitle(figure: Any, title: str) -> None:
    first = figure.axes[0]
    alone = len(figure.axes) == 2 and not first.get_title()
    (first.set_title if alone else figure.suptitle)(title, parse_math=False)


def paint(
    axes: Any, panel: Panel, values: Array, corners: Array | None = None, **style: Any
) -> Any:
    """Colour the pixels of a panel that is not curved."""
    corners = _corners(panel) if corners is None else corners
    if panel.domain.mapped:
        return axes.pcolormesh(*corners, values, rasterized=True, **style)
    extent = corners[:, [0, -1], [0, -1]].ravel()
    return axes.imshow(values.T, origin="lower", extent=extent, aspect=axes.get_aspect(), **style)


def _corners(panel: Panel) -> Array:
    """Of the pixels; without a map, of the whole panel."""
    lines = [panel.borders[axis] for axis in panel.along]
    return panel.placed(*(line if panel.domain.mapped else line[[0, -1]] for line in lines))


def _proportion(corners: Array) -> float | None:
    """The height of a panel over its width; None if it is not drawn to scale."""
    sides = np.ptp(corners, axis=(1, 2))
    to_scale = len(sides) == 2 and sides.max() <= LONGEST * sides.min()
    return float(sides[1] / sides[0]) if to_scale else None


def _draw_flat(axes: Any, panel: Panel, corners: Array, values: Array, colours: Any) -> None:
    axes.set_aspect("equal" if _proportion(corners) else "auto")
    paint(axes, panel, values, corners, norm=colours.norm, cmap=colours.cmap)
    axes.set(xlabel=PHYSICAL[panel.along[0]], ylabel=PHYSICAL[panel.along[1]])
    axes.set(xlim=(corners[0].min(), corners[0].max()), ylim=(corners[1].min(), corners[1].max()))
    if np.isnan(values).any() and colours.cmap.name == "RdBu_r":
        axes.set_facecolor("0.6")  # on this scale, white is zero


def _draw_surface(axes: Any, corners: Array, colours: Array, everywhere: Array) -> None:
    axes.computed_zorder = False  # or the lines on the surface may go behind it
    axes.plot_surface(
        *corners,
        facecolors=colours,
        rstride=1,
        cstride=1,
        shade=False,
        linewidth=0,
        antialiased=False,
        rasterized=True,
    )
    low, high = everywhere.min(axis=1), everywhere.max(axis=1)
    # A flat cut still gets a box with some depth.
    sides = np.maximum(high - low, 0.2 * (high - low).max())
    for name, middle, side in zip(PHYSICAL, (low + high) / 2, sides, strict=True):
        axes.set(**{f"{name}label": name, f"{name}lim": (middle - side / 2, middle + side / 2)})
    axes.locator_params(nbins=4)
    axes.view_init(elev=40)
    axes.set_facecolor("none")  # or it hides the neighbouring panel's label
    axes.set_box_aspect(sides, zoom=0.85)
