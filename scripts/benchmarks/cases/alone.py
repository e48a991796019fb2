"""slabmpi against itself, against the paper's figures, and against its own plan."""

from math import cos, sin

from benchmarks import problems
from benchmarks.bench import Bench, Task, agreement
from benchmarks.cases.multigrid import smooth_task
from benchmarks.cases.strongest import SCATTERING_GRIDS
from benchmarks.launch import GIB, Failure
from benchmarks.tables import Comparison, Table, figure, verdict

PAPER_BLOCKS = 2.38e9  # bytes


def _paper_task(bench: Bench, **solver: str) -> Task:
    cells, slabs, rank = bench.size((128, 16, 64), (24, 4, 32))
    settings = {"rank": rank, "coarse": "none", "refine": False, **solver}
    return problems.changed(problems.poisson(cells, slabs), solver=settings) | {"products": 9}


def paper(bench: Bench) -> Table:
    """Poisson at 128³ with the paper's settings: memory, and the time of a product with S."""
    task = _paper_task(bench, factors="drop")
    hbs = bench.ours(task)
    free = bench.ours(
        _paper_task(bench, operator="matrix-free", factors="keep"), repeats=bench.peer_repeats
    )
    table = Comparison(f"{task['name']} with the paper's settings, factors dropped")
    blocks = hbs["report"]["bytes"]["operator"]
    table.ratio(
        "Blocks, against the paper's", blocks, PAPER_BLOCKS, "GB", blocks / PAPER_BLOCKS, ("≤", 1)
    )
    times = hbs["product"], free["product"]
    table.ratio("Product, against matrix-free", *times, "ms", times[1] / times[0], ("≥", 20))
    table.ratio(
        "Peak, against 6 GiB", hbs["bytes"], 6 * GIB, "GiB", hbs["bytes"] / (6 * GIB), ("≤", 1)
    )
    table.faster("Whole run, against matrix-free", hbs, free, None)
    # Without refinement, the error of the blocks stays in the answer.
    table.notes.append(f"At a fixed rank and without refinement, {agreement(hbs, free, 0.05)}")
    table.profile("HBS", hbs)
    table.profile("Matrix-free", free)
    return table


def _sources(count: int) -> list[str]:
    """Bumps along a helix."""
    centres = [
        (0.2 + 0.6 * i / count, 0.5 + 0.3 * cos(i), 0.5 + 0.3 * sin(i)) for i in range(count)
    ]
    return [
        f"exp(-50*((x - {x:.3f})^2 + (y - {y:.3f})^2 + (z - {z:.3f})^2))" for x, y, z in centres
    ]


def sources(bench: Bench) -> Table:
    """64 sources in one run, against one source."""
    cells, bumps = bench.size(64, 16), _sources(64)
    many = bench.ours(problems.helmholtz(cells, source=bumps))
    one = bench.ours(problems.helmholtz(cells, source=bumps[-1]))
    further = (many["seconds"] - one["seconds"]) / (len(bumps) - 1)
    table = Comparison(f"{len(bumps)} sources against one: 3D Helmholtz, {cells}³, k = 20")
    table.faster("Whole run", many, one, None)
    table.ratio(
        "Each further source", further, one["seconds"], "s", further / one["seconds"], ("<", 0.05)
    )
    table.notes.append(f"For the last source {agreement(many, one, 1e-5)}")
    table.profile("All sources", many)
    table.profile("One source", one)
    return table


def _duct(cells: list[int], exclude: bool, **discretization: object) -> Task:
    """The solution has no flux through y = 1/4 or z = 1/4, so it is the same without the holes."""
    across = "cos(4*pi*y)" + "*cos(4*pi*z)" * (len(cells) - 2)
    slope = f"y*exp(x)*{across} - 4*pi*x*exp(x)*{across.replace('cos', 'sin', 1)}"
    outside = " + ".join(f"({axis} > 0.25)" for axis in "yz"[: len(cells) - 1])
    u, fixed = f"exp(x)*{across}", {"dirichlet": f"exp(x)*{across}"}
    source = f"(1 + x*y)*({16 * (len(cells) - 1)}*pi^2 - 1)*{u} - ({slope})"
    sections = {
        "domain": {"bounds": [[0, 1]] * len(cells)} | ({"exclude": outside} if exclude else {}),
        "equation": {"diffusion": "1 + x*y", "source": source, "exact": u},
        "boundary": {"default": {"neumann": 0}, "xmin": fixed, "xmax": fixed},
        "discretization": {"cells": cells, **discretization},
    }
    return {"name": "×".join(map(str, cells)), "samples": None, "sections": sections}


