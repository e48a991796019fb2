"""What right answers cost: the mixed scheme against HPS, and the error estimate."""

from benchmarks import problems
from benchmarks.bench import Bench, agreement
from benchmarks.tables import Comparison, Table, figure, verdict

ESTIMATE_SHARE = 0.25


def schemes(bench: Bench) -> Table:
    """Both spectral schemes on smooth data, at the same cells and order."""
    table = Comparison("The mixed scheme against HPS, on smooth variable diffusion")
    for cells, order in bench.size((([64, 64], 12), ([8, 6, 6], 8)), (([4, 4], 10),)):
        label = f"{'×'.join(map(str, cells))}, order {order}"
        tasks = [problems.smooth(cells, method=name, order=order) for name in ("mixed", "hps")]
        for turn in bench.rounds():
            mixed, hps = map(turn.ours, tasks)
        table.faster(label, mixed, hps, ("≥", 1))
        table.leaner(label, mixed, hps, ("≤", 1))
        table.notes.append(f"{label}: {agreement(mixed, hps, 1e-5)}")
        table.profile(f"{label}, mixed", mixed)
        table.profile(f"{label}, HPS", hps)
    return table


def estimate(bench: Bench) -> Table:
    """The share of a run that goes into estimating its error."""
    tasks = [problems.smooth(bench.size([64, 64], [4, 4]), method="mixed", order=12)]
    if not bench.small:
        tasks += [problems.smooth([8, 6, 6], method="mixed", order=8), problems.waveguide()]
        tasks += [problems.helmholtz(64), problems.smooth([768, 768], method="fd")]
        tasks += [
            problems.example(name, name) | {"samples": None} for name in ("seismic", "channel")
        ]
    table = Table("The error estimate", ["Problem", "Run", "Estimate", "Share", "Within a quarter"])
    for task in tasks:
        result = bench.ours(task)
        whole, part = result["seconds"], result["phases"]["estimate"]
        times = figure(whole, "s"), figure(part, "s")
        table.add(
            task["name"], *times, f"{part / whole:.2f}", verdict(part <= ESTIMATE_SHARE * whole)
        )
    return table
