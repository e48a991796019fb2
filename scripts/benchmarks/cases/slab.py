"""The slab solver on one core."""

from benchmarks.bench import Bench, Result, Task, agreement
from benchmarks.cases import settings
from benchmarks.tables import Comparison, Table

COLUMNS = 202  # what sampling at rank 64 takes in the paper
# Of a textbook nested-dissection Cholesky factorization of the 15×127×127 slab.
NOMINAL_FLOPS = 119e9


def _tasks(bench: Bench) -> list[Task]:
    return [
        {
            "name": "×".join(str(count - 1) for count in cells),
            "cells": cells,
            "columns": COLUMNS,
            "dgemm": bench.size(2048, 128),
        }
        for cells in bench.size(([16, 64, 64], [16, 128, 128]), ([6, 16, 16],))
    ]


def _ours(bench: Bench, task: Task) -> Result:
    return bench.measure("slab", task, 1, bench.repeats)


def against_mumps(bench: Bench) -> Table:
    """Factorization and 606 right-hand sides of a slab, against MUMPS LU."""
    table = Comparison(f"Factorization and {3 * COLUMNS} right-hand sides against MUMPS LU")
    for task in _tasks(bench):
        name, ours = task["name"], _ours(bench, task)
        mumps = bench.peer("slab", task | {"options": settings.mumps_on_slab(COLUMNS)}, 1)
        table.faster(name, ours, mumps, ("≥", 1.5))
        table.notes.append(f"On {name} {agreement(ours, mumps, 1e-10)}")
        table.profile(f"slabmpi on {name}", ours)
        table.profile(f"MUMPS on {name}", mumps)
    return table


def flop_rate(bench: Bench) -> Table:
    """The flop rate of the same work, against dgemm."""
    task = _tasks(bench)[-1]
    ours = _ours(bench, task)
    flops, seconds, dgemm = ours["flops"], ours["phases"], ours["dgemm"]
    table = Comparison(f"Flop rate on the {task['name']} slab against dgemm")

    def add(label: str, count: float, time: float, target: tuple[str, float] | None = None) -> None:
        label = f"{label}, {count / 1e9:.3g} GFlop"
        table.ratio(label, count / time, dgemm, "GFlop/s", count / time / dgemm, target)

    add("Factorization and sampling", sum(flops.values()), ours["seconds"], ("≥", 0.5))
    add("Factorization", flops["factor"], seconds["factor"])
    add("Sampling", flops["sample"], seconds["sample"])
    if not bench.small:
        add("Factorization, counted as a plain Cholesky's", NOMINAL_FLOPS, seconds["factor"])
    table.notes.append("The factorization's time includes the symbolic set-up and a trial solve")
    table.profile("slabmpi", ours)
    return table
