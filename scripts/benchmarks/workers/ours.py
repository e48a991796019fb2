"""slabmpi, through its public interface."""

import time
from itertools import product
from statistics import median

import numpy as np
from mpi4py import MPI

from benchmarks.bench import Result, Task
from benchmarks.workers import Clock, serve
from slabmpi import Problem, Solution, SolveError, Solver, load
from slabmpi.arrays import Array
from slabmpi.interface.sweeps import stages
from slabmpi.interface.system import System
from slabmpi.io.report import versions
from slabmpi.parallel import runtime
from slabmpi.planning import plan

WORLD = MPI.COMM_WORLD


def problem_of(task: Task) -> Problem:
    if "example" in task:
        return load(task["example"], task["overrides"])
    return Problem(**task["sections"])


def _samples(task: Task, solution: Solution) -> Array:
    if task["samples"] is None:
        return solution.probes
    return solution(np.array([*product(task["samples"], repeat=solution.problem.dimension)]))


def solve(task: Task) -> Result:
    runtime.petsc()
    versions()  # imports
    clock = Clock(WORLD)
    problem = problem_of(task)
    try:
        solver = Solver(problem, volume=task.get("volume", True))
        if name := task.get("gradient"):
            misfit, _ = solver.misfit(np.zeros((problem.count, len(problem.probes))), name)
            return clock.stop() | {"samples": [misfit]}
        solution = solver.solve(last=not (task.get("products") or task.get("chain")))
        samples = np.atleast_2d(_samples(task, solution))[-1]
    except SolveError as error:
        return clock.stop() | {"failure": str(error), "report": error.report}
    result, report = clock.stop(), solution.report
    if task.get("products"):
        result["product"] = _time_product(solver, task["products"])
    if task.get("chain"):
        result["chain"] = _chains(solver, report)
    solver.close()
    planned = plan(solution.problem, WORLD.size).as_dict()
    return result | {
        "phases": {name: time for name, time in report["seconds"].items() if name != "total"},
        "report": {key: report[key] for key in report.keys() - {"settings", "history"}},
        "plan": planned,
        "samples": samples.copy().view(float),
    }


def _chains(solver: Solver, report: Result) -> list[float]:
    """The longest chain of dependent work, in CPU seconds: as it was run, and in one group."""
    factorization, columns = solver._inverse.factorization, solver.problem.count
    operators, slabs = factorization.operators, factorization.slabs

    def seconds(system: System, count: int) -> float:
        """Of one wave's way through the busiest rank."""
        traces, start = np.ones((slabs.size, count), complex), time.process_time()
        for row, interface in zip(system.rows, slabs.chain.owned):
            for _ in range(3):
                row.transfer(tuple(slabs.chain.neighbours(interface))[:1], traces)
        return max(WORLD.allgather(time.process_time() - start)) / 3

    swept, found = operators.preconditioner.system, []
    for groups in (factorization.strategy.groups, 1):
        each = stages(WORLD.size, groups) * seconds(swept, columns // groups)
        each += 0 if swept is operators.system else seconds(operators.system, columns)
        found.append(report["cpu_seconds"]["set_up"] + report["iterations"] * each)
    return found


def _time_product(solver: Solver, count: int) -> float:
    """The median time of a product of S with one vector."""
    system = solver._inverse.factorization.operators.stored
    shape = solver._inverse.slabs.zero_traces(1).shape
    traces = np.random.default_rng(0).standard_normal(shape)
    times = []
    for _ in range(count):
        WORLD.Barrier()
        start = time.perf_counter()
        system.apply(traces)
        WORLD.Barrier()
        times.append(time.perf_counter() - start)
    return median(times)


if __name__ == "__main__":
    serve(solve, WORLD)