def holes(bench: Bench) -> Table:
    """A duct that `exclude` leaves of a box, against the whole box."""
    table = Comparison("A quarter of a square, and a sixteenth of a cube, against the whole")
    grids: list[tuple[list[int], Task]] = [([bench.size(128, 8)] * 2, {"order": 10})]
    if not bench.small:
        grids += [([16] * 3, {"order": 6}), ([96] * 3, {"method": "fd"})]
    for cells, settings in grids:
        tasks = [_duct(cells, exclude, **settings) for exclude in (True, False)]
        for turn in bench.rounds():
            duct, box = map(turn.ours, tasks)
        errors = [result["report"]["error"]["relative_l2"] for result in (duct, box)]
        if max(errors) > 0.02:
            raise Failure(f"the errors are {errors}")
        table.faster(tasks[0]["name"], duct, box, None)
        table.leaner(tasks[0]["name"], duct, box, None)
        table.profile(f"{tasks[0]['name']}, the duct", duct)
        table.profile(f"{tasks[0]['name']}, the box", box)
    return table


def two_ranks(bench: Bench) -> Table:
    """Two ranks against one rank on one core, on the same slabs."""
    cells = bench.size(96, 16)
    for turn in bench.rounds():
        # A name of its own, or runs from another case and another time would stand in.
        two = turn.ours(problems.helmholtz(cells) | {"name": f"Helmholtz {cells}³, in turns"})
        slabs = int(two["report"]["slabs"])
        if slabs % 2 == 0:
            raise Failure(f"{slabs} slabs do not make an even number of double slabs")
        one = turn.ours(problems.helmholtz(cells, slabs=slabs), ranks=1)
    table = Comparison(f"Two ranks against one: 3D Helmholtz, {cells}³, k = 20")
    table.faster(f"{slabs - 1} double slabs", two, one, ("≥", 1.8))
    table.notes.append(f"On one rank and on two, {agreement(two, one, 1e-5)}")
    table.profile("Two ranks", two)
    table.profile("One rank", one)
    return table


def two_threads(bench: Bench) -> Table:
    """Two threads in one rank against one."""
    table = Comparison("Two threads against one")
    tasks = [problems.helmholtz(bench.size(96, 16)), problems.smooth([8, 6, 6], order=8)]
    tasks += [problems.salt(64, 6), problems.scattering(10, *SCATTERING_GRIDS[10][0])]
    for task in bench.size(tasks, tasks[:1]):
        for turn in bench.rounds():
            one, two = (turn.ours(task | {"threads": count}, ranks=1) for count in (1, 2))
        table.faster(task["name"], two, one, ("≥", 1.6))
        table.notes.append(f"{task['name']}: {agreement(two, one, 1e-5)}")
        table.profile(f"{task['name']}, one thread", one)
        table.profile(f"{task['name']}, two threads", two)
    return table


def plan(bench: Bench) -> Table:
    """The planned memory of a rank against its measured peak."""
    tasks = [problems.helmholtz(cells) for cells in bench.size((64, 96, 128), (16,))]
    tasks += [problems.waveguide(scale) for scale in bench.size((1, 4), (0.25,))]
    tasks += [smooth_task(), _paper_task(bench, factors="drop")]
    tasks.append(problems.helmholtz(bench.size(64, 16), source=_sources(64)))
    columns = ["Problem", "Planned", "Measured", "Ratio", "Within 25%", "Planned time", "Time"]
    table = Table("The plan against the peak of the busiest of two ranks", columns)
    for task in tasks:
        result = bench.ours(task, repeats=1)
        planned, report = result["plan"], result["report"]
        sizes = planned["bytes_per_rank"]["peak"], report["bytes"]["peak_max"]
        ratio, times = sizes[0] / sizes[1], (planned["seconds"]["total"], result["seconds"])
        table.add(
            task["name"],
            *(figure(size, "GiB") for size in sizes),
            f"{ratio:.2f}",
            verdict(abs(ratio - 1) <= 0.25),
            *(figure(time, "s") for time in times),
        )
        if (planned["slabs"], planned["factors"]) != (
            report["slabs"],
            report["resolved"]["factors"],
        ):
            table.notes.append(
                f"{task['name']}: the run chose other slabs or factors than the plan"
            )
    return table
