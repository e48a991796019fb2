"""Pictures of a solution and of a report's convergence history."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.nodal import Nodal, blocks
from slabmpi.errors import InputError
from slabmpi.io.atomic import FilePath
from slabmpi.solution.figures import new_figure
from slabmpi.solution.panels import Panel, View, draw, entitle, panels_of, take_part
from slabmpi.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_REPORT_BYTES = 2**26


def picture(solution: Solution, view: View, title: str = "") -> "Figure":
    """`solution` has one right-hand side and is on one process, as `read` gives it."""
    nodal = solution.nodal
    panels = panels_of(solution.problem.domain, nodal.grid, view.cuts)
    quantity = take_part("u", [_sample(nodal, panel) for panel in panels], view.part or "real")
    figure: Figure = draw(panels, [quantity], view, "linear")[0]
    entitle(figure, title if solution.time is None else f"{title}, t = {solution.time:g}")
    return figure


def _sample(nodal: Nodal, panel: Panel) -> Array:
    """A value in each pixel. The outer ones are on the boundary, where the extremes often are."""
    first, *others = lines = panel.centres
    for line, borders in zip(lines, panel.borders, strict=True):
        line[[0, -1]] = borders[[0, -1]]
    strips = np.array_split(first, min(len(first), len(list(blocks(nodal.grid)))))
    values = [nodal.on([strip, *others], nodal.held)[0] for strip in strips]
    live = nodal.grid.holes.touch(np.ix_(*lines), False) if nodal.grid.holes else True
    return np.where(live, np.concatenate(values), np.nan).reshape(panel.shape)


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
    figure = new_figure((6.5, 4.5))
    axes = figure.add_subplot(xlabel="iteration", ylabel="relative residual")
    axes.semilogy(residuals, marker="o" if len(residuals) <= 60 else "", nonpositive="mask")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.set_title(Path(path).stem, parse_math=False)
    return figure
