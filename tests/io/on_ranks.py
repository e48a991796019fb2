"""The job behind test_writer.py: four ranks leave their results in the current folder."""

import resource
from pathlib import Path

import numpy as np

from slabmpi.discretization import nodal
from slabmpi.errors import SlabError
from slabmpi.parallel.team import Team
from tests.io.sampled import QUARTER, annulus, problem, sample

SHARES = [range(1), range(1, 6), range(6, 7), range(7, 7)]
BOX = [[0, 2], [0, 2], [0, 1]]
CASES = {
    "hps": problem(["sin(x)*exp(y*z)", "1j*x*y"], BOX, [7, 2, 3], 5, diffusion="1 + x*y"),
    "fd": problem("sin(x)*exp(y)", BOX[:2], [7, 40], diffusion=[["2 + x", 1], [0.5, "1 + x*y"]]),
    "curved": problem("exp(x*y)", QUARTER, [7, 3], 6, domain={"map": annulus}),
}


def answers(solution):
    dimension = solution.problem.dimension
    low, high = np.array(solution.problem.domain.bounds).T
    reference = np.random.default_rng(0).uniform(low, high, (29, dimension)).T
    reference[0] = np.linspace(low[0], high[0], 29)
    points = np.transpose(solution.problem.domain.points(reference).physical)
    solution.values = solution.values + 0.01
    results = [
        solution(points),
        solution.gradient(points),
        solution.integral(),
        solution.integral(lambda u, x, *_: np.emath.sqrt(x - 1) * u * u),
        *map(solution.flux, ("xmin", "xmax", "ymin", "ymax")),
        *solution.error().values(),
    ]
    return np.concatenate([np.ravel(result) for result in results])


def attempt(action, *arguments):
    try:
        action(*arguments)
    except SlabError as error:
        return f"{type(error).__name__} {str(error).split(':')[0]}\n"
    return "no failure\n"


nodal.BLOCK_VALUES = 300
team = Team()
for name, case in CASES.items():
    spread = sample(case, team, cells=SHARES[team.rank])
    spread.save(f"{name}-spread.h5")
    np.save(f"{name}-{team.rank}", answers(spread))
    if team.rank == 0:
        whole = sample(case)
        whole.save(f"{name}-whole.h5")
        np.save(f"{name}-whole", answers(whole))

Path("full").mkdir(exist_ok=True)
sample(CASES["fd"], team, cells=SHARES[team.rank]).save("full/u.h5")
spread = sample(CASES["hps"], team, cells=SHARES[team.rank])
failures = [attempt(spread.save, "no/u.h5"), attempt(spread, [[team.rank / 4, 0, 0]])]
# A limit on the size of files makes writes fail as on a full disk: early, and at the last byte.
for room in (20_000, Path("hps-spread.h5").stat().st_size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    failures.append(attempt(spread.save, "full/u.h5"))
Path(f"failures-{team.rank}").write_text("".join(failures))
