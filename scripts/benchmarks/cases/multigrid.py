"""slabmpi with its default settings against algebraic multigrid, on two cores."""

from benchmarks import problems
from benchmarks.bench import Bench, Result, Task, agreement
from benchmarks.cases import settings
from benchmarks.launch import Failure
from benchmarks.tables import Comparison, Table, verdict

SMOOTH_ERROR = 1e-8


def smooth_task() -> Task:
    """The cheapest grid found that reaches SMOOTH_ERROR."""
    return problems.smooth([2, 2, 2], method="hps", order=10)


def diffusion(bench: Bench) -> Table:
    """Smooth 3D diffusion by HPS to 1e-8, against BoomerAMG on finite differences at 128³."""
    task, cells = smooth_task(), bench.size(128, 16)
    ours = bench.ours(task)
    error = ours["report"]["error"]["max"]
    amg = _multigrid(bench, task, cells)
    if not error < 100 * SMOOTH_ERROR:
        raise Failure(f"slabmpi is off by {error:.1e}")
    table = Comparison(f"Smooth 3D diffusion: HPS against CG with BoomerAMG at {cells}³")
    table.faster(task["name"], ours, amg, ("≥", 3))
    table.leaner(task["name"], ours, amg, None)
    theirs = f"{amg['error']:.1e}" if "error" in amg else ""
    met = verdict(error <= SMOOTH_ERROR)
    table.add("Largest error", f"{error:.1e}", theirs, "", f"≤ {SMOOTH_ERROR:g}", met)
    order = task["sections"]["discretization"]["order"]
    table.notes.append(f"With HPS of order {order}, {agreement(ours, amg, 2 / cells**2)}")
    table.profile("slabmpi", ours)
    table.profile(f"BoomerAMG, {amg.get('iterations')} iterations", amg)
    return table


def low_order(bench: Bench) -> Table:
    """The same problem by finite differences on both sides."""
    table, cells = Comparison("Low-order diffusion against CG with BoomerAMG"), bench.size(96, 16)
    task = problems.smooth([cells] * 3, method="fd")
    for turn in bench.rounds():
        ours, amg = turn.ours(task), _multigrid(turn, task, cells)
    table.faster(task["name"], ours, amg, None)
    table.leaner(task["name"], ours, amg, None)
    table.notes.append(f"On one grid, {agreement(ours, amg, 1e-5)}")
    table.profile("slabmpi", ours)
    return table


def _multigrid(bench: Bench, task: Task, cells: int) -> Result:
    given = {"name": task["name"], "samples": task["samples"], "cells": cells}
    return bench.peer("seven_point", given | {"options": settings.BOOMERAMG})
