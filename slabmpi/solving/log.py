"""The figures of a solver's iterations and repairs, for its report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.policy.findings import Convergence, Defect
from slabmpi.policy.strategy import Strategy


@dataclass
class Stepping:
    """Of automatic time steps."""

    errors: list[float] = field(default_factory=list)  # of the passes that were not good enough
    halvings: int = 0  # of the steps in the present pass
    factorizations: int = 0
    entries: dict[str, Any] = field(default_factory=dict)  # of the report, once a pass has ended


class Log:
    """The figures are the worst over the blocks of right-hand sides, or over the time steps."""

    def __init__(self) -> None:
        self.repairs: list[dict[str, Any]] = []
        self.begin_solve()

    def begin_solve(self) -> None:
        self.iterations, self.history = 0, [1.0]
        self.residual: float | None = None
        self.true_residual: float | None = None
        self.stepping = Stepping()
        self.end_block()

    def end_block(self) -> None:
        self._block: list[float] = []  # the history of all attempts at the present block

    def add_solve(self, found: Convergence, final: bool) -> None:
        self._block = self._block + list(found.history[bool(self._block) :])
        if len(self._block) > self.iterations:
            self.iterations, self.history = len(self._block) - 1, self._block
        if final:
            self.add_figures(np.array([0, found.residual, found.true_residual]))

    @property
    def figures(self) -> Array:
        """Those that a checkpoint carries over to the run that resumes."""
        return np.array([self.iterations, self.residual or 0.0, self.true_residual or 0.0])

    def add_figures(self, figures: Array) -> None:
        iterations, self.residual, self.true_residual = np.maximum(self.figures, figures).tolist()
        self.iterations = int(iterations)

    def add_repair(self, defect: Defect, old: Strategy, new: Strategy) -> None:
        before, cause = old.summary(), defect.cause.name.lower().replace("_", " ")
        changed = {key: value for key, value in new.summary().items() if value != before[key]}
        self.repairs.append({"cause": cause, "size": defect.size, "changed": changed})
