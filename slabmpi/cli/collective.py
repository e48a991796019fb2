"""The commands that all ranks run together: `solve`, `spectrum` and the run without arguments."""

import os
import sys
import tomllib
from argparse import Namespace
from typing import Any

from slabmpi.cli.paths import refuse_overwriting
from slabmpi.errors import SlabError, SolveError
from slabmpi.io.atomic import check_writable
from slabmpi.io.probes import check_probes_file
from slabmpi.io.xdmf import xdmf_path
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem, example_text, load

SHOWN_EIGENVALUES = 5


def demo(options: Namespace, team: Team) -> None:
    # Not `load`, which would prefer a file that happens to be called demo.
    sections = tomllib.loads(example_text("demo"))
    cells = sections["discretization"]["cells"]
    cells[0] = max(cells[0], team.size + 1)  # a double slab for each rank
    _solve(Problem(**sections, name="demo"), options, team)


def solve(options: Namespace, team: Team) -> None:
    _solve(_prepare(options, team), options, team)


def _solve(problem: Problem, options: Namespace, team: Team) -> None:
    from slabmpi.io.arrays import describe_arrays
    from slabmpi.io.report import summary, write_report
    from slabmpi.solver import Solver

    progress, volume = not options.quiet, options.output is not None
    with Solver(problem, checkpoint=options.checkpoint, progress=progress, volume=volume) as solver:
        arrays = [] if options.quiet else describe_arrays(problem, team)
        report = solver.solve(
            output=options.output, probes=options.probes, verify=options.verify, last=True
        ).report
    assert report is not None
    if team.rank == 0:
        try:
            if options.report is not None:
                write_report(report, options.report)
        finally:
            if not options.quiet:
                print(summary(report, arrays))


def spectrum(options: Namespace, team: Team) -> None:
    problem = _prepare(options, team)

    import slabmpi.spectrum
    from slabmpi.io.report import write_report

    report = slabmpi.spectrum.spectrum(problem)
    if team.rank == 0:
        if options.report is not None:
            write_report(report, options.report)
        print(describe_spectrum(report))


def describe_spectrum(report: dict[str, Any]) -> str:
    eigenvalues = sorted((complex(*pair) for pair in report["eigenvalues"]), key=abs)
    shown = [f"{z:.6g}" if abs(z.imag) > 1e-9 * abs(z) else f"{z.real:.6g}" for z in eigenvalues]
    if len(shown) > 2 * SHOWN_EIGENVALUES:
        shown[SHOWN_EIGENVALUES:-SHOWN_EIGENVALUES] = ["..."]
    found = f"all {len(eigenvalues)}" if report["complete"] else f"{len(eigenvalues)} extreme ones"
    rows = {
        key.replace("_", " "): "not finite" if report[key] is None else f"{report[key]:.6g}"
        for key in ("condition_number", "smallest_modulus", "largest_modulus")
    }
    rows["eigenvalues"] = f"{found}, by modulus: {', '.join(shown)}"
    return "\n".join(f"{name:<18}{text}" for name, text in rows.items())


def report_failure(error: BaseException, options: Namespace) -> None:
    """On rank 0: a solve that failed still has a report."""
    if isinstance(error, SolveError) and options.report is not None:
        from slabmpi.io.report import write_report

        try:
            write_report(
                error.report or {"converged": False, "failure": str(error)}, options.report
            )
        except (SlabError, OSError) as second:
            print(f"error: {second}", file=sys.stderr, flush=True)


def _prepare(options: Namespace, team: Team) -> Problem:
    """The problem, once it is certain that its results have somewhere to go."""
    outputs = {"--report": options.report, "--output": options.output, "--probes": options.probes}
    if options.output:
        outputs["the XDMF file of --output"] = xdmf_path(options.output)
    outputs = {name: path for name, path in outputs.items() if path is not None}
    with team.together():
        problem = load(options.problem, options.set)
        if options.probes is not None:
            check_probes_file(options.probes, problem)
        if team.rank == 0:
            refuse_overwriting(outputs, options.problem, problem)
    for path in outputs.values():
        check_writable(path, team)
    if team.rank == 0 and ":" in os.path.basename(options.output or ""):
        print("warning: ParaView cannot open a file with ':' in its name", file=sys.stderr)
    return problem


COMMANDS = {None: demo, "solve": solve, "spectrum": spectrum}
