"""Growth of time and memory with the unknowns N, at a fixed number of slabs and a fixed rank."""

from collections.abc import Callable

import numpy as np

from benchmarks import problems
from benchmarks.bench import Bench, Result
from benchmarks.launch import Failure
from benchmarks.tables import Table, figure

SLABS = 8

# How to read each measure, its unit, and its exponents in 2D and 3D. Those for 3D are in the
# paper's section 5; the same argument gives those for 2D, up to logarithms.
MEASURES: dict[str, tuple[Callable[[Result], float], str, dict[int, str]]] = {
    "Factor": (lambda run: run["phases"]["factor"], "s", {2: "1.50", 3: "2.00"}),
    "Sample": (lambda run: run["phases"]["sample"], "s", {2: "1.00", 3: "1.33"}),
    "Compress": (lambda run: run["phases"]["compress"], "s", {2: "0.50", 3: "0.67"}),
    "Whole run": (lambda run: run["seconds"], "s", {2: "≤ 1.50", 3: "≤ 2.00"}),
    "Factors": (lambda run: run["report"]["bytes"]["factors"], "GiB", {2: "1.00", 3: "1.33"}),
    "Blocks": (lambda run: run["report"]["bytes"]["operator"], "GiB", {2: "0.50", 3: "0.67"}),
    "Peak": (lambda run: run["bytes"], "GiB", {2: "≤ 1.00", 3: "≤ 1.33"}),
}


def in_2d(bench: Bench) -> Table:
    """Time and memory over a tenfold range of unknowns, in 2D."""
    return _growth(bench, 2, *bench.size(((512, 768, 1152, 1632), 24), ((64, 208), 8)))


def in_3d(bench: Bench) -> Table:
    """The same in 3D."""
    return _growth(bench, 3, *bench.size(((48, 64, 80, 104), 64), ((16, 24), 16)))


def _growth(bench: Bench, dimension: int, sizes: tuple[int, ...], rank: int) -> Table:
    title = f"Growth in {dimension}D: variable diffusion, {SLABS} slabs, rank {rank}, factors kept"
    table, runs = Table(title, ["Cells a side", "Unknowns", *MEASURES, "Error"]), []
    for cells in sizes:
        solver = {"rank": rank, "factors": "keep"}
        run = bench.ours(problems.smooth([cells] * dimension, solver, method="fd", slabs=SLABS))
        error = run["report"]["error"]["max"]
        if not error < 2 / cells**2:
            raise Failure(f"an error of {error:.1e} at {cells} cells is not of second order")
        figures = (figure(read(run), unit) for read, unit, _ in MEASURES.values())
        table.add(cells, f"{run['report']['unknowns']:,.0f}", *figures, f"{error:.1e}")
        runs.append(run)
    unknowns = [run["report"]["unknowns"] for run in runs]
    fitted = (exponent(unknowns, [read(run) for run in runs]) for read, *_ in MEASURES.values())
    table.add("Fitted exponent", "", *fitted, "")
    table.add("Predicted", "", *(known[dimension] for *_, known in MEASURES.values()), "")
    return table


def exponent(sizes: list[float], values: list[float]) -> str:
    """The p of the least-squares fit values ≈ c sizesᵖ."""
    return f"{np.polyfit(np.log(sizes), np.log(values), 1)[0]:.2f}" if min(values) > 0 else ""
