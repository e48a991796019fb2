"""slabmpi with its default settings against other solvers, on two cores."""

from collections.abc import Iterable
from itertools import pairwise
from math import inf
from typing import Any

from benchmarks import problems
from benchmarks.bench import Bench, Result, Task, agreement
from benchmarks.cases import settings
from benchmarks.launch import GIB, Failure
from benchmarks.tables import Comparison, Table, figure, verdict

SMOOTH_ERROR = 1e-8
MUMPS_BYTES_AT_96 = 7.6 * GIB  # they grow with the fourth power of the cells a side


def helmholtz(bench: Bench) -> Table:
    """3D Helmholtz at 96³ against MUMPS LDLᵀ."""
    table, cells = Comparison("3D Helmholtz, k = 20, against MUMPS LDLᵀ"), bench.size(96, 16)
    ours, mumps = _helmholtz_pair(bench, table, cells)
    table.faster(f"{cells}³", ours, mumps, ("≥", 3))
    table.leaner(f"{cells}³", ours, mumps, ("≤", 0.6))
    return table


def helmholtz_sizes(bench: Bench) -> Table:
    """The same at 64³, 96³ and 128³."""
    table, leads = Comparison("3D Helmholtz, k = 20, against MUMPS LDLᵀ, by size"), {}
    for cells in bench.size((64, 96, 128), (8, 16)):
        ours, mumps = _helmholtz_pair(bench, table, cells)
        table.faster(f"{cells}³", ours, mumps, (">", 1))
        table.leaner(f"{cells}³", ours, mumps, None)
        if "failure" not in mumps:
            leads[cells] = mumps["seconds"] / ours["seconds"]
    for (small, before), (large, after) in pairwise(leads.items()):
        label = f"Lead at {large}³ against that at {small}³"
        table.ratio(label, after, before, "×", after / before, (">", 1))
    return table


def _helmholtz_pair(bench: Bench, table: Comparison, cells: int) -> tuple[Result, Result]:
    task = problems.helmholtz(cells)
    ours = bench.ours(task)
    details: Task = {"cells": cells, "wavenumber": 20}
    if MUMPS_BYTES_AT_96 * (cells / 96) ** 4 < bench.limits.bytes:
        mumps = _seven_point(bench, task, **details, options=settings.MUMPS_LDLT)
    else:
        table.notes.append(f"At {cells}³ MUMPS does not fit: it ran once, with its factors on disk")
        mumps = _seven_point(bench, task, 1, **details, options=settings.MUMPS_LDLT_ON_DISK)
    table.notes.append(f"At {cells}³ {agreement(ours, mumps, 1e-5)}")
    table.profile(f"slabmpi at {cells}³", ours)
    table.profile(f"MUMPS at {cells}³", mumps)
    return ours, mumps


def waveguide(bench: Bench) -> Table:
    """The waveguide against the warm time of jaxhps."""
    table, task = Comparison("Waveguide against jaxhps"), problems.waveguide()
    ours = bench.ours(task)
    # JAX has threads of its own, which those of BLAS may help or hinder.
    jaxhps = _fastest(bench.peer("jax_hps", task | {"threads": n}, 1) for n in (1, 2))
    table.faster(task["name"], ours, jaxhps, ("≥", 3))
    table.leaner(task["name"], ours, jaxhps, ("≤", 0.25))
    # The two discretizations differ, so the answers agree only to their errors.
    table.notes.append(f"With cells of the same order, {agreement(ours, jaxhps, 1e-4)}")
    table.profile("slabmpi", ours)
    table.profile("jaxhps, warm", jaxhps)
    if "failure" not in jaxhps:
        table.notes.append(f"The first call of jaxhps took {figure(jaxhps['first_call'], 's')}")
    return table


def large_waveguide(bench: Bench) -> Table:
    """The waveguide at 4 times the wavenumber against a global LU of the condensed system."""
    task = problems.waveguide(bench.size(4, 0.25))
    table, ours = Comparison(f"{task['name']}, against a global sparse LU"), bench.ours(task)
    peers = {
        "MUMPS, two ranks": bench.peer("condensed", task | {"options": settings.MUMPS_LU}),
        "SuperLU, one rank": bench.peer("condensed", task | {"superlu": settings.SUPERLU}, 1),
    }
    better = _fastest(peers.values())
    table.profile("slabmpi", ours)
    for name, peer in peers.items():
        table.faster(name, ours, peer, ("≥", 1.5) if peer is better else None)
        table.leaner(name, ours, peer, None)
        table.profile(name, peer)
        table.notes.append(f"{name}: {agreement(ours, peer, 1e-5)}")
    return table


def smooth_task() -> Task:
    """The cheapest grid found that reaches SMOOTH_ERROR."""
    return problems.smooth([2, 2, 2], method="hps", order=10)


def diffusion(bench: Bench) -> Table:
    """Smooth 3D diffusion by HPS to 1e-8, against BoomerAMG on finite differences at 128³."""
    task, cells = smooth_task(), bench.size(128, 16)
    ours = bench.ours(task)
    error = ours["report"]["error"]["max"]
    amg = _seven_point(bench, task, cells=cells, options=settings.BOOMERAMG)
    if not error < 100 * SMOOTH_ERROR:
        raise Failure(f"slabmpi is off by {error:.1e}")
    table = Comparison(f"Smooth 3D diffusion: HPS against CG with BoomerAMG at {cells}³")
    table.faster(task["name"], ours, amg, ("≥", 3))
    table.leaner(task["name"], ours, amg, None)
    theirs = f"{amg['error']:.1e}" if "error" in amg else ""
    met = verdict(error <= SMOOTH_ERROR)
    table.add("Largest error", f"{error:.1e}", theirs, "", f"≤ {SMOOTH_ERROR:g}", met)
    order = task["sections"]["discretization"]["order"]
    table.notes.append(f"With HPS of order {order}, {agreement(ours, amg, 2 / cells**2)}")
    table.profile("slabmpi", ours)
    table.profile(f"BoomerAMG, {amg.get('iterations')} iterations", amg)
    return table


def _fastest(peers: Iterable[Result]) -> Result:
    return min(peers, key=lambda peer: peer.get("seconds", inf))


def _seven_point(bench: Bench, task: Task, repeats: int | None = None, **details: Any) -> Result:
    given = {"name": task["name"], "samples": task["samples"], **details}
    return bench.peer("seven_point", given, repeats=repeats)
