import numpy as np
import pytest

from slabmpi.interface.tridiagonal import BlockTridiagonal
from slabmpi.parallel.chain import Chain
from slabmpi.parallel.team import Team
from tests.launch import ROOT, mpirun


def solve_both_ways(count, cyclic, singular_row=None):
    """The distributed solution's distance from a dense one's, and the messages it took."""
    random, team = np.random.default_rng(count), Team()
    chain = Chain(team, count, cyclic)
    ends = np.cumsum([0, *random.integers(0 if singular_row is None else 2, 5, count)])
    part = [slice(*ends[row : row + 2]) for row in range(count)]
    full = random.standard_normal((ends[-1],) * 2) + 1j * random.standard_normal((ends[-1],) * 2)
    full += 6 * np.eye(ends[-1])
    if singular_row is not None:
        full[part[singular_row], part[singular_row]] = 1
    matrix, rows = np.zeros_like(full), {}
    for row in range(count):
        rows[row] = {n: full[part[row], part[n]] for n in (row, *chain.neighbours(row).values())}
        for column, block in rows[row].items():
            matrix[part[row], part[column]] = block
    load = random.standard_normal((ends[-1], 2)) + 0j
    solver = BlockTridiagonal(chain, {row: rows[row] for row in chain.owned})
    sent, solution = team.traffic["messages"], np.zeros_like(load)
    for _ in range(1 if singular_row is None else 3):
        residual, correction = load - matrix @ solution, np.zeros_like(load)
        found = solver.solve([residual[part[row]] for row in chain.owned])
        for row, values in zip(chain.owned, found, strict=True):
            correction[part[row]] = values
        solution += team.sum(correction)
    error = abs(solution - np.linalg.solve(matrix, load)).max(initial=0)
    return error, team.max(team.traffic["messages"] - sent)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 8, 13, 200])
def test_against_a_dense_solve(count, cyclic):
    error, messages = solve_both_ways(count, cyclic)
    assert error < 1e-11
    assert messages <= 8 * np.ceil(np.log2(2 * Team().size))


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_singular_pivot_leaves_an_error_that_iteration_removes(cyclic):
    assert solve_both_ways(7, cyclic, singular_row=1)[0] < 1e-10


def on_all_ranks():
    for cyclic in (False, True):
        for count in (1, 2, 3, 4, 5, 7, 8, 13, 200):
            test_against_a_dense_solve(count, cyclic)
        test_a_singular_pivot_leaves_an_error_that_iteration_removes(cyclic)


@pytest.mark.parametrize("ranks", [2, 5])
def test_on_several_ranks(ranks):
    script = "from tests.interface.test_tridiagonal import on_all_ranks; on_all_ranks()"
    result = mpirun(ranks, "-c", script, cwd=ROOT)
    assert result.returncode == 0, result.stderr
