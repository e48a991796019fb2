"""The report of a run: its JSON file, and its summary for people."""

import json
import math
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from slabmpi.discretization.boundary import is_dirichlet
from slabmpi.discretization.grid import Grid
from slabmpi.io.atomic import AtomicFile, FilePath
from slabmpi.parallel import runtime
from slabmpi.parallel.launch import mpi_library
from slabmpi.problem import Problem

Report = dict[str, Any]

SHOWN_PROBES = 100  # in a summary
ROUNDING = 1e-12  # of the largest flux: a lesser one is shown as zero
NOTABLE_OFFSET = 2.0  # u over its variation, from which an error reads otherwise against each


def count_unknowns(problem: Problem) -> int:
    """The nodes of the grid that no Dirichlet face holds, periodic ones counted once. With holes,
    their share of that is taken off."""
    sizes = [axis.size - axis.periodic for axis in Grid.of(problem).axes]
    for (axis, _), condition in problem.boundary.items():
        sizes[axis] -= is_dirichlet(condition)
    if holes := problem.domain.holes:
        return math.prod(sizes) * int((~holes.removed).sum()) // holes.removed.size
    return math.prod(sizes)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("slabmpi", "numpy", "scipy", "h5py"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    if runtime.mpi():
        found["mpi4py"] = sys.modules["mpi4py"].__version__
        found["mpi"] = mpi_library()
    if runtime.petsc():
        found["petsc"] = ".".join(map(str, runtime.petsc().Sys.getVersion()))
    return found


def plain(value: Any) -> Any:
    """For JSON: a complex number becomes [real, imaginary], and one that is not finite null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_report(report: Report, path: FilePath) -> None:
    with AtomicFile(path) as file:
        file.write(json.dumps(plain(report), indent=2).encode() + b"\n")
        file.commit()


def readable_bytes(size: float) -> str:
    power = min(max(int(math.log2(max(size, 1)) + 0.04) // 10, 1), 5)
    return f"{size / 1024**power:.3g} {'KMGTP'[power - 1]}iB"


def readable_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def summary(report: Report, arrays: Sequence[str] = ()) -> str:
    """The closing lines of a successful run, with those that describe its arrays."""
    rows = [(name, describe(report)) for name, describe in _SUMMARY.items()]
    rows += [("array", text) for text in arrays]
    rows.append(("flux", _fluxes(report)))
    for point, value in zip(
        report["settings"]["output"]["probes"], report["probes"][:SHOWN_PROBES]
    ):
        rows.append(("probe", f"u({', '.join(f'{x:g}' for x in point)}) = {_number(value):.10g}"))
    if (more := len(report["probes"]) - SHOWN_PROBES) > 0:
        rows.append(("probe", f"and {more:,} more; --probes FILE.csv writes all"))
    lines = (f"  {name:<7} {text}" for name, text in rows if text)
    return "\n".join([f"solved {report['name']}", *lines])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def describe_grid(settings: dict[str, Any]) -> str:
    """That of a problem's resolved sections."""
    given = settings["discretization"]
    counts = (len(one) - 1 if isinstance(one, list) else one for one in given["cells"])
    order = f" of order {given['order']}" * (given["order"] > 2)
    return f"{' x '.join(map(str, counts))} cells{order}"


def describe_closure(closure: str, sweep: str) -> str:
    return f"open slabs with sweeps on the {sweep}" if closure == "absorbing" else "Dirichlet slabs"


def _fluxes(report: Report) -> str:
    """Those of absorbing faces are behind the layers, and mean nothing."""
    boundary = report["settings"]["boundary"]
    fluxes = {
        face: _number(value)
        for face, value in report["fluxes"].items()
        if "absorbing" not in boundary.get(face, ())
    }
    least = ROUNDING * max(map(abs, fluxes.values()), default=0)
    shown = (f"{face} {0 if abs(flux) <= least else flux:.7g}" for face, flux in fluxes.items())
    return ", ".join(shown)


def _number(value: float | list[float] | None) -> complex:
    """From an entry of a report."""
    parts = np.array(value, float)
    return complex(*parts) if parts.ndim else float(parts)


def _size(report: Report) -> str:
    return (
        f"{counted(report['unknowns'], 'unknown')}, {report['interface_unknowns']:,} on the "
        f"interfaces of {counted(report['slabs'], 'slab')}"
    )


def _solver(report: Report) -> str:
    used = report["resolved"]
    engine = {"petsc": "PETSc", "scipy": "SciPy"}[report["engine"]]
    blocks = {
        "hbs": f"HBS blocks of rank {used['rank']}",
        "low-rank": f"blocks of rank up to {used['rank']}",
        "dense": "dense blocks",
    }
    parts = [f"{engine} on {counted(report['ranks'], 'rank')}"]
    parts.append(blocks.get(used["operator"], used["operator"]))
    if used["closure"] == "absorbing":
        parts.append(describe_closure(used["closure"], used["sweep"]))
    if used["coarse"] != "none":
        parts.append(f"up to {counted(used['coarse'], 'coarse mode')} an interface")
    return ", ".join(parts)


def _solve(report: Report) -> str:
    text = counted(report["iterations"], "iteration")
    if "steps" in report:
        text += f" in the worst of {counted(report['steps'], 'step')}"
    if report["residual_kind"] == "compressed":
        text += f", compressed residual {report['residual']:.1e}"
    return f"{text}, true residual {report['true_residual']:.1e}"


def _grid(report: Report) -> str:
    texts = {
        "points_per_wavelength": "{:.3g} points per wavelength",
        "peclet": "cell Péclet number {:.2g}",
        "discretization_error": "estimated error {:.0e}",
        "time_error": "of the time steps {:.0e}",
        "verified_error": "verified {:.0e}",
    }
    parts, offset = [], report.get("offset_ratio", 1)
    for key in filter(report.get, texts):
        parts.append(texts[key].format(report[key]))
        if key.endswith("error") and offset > NOTABLE_OFFSET:
            parts[-1] += f" ({offset * report[key]:.0e} of u's variation)"
    return ", ".join(parts)


def _time(report: Report) -> str:
    phases = dict(report["seconds"])
    total = readable_seconds(phases.pop("total"))
    shown = [f"{name} {readable_seconds(time)}" for name, time in phases.items() if time >= 0.005]
    return f"{total}: {', '.join(shown)}" if shown else total


def _memory(report: Report) -> str:
    sizes = {name: readable_bytes(size) for name, size in report["bytes"].items()}
    return (
        "{peak_sum} at peak ({peak_max} on one rank); blocks {operator}, factors {factors}"
    ).format_map(sizes)


def _error(report: Report) -> str:
    error = report.get("error")
    return "{relative_l2:.2e} relative (l2), {max:.2e} at most".format_map(error) if error else ""


def _chosen(report: Report) -> str:
    if not (accuracy := report["settings"]["discretization"].get("accuracy")):
        return ""
    return f"{describe_grid(report['settings'])} for {accuracy:g}; --report lists them"


_SUMMARY = {
    "cells": _chosen,
    "size": _size,
    "solver": _solver,
    "solve": _solve,
    "grid": _grid,
    "time": _time,
    "memory": _memory,
    "error": _error,
}
