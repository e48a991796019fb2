"""What a gradient costs beside the solutions that it is for."""

import numpy as np
from known_answers.seismic import faulted

from benchmarks import problems
from benchmarks.bench import Bench
from benchmarks.tables import Table, figure, verdict

TARGET = 2.2


def against_forward(bench: Bench) -> Table:
    """A misfit with its gradient against the forward run; both include the set-up."""
    columns = ["Problem", "Forward", "With the gradient", "Ratio", f"At most {TARGET}", "Memory"]
    table = Table("A gradient against the forward run", columns)
    np.save(speed := str(bench.folder / "speed.npy"), faulted())
    side = bench.size(25, 4)
    np.save(rock := str(bench.folder / "rock.npy"), np.random.default_rng(0).random([side] * 3))
    for count in (1, bench.size(100, 2)):
        shots = [[4010 - 30 * n, 130] for n in range(count)]
        receivers = [[15 + 23 * n, 60] for n in range(400)]
        survey = problems.survey(speed, 16, shots, receivers, bench.size((64, 16, 12), (8, 4, 6)))
        for task, name in (
            (survey, "speed"),
            (problems.electrodes(rock, side // 3 + 1, count), "m"),
        ):
            for turn in bench.rounds():
                forward, both = turn.ours(task), turn.ours(task | {"gradient": name})
            times = forward["seconds"], both["seconds"]
            table.add(
                task["name"],
                *(figure(time, "s") for time in times),
                f"{times[1] / times[0]:.2f}",
                verdict(times[1] <= TARGET * times[0]),
                f"{both['bytes'] / forward['bytes']:.2f}",
            )
    return table
