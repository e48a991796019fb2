"""The command `plot`: a picture of a solution, of a problem's field or of a report."""

import math
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from slabmpi.cli.arguments import names_problem
from slabmpi.cli.paths import refuse_overwriting
from slabmpi.cli.points import number
from slabmpi.errors import InputError
from slabmpi.planning.first_grid import with_first_grid
from slabmpi.problem import load
from slabmpi.problem.named import field_names
from slabmpi.solution import field_plots, figures, plots, read
from slabmpi.solution.panels import View

_HDF5 = b"\x89HDF"


def plot(options: Namespace) -> None:
    file, problem = Path(os.path.expanduser(options.file)), None
    view = View(options.part, list(map(_cut, options.slice)), options.scale, options.depth_down)
    start = _start(file)
    if start.startswith(b"{"):
        unfit = ("field", "set", "time", "source", "part", "slice", "scale", "depth_down")
        _refuse(options, unfit, "a report")
        figure, default = plots.history(file), f"{file.stem}-history.png"
    elif start.startswith(_HDF5) or (options.field is None and not names_problem(options.file)):
        solution = read(file, time=options.time, source=options.source or 0)
        _refuse(options, ("field", "set"), "a solution file, not a problem")
        title = file.stem if options.source is None else f"{file.stem}, source {options.source}"
        figure, default = plots.picture(solution, view, title), f"{file.stem}.png"
    else:
        problem = load(options.file, options.set)
        if options.field is None:
            raise InputError(
                f"'{options.file}' is a problem, so say what to draw with --field: one of "
                f"{', '.join(field_names(problem))}. For its solution, plot the file that "
                "`solve --output` writes"
            )
        problem = with_first_grid(problem)
        figure = field_plots.picture(problem, options.field, view, options.source, options.time)
        default = "-".join([file.stem, *re.findall(r"\w+", options.field)]) + ".png"
    output = file.parent / default if options.output is None else options.output
    refuse_overwriting({"--output": output}, options.file, problem)
    figures.save(figure, output)
    print(f"wrote {output}")


def _start(path: Path) -> bytes:
    """The first bytes that are not blank. If there is no such file, its reader will say why."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n")


def _refuse(options: Namespace, names: Sequence[str], kind: str) -> None:
    for name in names:
        given = getattr(options, name)
        if given is not False and given not in (None, []):
            option = f"--{name.replace('_', '-')}"
            raise InputError(f"{option} does not apply to '{options.file}', which is {kind}")


def _cut(text: str) -> tuple[str, float]:
    axis, _, position = text.partition("=")
    if not math.isfinite(number(position)):
        raise InputError(f"--slice {text}: expected an axis and a number, such as z=0.5")
    return axis.strip().lower(), number(position)
