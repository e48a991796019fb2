"""The Python interface."""

import gc
import weakref

import numpy as np
import pytest

import slabmpi
from slabmpi.linalg.slab_solver import SlabSolver
from slabmpi.parallel.resources import resident_memory
from tests.launch import python
from tests.problems import Wave, error, grid, solve

BOX = {"bounds": [[0, 2], [0, 1]]}


def poisson(order=8, **sections):
    return slabmpi.Problem(domain=BOX, discretization=grid([6, 3], order, 4), **sections)


@pytest.mark.parametrize("factors", ["keep", "drop"])
@pytest.mark.parametrize("order", [2, 8])
def test_new_data_on_one_set_up(order, factors, monkeypatch):
    points = np.array([[1 / 3, 1 / 3], [5 / 3, 2 / 3]])
    x, y = points.T
    with slabmpi.Solver(poisson(order, solver={"factors": factors})) as solver:
        if order == 2:
            solver.solve()  # sets up the coarser grid of the error estimate
        if factors == "keep":
            monkeypatch.setattr(SlabSolver, "__init__", None)
        assert not solver.solve().values.any()
        cubic = solver.solve(source=lambda x, y: -6 * x * y, boundary=lambda x, y: x**3 * y)
        harmonic = solver.solve(boundary="(x + 1j*y)^2")
    assert cubic(points) == pytest.approx(x**3 * y)
    assert harmonic(points) == pytest.approx((x + 1j * y) ** 2)
    with pytest.raises(slabmpi.SlabError, match="closed"):
        solver.solve()


def test_many_sources_of_very_different_sizes_each_meet_the_tolerance():
    sizes = [0, *(10.0 ** (power - 20) for power in range(40))]
    exact = [f"{size}*(x^3*y + {n}*y^2)" for n, size in enumerate(sizes)]
    sources = [f"{size}*(-6*x*y - {2 * n})" for n, size in enumerate(sizes)]
    problem = poisson(
        equation={"source": sources, "exact": exact}, boundary={"default": {"dirichlet": exact}}
    )
    with slabmpi.Solver(problem) as solver:
        solution = solver.solve()
    assert solution.values.shape[0] == 41
    assert error(solution) < 1e-7


def test_dropped_factors_are_alive_one_at_a_time(monkeypatch):
    alive, counts, factorize = weakref.WeakSet(), [], SlabSolver.__init__

    def counted(self, *arguments):
        factorize(self, *arguments)
        alive.add(self)
        counts.append(sum(hasattr(solver, "factors") for solver in alive))

    monkeypatch.setattr(SlabSolver, "__init__", counted)
    solution = solve(**Wave(2).sections([12, 50], 8, 6, factors="drop", tolerance=1e-10))
    assert counts == [1] * 20  # for the blocks, for the volume, and twice for its error
    assert solution.report["resolved"]["operator"] == "hbs"
    assert solution.report["resolved"]["block_error"] < 1e-10
    assert error(solution) < 1e-9


@pytest.mark.slow
def test_memory_stays_flat():
    def work(solves, solvers):
        for _ in range(solvers):
            with slabmpi.Solver(problem) as solver:
                for _ in range(solves // solvers):
                    solver.solve()
        gc.collect()
        return resident_memory()

    problem = slabmpi.Problem(
        domain=BOX, equation={"source": 1}, discretization=grid([16, 60], 2, 4)
    )
    before = work(10, 5)
    assert work(200, 1) - before < 2**21
    assert work(50, 50) - before < 2**21


def test_importing_changes_no_global_state():
    script = """
import os, signal, sys, warnings
import numpy, scipy.linalg, scipy.sparse.linalg, threadpoolctl

def state():
    handlers = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)))
    pools = {pool["filepath"]: pool for pool in threadpoolctl.threadpool_info()}  # in any order
    return dict(os.environ), sys.excepthook, handlers, list(warnings.filters), numpy.geterr(), pools

before = state()
from slabmpi import *
assert state() == before
assert not {"mpi4py.MPI", "petsc4py.PETSc", "matplotlib"} & set(sys.modules)
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr
