"""Running workers, each time in a fresh process, and taking the median of what they measure."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np

from benchmarks import launch
from benchmarks.launch import Failure, Limits

Task = dict[str, Any]
Result = dict[str, Any]
Size = TypeVar("Size")

# MKL is for the benchmark alone, so it has its own environment. A task asks for it by "mkl".
MKL_PACKAGES = ["mkl==2024.2.2", "scipy"]


@dataclass
class Bench:
    """A task that was measured once is not run again."""

    repeats: int
    peer_repeats: int
    small: bool
    limits: Limits
    torus: list[int] | None  # cells along the three axes, and the order
    mkl_venv: Path
    folder: Path  # for the tasks' files; it stays the same, so that a task is known again
    runs: dict[str, list[Result]] = field(default_factory=dict)
    _failures: dict[str, Failure] = field(default_factory=dict)

    def rounds(self) -> Iterator["Bench"]:
        """With one more run each time. Solvers then take turns, and share any drift in speed."""
        for count in range(1, max(self.repeats, self.peer_repeats) + 1):
            ours, peers = min(count, self.repeats), min(count, self.peer_repeats)
            yield replace(self, repeats=ours, peer_repeats=peers)

    def size(self, real: Size, toy: Size) -> Size:
        return toy if self.small else real

    def ours(self, task: Task, ranks: int = 2, repeats: int | None = None) -> Result:
        result = self.measure("ours", task, ranks, repeats or self.repeats)
        if "failure" in result:
            raise Failure(f"slabmpi failed: {result['failure']}")
        return result

    def peer(self, worker: str, task: Task, ranks: int = 2, repeats: int | None = None) -> Result:
        """Has the key "failure" if the peer crashed, did not converge or exceeded a limit."""
        try:
            return self.measure(worker, task, ranks, repeats or self.peer_repeats)
        except Failure as failure:
            print(f"{worker}: {failure}", file=sys.stderr, flush=True)
            return {"failure": str(failure).splitlines()[0]}

    def measure(self, worker: str, task: Task, ranks: int, repeats: int) -> Result:
        key = json.dumps({"worker": worker, "ranks": ranks, "task": task}, sort_keys=True)
        if key in self._failures:
            raise self._failures[key]
        results = self.runs.setdefault(key, [])
        while len(results) < repeats and not any("failure" in result for result in results):
            try:
                results.append(self._once(worker, task, ranks))
            except Failure as failure:
                self._failures[key] = failure
                raise
            label = f"{worker}, {task['name']}, {ranks} rank{'s' * (ranks > 1)}"
            print(f"  {label}: {results[-1]['seconds']:.3g} s", file=sys.stderr, flush=True)
        return results[-1] if "failure" in results[-1] else _median(results)

    def _once(self, worker: str, task: Task, ranks: int) -> Result:
        python = self._mkl_python() if task.get("mkl") else launch.mpiexec(ranks)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result.json")
            command = [*python, "-m", f"benchmarks.workers.{worker}", json.dumps(task), str(path)]
            launch.run(command, self.limits, task.get("threads", 1))
            return json.loads(path.read_text())

    def _mkl_python(self) -> list[str]:
        venv, packages = self.mkl_venv, MKL_PACKAGES
        python = venv / "bin" / "python"
        names = (package.partition("==")[0] for package in packages)
        if not all(any(venv.glob(f"lib/*/site-packages/{name}-*.dist-info")) for name in names):
            print(f"Installing {packages[0]} into {venv}", file=sys.stderr, flush=True)
            for command in (
                [sys.executable, "-m", "venv", venv],
                [python, "-m", "pip", "install", "--quiet", *packages],
            ):
                if subprocess.run(command, stdout=sys.stderr).returncode:
                    raise Failure(f"could not install {packages[0]}")
        return ["env", f"LD_LIBRARY_PATH={venv / 'lib'}", "MKL_DYNAMIC=false", str(python)]


def agreement(first: Result, second: Result, tolerance: float) -> str:
    """How far two answers are apart, relative to the second. Raises Failure if too far."""
    if "failure" in first or "failure" in second:
        return "the answers could not be compared"
    ours, theirs = np.array(first["samples"]), np.array(second["samples"])
    if ours.shape != theirs.shape or not theirs.any():
        raise Failure("the answers have no values in common")
    difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
    if not difference <= tolerance:
        raise Failure(f"the answers differ by {difference:.1e}, and may by {tolerance:.1e}")
    return f"the answers differ by {difference:.1e}"


def _median(values: list[Any]) -> Any:
    """Of each number in nested dicts; anything else is the first run's."""
    if isinstance(values[0], dict):
        return {key: _median([v[key] for v in values if key in v]) for key in values[0]}
    return median(values) if all(type(v) in (int, float) for v in values) else values[0]
