"""Gathering the report of a run from all ranks."""

import numpy as np

from slabmpi.accuracy.estimator import Estimate
from slabmpi.assembly import Assembly
from slabmpi.interface.low_rank import LowRankBlocks
from slabmpi.interface.transfer import Blocks
from slabmpi.io import Solution
from slabmpi.io.report import Report, count_unknowns, plain, versions
from slabmpi.parallel.resources import peak_memory
from slabmpi.parallel.stopwatch import LOCAL_SET_UP
from slabmpi.planning.strategy import Strategy
from slabmpi.problem import FACES
from slabmpi.record import Record
from slabmpi.run import Run


def report(
    run: Run, record: Record, solution: Solution | None = None, estimate: Estimate | None = None
) -> Report:
    """That of a failure, if there is no solution. Collective."""
    problem, assembly, strategy = record.problem, record.assembly, record.assembler.plan.strategy
    unrefined = assembly and assembly.interfaces.operators.compressed and not problem.solver.refine
    entries: Report = {
        "name": problem.name,
        "converged": solution is not None,
        "iterations": record.iterations,
        "residual": record.residual,
        "residual_kind": "compressed" if unrefined else "uncompressed",
        "true_residual": record.true_residual,
        "unknowns": count_unknowns(problem),
        "interface_unknowns": strategy.partition.interfaces * strategy.size,
        "ranks": run.team.size,
        "slabs": strategy.partition.slabs,
        "engine": run.engine.name,
        "peclet": record.survey.peclet,
        "points_per_wavelength": record.survey.points_per_wavelength,
        "probes": [],
        **_times(run),
        "bytes": _bytes(run, assembly),
    }
    if problem.time:
        entries["steps"] = problem.time.steps
    if estimate:
        errors = estimate.discretization, estimate.time, estimate.verified
        names = "discretization_error", "time_error", "verified_error"
        entries |= {name: error for name, error in zip(names, errors) if error is not None}
    if solution:
        faces = (face for pair in FACES[: problem.dimension] for face in pair)
        entries["fluxes"] = {face: np.atleast_1d(solution.flux(face))[0] for face in faces}
    if solution and problem.equation.exact:
        entries["error"] = solution.error()
    if solution and len(problem.probes):
        entries["probes"] = np.atleast_2d(solution.probes)[0]
    if assembly:
        entries["amplification"] = assembly.interfaces.amplification
        entries["messages_per_product"] = run.team.max(assembly.slabs.chain.most_messages)
        entries["resolved"] = _choices(run, strategy, assembly)
    entries |= {"history": record.history, "warnings": run.warnings}
    return plain(entries | {"settings": problem.resolved(), "versions": versions()})


def _times(run: Run) -> Report:
    team, phases, cpu = run.team, run.timer.seconds, run.timer.cpu_seconds
    return {
        "seconds": dict(zip(["total", *phases], team.max([run.seconds, *phases.values()]))),
        "cpu_seconds": {
            "set_up": team.max(sum(cpu[phase] for phase in LOCAL_SET_UP)),
            "total": team.max(sum(cpu.values())),
        },
    }


def _bytes(run: Run, assembly: Assembly | None) -> Report:
    own = {"operator": 0, "factors": 0, "coarse": 0, "peak_sum": peak_memory()}
    if assembly:
        coarse = assembly.interfaces.operators.preconditioner
        own["operator"] = sum(row.nbytes for row in _blocks(assembly))
        own["factors"] = assembly.slabs.most_bytes
        own["coarse"] = coarse.nbytes if coarse else 0
    sums = {name: run.team.sum(size) for name, size in own.items()}
    return sums | {"peak_max": run.team.max(own["peak_sum"])}


def _choices(run: Run, strategy: Strategy, assembly: Assembly) -> Report:
    """What became of the settings that were left on "auto"."""
    operators = assembly.interfaces.operators
    operator = strategy.operator
    if operator == "hbs" and not operators.compressed:
        operator = "dense"
    elif run.team.any(any(isinstance(row, LowRankBlocks) for row in _blocks(assembly))):
        operator = "low-rank"
    return {
        "cuts": strategy.partition.cuts,
        "patch": strategy.partition.patch,
        "operator": operator,
        "rank": run.team.max(max((row.rank for row in _blocks(assembly)), default=0)),
        "block_error": operators.stored.error,
        "coarse": operators.preconditioner.modes if operators.preconditioner else "none",
        "factors": "keep" if assembly.slabs.keep else "drop",
        "precision": "mixed" if operators.single_precision else "double",
        "threads": run.threads,
    }


def _blocks(assembly: Assembly) -> list[Blocks]:
    return [row for row in assembly.interfaces.operators.stored.rows if isinstance(row, Blocks)]
