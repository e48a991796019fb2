"""The report of a run: its JSON file, and its summary for people."""

import json
import math
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from slabmpi.discretization.boundary import is_dirichlet
from slabmpi.discretization.grid import Grid
from slabmpi.io.aside import Aside, FilePath
from slabmpi.parallel import runtime
from slabmpi.parallel.launch import mpi_library
from slabmpi.problem import Problem

Report = dict[str, Any]


def count_unknowns(problem: Problem) -> int:
    """The nodes of the grid that no Dirichlet face holds, periodic ones counted once."""
    sizes = [axis.size - axis.periodic for axis in Grid.of(problem).axes]
    for (axis, _), condition in problem.boundary.items():
        sizes[axis] -= is_dirichlet(condition)
    return math.prod(sizes)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("slabmpi", "numpy", "scipy", "h5py", "mpi4py"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    if runtime.mpi():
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
    with Aside(path) as file:
        file.write(json.dumps(plain(report), indent=2).encode() + b"\n")
        file.commit()


def readable_bytes(size: float) -> str:
    power = min(max(int(math.log2(max(size, 1)) + 0.04) // 10, 1), 5)
    return f"{size / 1024**power:.3g} {'KMGTP'[power - 1]}iB"


def readable_seconds(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def summary(report: Report) -> str:
    """The closing lines of a successful run."""
    used, sizes = report["resolved"], report["bytes"]
    ranks = f"{report['ranks']} rank" + "s" * (report["ranks"] > 1)
    engine = {"petsc": "PETSc", "scipy": "SciPy (PETSc does not import)"}[report["engine"]]
    blocks = {"hbs": f"HBS blocks of rank {used['rank']}", "dense": "dense blocks"}.get(
        used["operator"], used["operator"]
    )
    coarse = f", {used['coarse']} coarse modes an interface" if used["coarse"] != "none" else ""
    iterations = f"{report['iterations']} iterations" + (
        f" in the worst of {report['steps']} steps" if "steps" in report else ""
    )
    residual = f"true residual {report['true_residual']:.1e}"
    if report["residual_kind"] == "compressed":
        residual = f"compressed residual {report['residual']:.1e}, {residual}"
    phases = [
        f"{name} {readable_seconds(time)}"
        for name, time in report["seconds"].items()
        if name != "total" and time >= 0.005
    ]
    grid = [
        text.format(report[key])
        for key, text in (
            ("points_per_wavelength", "{:.1f} points per wavelength"),
            ("peclet", "cell Péclet number {:.2g}"),
            ("discretization_error", "estimated error {:.0e}"),
        )
        if report.get(key)
    ]
    rows = [
        (
            "size",
            f"{report['unknowns']:,} unknowns, {report['interface_unknowns']:,} on the interfaces of {report['slabs']} slabs",
        ),
        ("solver", f"{engine} on {ranks}, {blocks}{coarse}"),
        ("solve", f"{iterations}, {residual}"),
        ("grid", ", ".join(grid)),
        ("time", f"{readable_seconds(report['seconds']['total'])}: {', '.join(phases)}"),
        (
            "memory",
            f"{readable_bytes(sizes['peak_sum'])} at peak ({readable_bytes(sizes['peak_max'])} on one rank); "
            f"blocks {readable_bytes(sizes['operator'])}, factors {readable_bytes(sizes['factors'])}",
        ),
    ]
    if error := report.get("error"):
        rows.append(
            ("error", f"{error['relative_l2']:.2e} relative (l2), {error['max']:.2e} at most")
        )
    for point, value in zip(
        report["settings"].get("output", {}).get("probes", ()), report["probes"]
    ):
        number = complex(*value) if isinstance(value, list) else value
        rows.append(("probe", f"u({', '.join(f'{x:g}' for x in point)}) = {number:.10g}"))
    return "\n".join(
        [f"solved {report['name']}", *(f"  {name:<7} {text}" for name, text in rows if text)]
    )
