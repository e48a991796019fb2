"""The commands that need no MPI: `examples`, `plan`, `probe` and `plot`."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np

from slabmpi.cli.paths import refuse_overwriting
from slabmpi.errors import InputError
from slabmpi.io.atomic import AtomicFile
from slabmpi.problem import example_names, example_summary, example_text, load
from slabmpi.solution import read


def examples(options: Namespace) -> None:
    if options.name is not None:
        print(example_text(options.name), end="")
        return
    width = max(map(len, example_names()))
    for name in example_names():
        print(f"{name:<{width}}  {example_summary(name)}")


def plan(options: Namespace) -> None:
    problem = load(options.problem, options.set)
    if options.report is not None:
        refuse_overwriting({"--report": options.report}, options.problem, problem)
        AtomicFile(options.report).discard()

    from slabmpi import planning
    from slabmpi.io.report import write_report

    result = planning.plan(problem, options.ranks, volume=False)
    if options.report is not None:
        write_report(result.as_dict(), options.report)
    print(result)


def probe(options: Namespace) -> None:
    solution = read(options.file, time=options.time, source=options.source)
    points = [_point(text.strip(), solution.problem.dimension) for text in options.points]
    for values in np.atleast_2d(solution(points)).T:
        print(*(repr(value).strip("()") for value in values.tolist()))


def _point(text: str, dimension: int) -> list[float]:
    point = [_number(part) for part in text.strip("()[]").split(",")]
    if len(point) != dimension or not all(map(math.isfinite, point)):
        form = ",".join("XYZ"[:dimension])
        raise InputError(
            f"'{text}' is not a point of this {dimension}D solution; write {form}, "
            "with decimal points and without blanks"
        )
    return point


def _number(text: str) -> float:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def plot(options: Namespace) -> None:
    from slabmpi.solution import plots

    file = Path(options.file)
    if plots.is_report(file):
        for name in ("time", "source", "part", "slice"):
            if getattr(options, name) not in (None, []):
                raise InputError(f"--{name} is for solution files, but '{file}' is a report")
        figure, default = plots.history(file), f"{file.stem}-history.png"
    else:
        solution = read(file, time=options.time, source=options.source or 0)
        cuts = [_cut(text) for text in options.slice]
        title = file.stem if options.source is None else f"{file.stem}, source {options.source}"
        figure = plots.field(solution, options.part or "real", cuts, title)
        default = f"{file.stem}.png"
    output = file.parent / default if options.output is None else options.output
    refuse_overwriting({"--output": output}, options.file)
    plots.save(figure, output)
    print(f"wrote {output}")


def _cut(text: str) -> tuple[str, float]:
    axis, _, position = text.partition("=")
    if not math.isfinite(_number(position)):
        raise InputError(f"--slice {text}: expected an axis and a number, such as z=0.5")
    return axis.strip().lower(), _number(position)


COMMANDS = {"examples": examples, "plan": plan, "probe": probe, "plot": plot}
