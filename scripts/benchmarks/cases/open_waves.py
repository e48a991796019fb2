"""Waves in open domains: open slabs against PARDISO, against Dirichlet slabs, and on many ranks."""

import numpy as np

from benchmarks import problems
from benchmarks.bench import Bench, Result, Task, agreement
from benchmarks.tables import Comparison, Table, figure, verdict

# PARDISO's matrix samples the speed at the vertices, and ours integrates it.
SAME_PHYSICS = 0.15
RECEIVER_ERROR = 1e-2


def _pair(bench: Bench, table: Comparison, task: Task, most: int | None) -> tuple[Result, Result]:
    ours = bench.ours(task)
    given = {key: task[key] for key in ("name", "cells", "wavelengths", "shots", "receivers")}
    peer = bench.peer("salt", given | {"mkl": True, "threads": 2}, 1)
    _facts(table, task, ours, most)
    table.notes.append(f"{task['name']}: {agreement(ours, peer, SAME_PHYSICS)}")
    table.profile("PARDISO", peer)
    return ours, peer


def _facts(table: Comparison, task: Task, ours: Result, most: int | None) -> None:
    name, report = task["name"], ours["report"]
    judged = (f"≤ {most}", verdict(report["iterations"] <= most)) if most else ("", "")
    table.add(f"{name}: iterations", f"{report['iterations']:g}", "", "", *judged)
    peaks = ours["plan"]["bytes_per_rank"]["peak"], report["bytes"]["peak_max"]
    planned, measured = (figure(peak, "GiB") for peak in peaks)
    share = peaks[0] / peaks[1]
    met = verdict(abs(share - 1) <= 0.25)
    table.add(f"{name}: planned, measured peak", planned, measured, f"{share:.2f}", "±25%", met)
    table.profile(name, ours)


def salt(bench: Bench) -> Table:
    """The salt body at 64³ against PARDISO, for one source and for 32 shots."""
    table, cells = Comparison("The salt body against PARDISO"), bench.size(64, 32)
    one, many = (problems.salt(cells, bench.size(6, 1.5), shots) for shots in (0, 32))
    ours, peer = _pair(bench, table, one, 10)
    table.faster(one["name"], ours, peer, ("≥", 2))
    table.leaner(one["name"], ours, peer, ("≤", 1.3))
    ours, peer = _pair(bench, table, many, None)
    table.faster(many["name"], ours, peer, ("≥", 1))
    table.leaner(many["name"], ours, peer, None)
    return table


def salt_large(bench: Bench) -> Table:
    """The same at 96³."""
    table, task = (
        Comparison("The salt body against PARDISO"),
        problems.salt(*bench.size((96, 9), (32, 1.5))),
    )
    ours, peer = _pair(bench, table, task, 12)
    table.faster(task["name"], ours, peer, ("≥", 5))
    table.leaner(task["name"], ours, peer, ("<", 1))
    return table


def salt_huge(bench: Bench) -> Table:
    """The same at 160³, where PARDISO does not fit."""
    table, task = (
        Comparison("The salt body alone"),
        problems.salt(*bench.size((160, 15), (32, 1.5))),
    )
    ours = bench.ours(task, repeats=1)
    _facts(table, task, ours, None)
    table.add(
        "Time, memory", figure(ours["seconds"], "s"), figure(ours["bytes"], "GiB"), "", "", ""
    )
    return table


def salt_schemes(bench: Bench) -> Table:
    """The salt body by the mixed scheme and by finite differences, at the receivers."""
    columns = ["Grid", "Error at the receivers", "Time", "Memory", "Iterations", "Within 1e-2"]
    table, waves = (
        Table("The salt body, against the mixed scheme on a fine grid", columns),
        bench.size(6, 1.5),
    )
    grids = bench.size(
        [(8, 7), (8, 8), (16, 5), (16, 6), (64, 2), (96, 2), (128, 2)], [(4, 5), (24, 2)]
    )
    cells, order = bench.size((16, 7), (4, 7))
    fine = np.array(bench.ours(problems.salt(cells, waves, order=order), repeats=1)["samples"])
    for cells, order in grids:
        task = problems.salt(cells, waves, order=order)
        ours = bench.ours(task, repeats=1)
        error = np.linalg.norm(ours["samples"] - fine) / np.linalg.norm(fine)
        costs = (
            figure(ours["seconds"], "s"),
            figure(ours["bytes"], "GiB"),
            ours["report"]["iterations"],
        )
        table.add(task["name"], f"{error:.1e}", *costs, verdict(error <= RECEIVER_ERROR))
    return table


def sweeps(bench: Bench) -> Table:
    """A domain that grows with the ranks, which may share cores: each way to sweep."""
    columns = ["Ranks", "Shots", "Sweeps on", "Groups", "Iterations", "Peak a rank", "Planned"]
    table = Table("Weak scaling of open slabs", [*columns, "Longest chain", "In one group"])
    runs = [(ranks, 1, "hbs") for ranks in (2, 4, 8, 16, 32)]
    runs += [(32, 1, "matrix-free"), (8, 32, "hbs")]
    for ranks, shots, operator in bench.size(runs, [(3, 2, "hbs")]):
        task = problems.salt_row(ranks, bench.size(32, 16), shots, operator)
        ours = bench.ours(task, ranks, repeats=1)
        report, used = ours["report"], ours["report"]["resolved"]
        peaks = report["bytes"]["peak_max"], ours["plan"]["bytes_per_rank"]["peak"]
        table.add(
            *(ranks, shots, used["sweep"], used["groups"], report["iterations"]),
            *(figure(peak, "GiB") for peak in peaks),
            *(figure(seconds, "s") for seconds in ours["chain"]),
        )
    table.notes.append(
        "A chain is the CPU time of the busiest rank's set-up, and of the products with block "
        "rows that must follow each other in the solve's iterations. It leaves messages out"
    )
    return table


def seismic(bench: Bench) -> Table:
    """The 2D seismic example from 4 Hz to 32 Hz, with either closure."""
    columns = ["Hz", "Dirichlet: iterations", "Time", "Open: iterations", "Time", '"auto" takes']
    table = Table("The seismic example, with 10 by 4 cells for each Hz", columns)
    for hertz in bench.size((4, 8, 16, 32), (2,)):
        grid = {
            "parameters": {"frequency": hertz},
            "discretization": {"cells": [10 * hertz, 4 * hertz]},
        }
        task = problems.example("seismic", f"Seismic, {hertz} Hz", **grid) | {"samples": None}
        closed, opened = (
            bench.ours(problems.changed(task, solver={"closure": closure}), repeats=1)
            for closure in ("dirichlet", "absorbing")
        )
        costs = [
            (one["report"]["iterations"], figure(one["seconds"], "s")) for one in (closed, opened)
        ]
        table.add(hertz, *costs[0], *costs[1], problems.closure_of(task))
        table.notes.append(f"At {hertz} Hz {agreement(opened, closed, 1e-6)}")
    return table
