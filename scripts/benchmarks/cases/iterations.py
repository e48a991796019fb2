"""Iteration counts and whole runs, with the coarse space and without."""

from collections.abc import Iterator
from math import inf

import numpy as np

from benchmarks import problems
from benchmarks.bench import Bench, Result, Task, agreement
from benchmarks.tables import Table, figure, verdict

NOISE = 1.1  # a run this much longer still counts as no slower
WAVEGUIDE_PROBES = [-19.8165763, -28.1349764, -33.7948684]  # orders 22 and 26 agree on these


def all_problems(bench: Bench) -> Table:
    """Iterations and time by default, and with coarse = "none"."""
    columns = ["Problem", "Slabs", "Iterations", "At most", "Verdict", "Time"]
    columns += ["Iterations without", "Time without", "No slower"]
    table = Table('Iterations by default, and without the coarse space (coarse = "none")', columns)
    for task, most in _tasks(bench):
        # One failure must not cost the rows of all the others.
        ours = bench.peer("ours", task, repeats=bench.repeats)
        plain = bench.peer("ours", problems.changed(task, solver={"coarse": "none"}))
        solved, report = "failure" not in ours, ours.get("report", {})
        agreement(ours, plain, 1e-2 if task["example"] == "torus" else 1e-4)
        no_slower = solved and ours["seconds"] <= NOISE * plain.get("seconds", inf)
        table.add(
            task["name"],
            f"{report['slabs']:g}" if report else "",
            _iterations(ours),
            most,
            verdict(solved and report["iterations"] <= most),
            _time(ours),
            _iterations(plain),
            _time(plain),
            verdict(no_slower) if "seconds" in plain else "",
        )
        if solved and task.get("order") == 18:
            error = np.abs(np.divide(report["probes"], WAVEGUIDE_PROBES) - 1).max()
            table.notes.append(
                f"{task['name']}: the probes are off by {error:.1e} of their values; "
                f"six digits: {verdict(error <= 1e-6)}"
            )
    table.notes.append(f"No slower: at most {NOISE:g} times the time without")
    return table


def _tasks(bench: Bench) -> Iterator[tuple[Task, int]]:
    """Each with the most iterations that it should take."""
    if bench.small:
        yield problems.waveguide(0.25, 4), 12
        yield problems.poisson(16, 4), 15
    else:
        yield from ((problems.waveguide(1, slabs), 12) for slabs in (8, 16, 32))
        yield problems.waveguide(1, 8, order=18), 12
        yield from ((problems.waveguide(scale, 8 * scale), 15) for scale in (2, 4))
        yield from ((problems.poisson(64, slabs), 15) for slabs in (4, 8, 16, 32))
        yield problems.poisson(64, 16, wavelengths=6), 20
    *cells, order = bench.torus or bench.size([32, 8, 8, 8], [8, 2, 2, 5])
    yield problems.torus(cells, order), 20


def _iterations(result: Result) -> str:
    if "report" not in result:
        return result["failure"]
    return f"{result['report']['iterations']:g}{', failed' * ('failure' in result)}"


def _time(result: Result) -> str:
    return figure(result["seconds"], "s") if "seconds" in result else ""
