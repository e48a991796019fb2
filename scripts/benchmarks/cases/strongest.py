"""slabmpi with its default solver settings against what an expert would run, on two cores.

Each side has the cheapest grid that was found to reach the accuracy at the probes.
"""

from collections.abc import Callable
from math import inf, pi

import numpy as np
from known_answers.seismic import RECEIVERS, faulted

from benchmarks import problems
from benchmarks.bench import Bench, Task, agreement
from benchmarks.launch import Failure
from benchmarks.tables import Comparison, Table

# The values are from far finer grids. The grids are cells a side and the order, or the degree.
WAVEGUIDE_VALUES, WAVEGUIDE_GRIDS = [0.57585105, -3.63516302], ((32, 21), (40, 16))
SCATTERING_VALUES = {6: 9.376585e-6 + 3.0115236e-5j, 10: -1.685590e-6 - 6.50345e-7j}
SCATTERING_GRIDS = {6: ((5, 9), (4, 10)), 10: ((5, 13), (4, 14))}
SURVEY_VALUES = [-0.08179 - 0.00227j, 0.06622 - 0.04072j, 0.01530 - 0.02112j]
SURVEY_VALUES += [-0.07248 + 0.04943j, 0.01058 - 0.00130j, -0.01600 - 0.00836j]
SURVEY_GRIDS = (56, 16, 12), (80, 26, 8)
FIVE_POINT_STEP = 10  # metres; far too coarse for the accuracy, and yet slower than the elements
BLOCK_ERROR = 1e-4  # of MUMPS's low-rank fronts; it takes the least time


def cavity(bench: Bench) -> Table:
    """3D Helmholtz at 96³ against MUMPS with low-rank fronts and PARDISO, in single precision."""
    table, cells = Comparison("The cavity against direct solvers in GMRES"), bench.size(96, 16)
    task = problems.helmholtz(cells)
    given = {"name": task["name"], "samples": task["samples"], "cells": cells, "wavenumber": 20}
    for turn in bench.rounds():
        ours = turn.ours(task)
        peers = {
            "MUMPS": turn.peer("cavity", given | {"block_error": BLOCK_ERROR}),
            "PARDISO": turn.peer("cavity", given | {"mkl": True, "threads": 2}, 1),
        }
    best = min(peers.values(), key=lambda peer: peer.get("seconds", inf))
    for name, peer in peers.items():
        table.faster(name, ours, peer, ("≥", 2) if peer is best else None)
        table.leaner(name, ours, peer, ("≤", 0.6) if peer is best else None)
        table.notes.append(f"{name}: {agreement(ours, peer, 1e-5)}")
    sines = bench.peer("cavity", given | {"threads": 2}, 1)
    table.faster("Sine transforms, which need a smooth box", ours, sines, None)
    table.notes.append(f"Sine transforms: {agreement(ours, sines, 1e-5)}")
    table.profile("slabmpi", ours)
    return table


def waveguide(bench: Bench) -> Table:
    """The waveguide at four times the wavenumber, to 1e-4, against spectral elements."""
    table, ((cells, order), grid) = Comparison("Against spectral elements"), WAVEGUIDE_GRIDS
    probes = [[0.5, 0.5], [0.9375, 0.5]]
    task = problems.changed(
        problems.waveguide(4),
        discretization={"method": "mixed", "cells": [cells] * 2, "order": order},
        output={"probes": probes},
    )
    task["overrides"].append("solver={}")
    given = {"grid": grid, "kappa": task["kappa"], "probes": probes}
    task |= {"name": "Waveguide ×4", "samples": None}
    _pair(bench, table, task, given, _worst(WAVEGUIDE_VALUES), 1e-4, (1.5, 1))
    return table


def scattering(bench: Bench) -> Table:
    """A smooth scatterer, 6 and 10 wavelengths across, to 2e-4, against spectral elements."""
    table = Comparison("Against spectral elements")
    for waves, targets in bench.size([(6, (1.5, 1)), (10, (3, 0.5))], [(6, (1.5, 1))]):
        own, grid = SCATTERING_GRIDS[waves]
        task = problems.scattering(waves, *own)
        given = {"grid": grid, "kappa": 2 * pi * waves, **task["sections"]["output"]}
        _pair(bench, table, task, given, _worst([SCATTERING_VALUES[waves]]), 2e-4, targets)
    return table


def survey(bench: Bench) -> Table:
    """200 shots in the seismic model at 16 Hz, to 1e-2, against spectral elements."""
    table, (own, grid), count = (
        Comparison("Against spectral elements"),
        SURVEY_GRIDS,
        bench.size(200, 2),
    )
    # The last shot is judged, at the first receivers. With fewer, reciprocity would be cheaper.
    shots = [[4010 - 20 * n, 130] for n in reversed(range(count))]
    receivers = [*map(list, RECEIVERS), *([15 + 23 * n, 60] for n in range(394))]

    def error(samples: np.ndarray) -> float:
        wrong = samples.view(complex)[: len(RECEIVERS)] - SURVEY_VALUES
        return float(np.linalg.norm(wrong) / np.linalg.norm(SURVEY_VALUES))

    np.save(file := str(bench.folder / "speed.npy"), faulted())
    task = problems.survey(file, 16, shots, receivers, own)
    given = {"grid": grid, "file": file, "hertz": 16, "shots": shots, "receivers": receivers}
    _pair(bench, table, task, given, error, 1e-2, (1.5, 1), "survey")
    given |= {"name": task["name"], "mkl": True, "step": bench.size(FIVE_POINT_STEP, 40)}
    peer = bench.peer("five_point", given, 1)
    if "failure" not in peer:
        table.notes.append(
            f"Five-point differences, {given['step']} m apart, take {peer['seconds']:.2f} s for an "
            f"error of {error(np.array(peer['samples'])):.1e}"
        )
    return table


def _pair(
    bench: Bench,
    table: Comparison,
    task: Task,
    given: Task,
    error: Callable[[np.ndarray], float],
    accuracy: float,
    targets: tuple[float, float],
    worker: str = "elements",
) -> None:
    """The peer is one process with two threads. In 2D that may be our faster way too."""
    name, layouts = task["name"], {"two ranks": (task, 2)}
    if len((given.get("probes") or given["receivers"])[0]) == 2:
        layouts["two threads"] = task | {"threads": 2}, 1
    for turn in bench.rounds():
        runs = {layout: turn.ours(*arguments) for layout, arguments in layouts.items()}
        peer = turn.peer(worker, given | {"name": name, "mkl": True}, 1)
    errors = [
        error(np.array(one["samples"])) for one in (*runs.values(), peer) if "failure" not in one
    ]
    if not max(errors) <= accuracy:
        raise Failure(f"{name}: the errors are {errors}, and may be {accuracy:g}")
    best = min(runs.values(), key=lambda run: run["seconds"])
    for layout, ours in runs.items():
        table.faster(f"{name}, {layout}", ours, peer, ("≥", targets[0]) if ours is best else None)
        table.leaner(f"{name}, {layout}", ours, peer, ("≤", targets[1]) if ours is best else None)
        table.profile(f"{name}, {layout}", ours)
    table.notes.append(f"{name}: the errors are {' and '.join(f'{one:.1e}' for one in errors)}")


def _worst(right: list) -> Callable[[np.ndarray], float]:
    def error(samples: np.ndarray) -> float:
        values = samples.view(complex) if len(samples) > len(right) else samples
        return float(np.abs(values / right - 1).max())

    return error
