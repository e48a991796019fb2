"""Time slabmpi and its peers on the same problems, and print the results as Markdown.

Every run is a fresh job with two cores, and the solvers take turns. Use an idle Linux
machine with two cores or more. The exit status is 1 if a case failed, such as by answers that
disagree; a missed target or a peer that failed is only reported.
"""

import argparse
import json
import os
import platform
import signal
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.cases import CASES
from benchmarks.launch import GIB, Failure, Limits, free_memory
from benchmarks.options import count, positive
from threadpoolctl import threadpool_info


def parser() -> argparse.ArgumentParser:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="cases:\n"
        + "\n".join(f"  {name:<17}{case.__doc__}" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all")
    add("--repeats", type=count, default=3, help="runs to take the median of (default: 3)")
    add("--peer-repeats", type=count, help="the same for the peers (default: as --repeats)")
    add("--small", action="store_true", help="toy sizes, to try the script")
    add("--json", type=Path, metavar="FILE", help="save the tables and all runs after each case")
    add("--minutes", type=positive, default=20, help="stop a run after this long (default: 20)")
    add(
        "--gib",
        type=positive,
        help="stop a run at this much memory (default: most of what is free)",
    )
    add(
        "--torus",
        type=count,
        nargs=4,
        metavar=("NX", "NY", "NZ", "ORDER"),
        help="cells and order of the torus in the case iterations (default: 32 8 8 8)",
    )
    add(
        "--mkl-venv",
        type=Path,
        default=cache / "slabmpi" / "mkl",
        metavar="DIR",
        help="where MKL is, or will be installed (default: %(default)s)",
    )
    return parser


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    kernels = next((pool.get("architecture") for pool in threadpool_info()), None)
    return (
        f"{models[0] if models else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{memory / GIB:.0f} GiB, BLAS kernels {kernels or 'unknown'}, "
        f"load {os.getloadavg()[0]:.1f} at the start"
    )


def save(path: Path, record: dict, bench: Bench) -> None:
    runs = [json.loads(key) | {"results": results} for key, results in bench.runs.items()]
    aside = path.with_name(f".{path.name}.partial")
    aside.write_text(json.dumps(record | {"runs": runs}, indent=1))
    aside.replace(path)


def main(folder: Path) -> int:
    options = parser().parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser().error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if options.json and (options.json.is_dir() or not os.access(options.json.parent, os.W_OK)):
        parser().error(f"cannot write the file '{options.json}'")
    bench = Bench(
        options.repeats,
        options.peer_repeats or options.repeats,
        options.small,
        Limits(60 * options.minutes, options.gib * GIB if options.gib else free_memory()),
        options.torus,
        options.mkl_venv,
        folder,
    )
    record = {"command": sys.argv[1:], "machine": machine(), "cases": {}}
    print(
        f"{record['machine']}. Medians of {bench.repeats} runs, and of {bench.peer_repeats} for "
        "peers. A ratio of times is the speed-up; one of memory is slabmpi's share."
        f"{' Toy sizes: the verdicts mean nothing.' * bench.small}\n",
        flush=True,
    )
    for name in options.cases or CASES:
        try:
            table = [CASES[name](so_far) for so_far in bench.rounds()][-1]
            record["cases"][name] = asdict(table)
            print(table, flush=True)
        except Failure as failure:
            record["cases"][name] = {"failure": str(failure)}
            print(f"### {name}\n\nFAILED: {failure}\n", flush=True)
        if options.json:
            save(options.json, record, bench)
    return int(any("failure" in case for case in record["cases"].values()))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # ends the job too
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
