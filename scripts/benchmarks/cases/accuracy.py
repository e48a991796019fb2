"""What right answers cost: the mixed scheme against HPS, the error estimate, and an accuracy."""

import numpy as np
from known_answers.seismic import RECEIVERS, faulted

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


def asked(bench: Bench) -> Table:
    """The faulted model with an accuracy, against grids that were tuned for its receivers."""
    table = Table("An accuracy of 1e-3", ["Grid", "Error at the receivers", "Time", "Ratio"])
    grids: list[dict] = [{"accuracy": 1e-3}, {"cells": [23, 15], "order": 9}]
    grids += [{"cells": [24, 15], "order": 10}, {"cells": [32, 16], "order": 10}]
    right = np.array([*RECEIVERS.values()])
    np.save(path := bench.folder / "speed.npy", faulted())
    tasks = [problems.faulted(str(path), [*RECEIVERS], grid) for grid in grids]
    for turn in bench.rounds():
        results = list(map(turn.ours, tasks))
    for task, result in zip(tasks, results):
        error = np.linalg.norm(np.array(result["samples"]).view(complex) - right)
        ratio = results[0]["seconds"] / result["seconds"]
        figures = f"{error / np.linalg.norm(right):.1e}", figure(result["seconds"], "s")
        table.add(task["name"], *figures, f"{ratio:.2f}")
    return table
