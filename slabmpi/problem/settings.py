"""The [discretization] and [solver] sections: how the problem is to be solved."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from enum import Enum
from typing import Any, Literal, NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.cells import read_cells
from slabmpi.problem.entries import choice, flag, mistake, required
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import Bounds

MAX_ORDER = 128


class Method(NamedTuple):
    """What must be known of a scheme to check a problem."""

    scheme: str  # its class, as "module.Class" in slabmpi.discretization
    has_order: bool = False  # or else its nodes are the cells' vertices, which is order 2
    point_sources: bool = True


METHODS = {
    "mixed": Method("mixed.Mixed", has_order=True),
    "hps": Method("hps.HPS", has_order=True, point_sources=False),
    "fd": Method("finite_differences.FiniteDifferences"),
}


class Variant(Enum):
    """How a method treats its data."""

    USUAL = "usual"
    # For checkpoints that name no variant: data are sampled, and layers go by the wavenumber alone.
    SAMPLED = "sampled"
    # For error estimates: where the mean of a rough diffusion is in doubt, the other one is taken.
    OTHER_MEAN = "other mean"


@dataclass(frozen=True)
class DiscretizationSettings:
    """`edges` are those of the cells along each axis; empty where the cells are equal. `named`
    says whether the problem states its method. No problem states a `variant`.

    "cells" and "order" are `free` if the problem leaves them to its `accuracy`. Until they are
    `chosen`, their values only stand in.
    """

    method: str
    cells: tuple[int, ...]
    edges: tuple[tuple[float, ...], ...]
    order: int
    slabs: int | Literal["auto"]
    named: bool = True
    variant: Variant = Variant.USUAL
    accuracy: float | None = None
    free: tuple[str, ...] = ()
    chosen: bool = True

    def resolved(self) -> dict[str, Any]:
        cells = [list(edges) or count for edges, count in zip(self.edges, self.cells)]
        entries = {"method": self.method, "cells": cells, "order": self.order, "slabs": self.slabs}
        entries |= {"accuracy": self.accuracy} if self.accuracy else {}
        return {key: one for key, one in entries.items() if self.chosen or key not in self.free}

    def with_edges(self, edges: Sequence[Array]) -> "DiscretizationSettings":
        """With these along each axis, which may turn out to be equally spaced."""
        uneven = (np.ptp(np.diff(ends)) > 1e-9 * np.diff(ends).min() for ends in edges)
        stated = tuple(tuple(ends.tolist()) * bool(one) for ends, one in zip(edges, uneven))
        return replace(self, cells=tuple(len(ends) - 1 for ends in edges), edges=stated)

    @property
    def has_cells(self) -> bool:
        return self.chosen or "cells" not in self.free

    @property
    def solver_defaults(self) -> dict[str, float]:
        """The solves' errors must be far below the accuracy."""
        if not self.accuracy:
            return {}
        return {"tolerance": min(max(self.accuracy / 1e3, 1e-13), SolverSettings().tolerance)}

    def with_cells(self, cells: Sequence[int]) -> "DiscretizationSettings":
        """With so many along each axis, graded as they are now."""
        edges = tuple(
            own and tuple(np.interp(np.linspace(0, old, new + 1), range(old + 1), own).tolist())
            for own, old, new in zip(self.edges, self.cells, cells)
        )
        return replace(self, cells=tuple(cells), edges=edges)


@dataclass(frozen=True)
class SolverSettings:
    tolerance: float = 1e-8
    operator: str = "hbs"
    rank: int | Literal["auto"] = "auto"
    refine: bool = True
    coarse: int | Literal["auto", "none"] = "auto"
    method: str = "gmres"
    max_iterations: int = 2000
    factors: str = "auto"
    seed: int = 0
    closure: str = "auto"

    def resolved(self) -> dict[str, Any]:
        return asdict(self)


def read_discretization(
    section: dict[str, Any], bounds: Bounds, parameters: Parameters
) -> DiscretizationSettings:
    method = choice("discretization.method", section.get("method", "mixed"), tuple(METHODS))
    has_order = METHODS[method].has_order
    key, dimension = "discretization.cells", len(bounds)
    accuracy, free = None, tuple[str, ...]()
    if "accuracy" in section:
        accuracy = parameters.number("discretization.accuracy", section["accuracy"])
        if not 0 < accuracy < 1:
            complaint = "expected a relative error between 0 and 1, such as 1e-3"
            raise mistake("discretization.accuracy", section["accuracy"], complaint)
        free = tuple(name for name in ("cells", "order")[: 1 + has_order] if name not in section)
    example = f"{[16] * dimension}; or set discretization.accuracy"
    given = [16] * dimension if "cells" in free else required(key, section, example)
    cells, edges = read_cells(key, given, bounds, parameters)
    if not has_order and min(cells) < 2:
        raise mistake(key, given, "finite differences need at least 2 cells along each axis")
    order = section.get("order", 10 if dimension == 2 else 8)
    order = parameters.integer("discretization.order", order, 3 if has_order else 2, MAX_ORDER)
    key = "discretization.slabs"
    slabs = parameters.integer_or_word(key, section.get("slabs", "auto"), 1, "auto")
    if slabs != "auto" and slabs > cells[0] and "cells" not in free:
        complaint = f'more than the {cells[0]} cells along the first axis; use fewer, or "auto"'
        raise mistake(key, slabs, complaint)
    order, named = order if has_order else 2, "method" in section
    return DiscretizationSettings(
        method, cells, edges, order, slabs, named, accuracy=accuracy, free=free, chosen=not free
    )


def read_solver(section: dict[str, Any], parameters: Parameters) -> SolverSettings:
    given = SolverSettings().resolved() | section

    def entry(name: str) -> tuple[str, Any]:
        return f"solver.{name}", given[name]

    tolerance = parameters.number(*entry("tolerance"))
    if not 0 < tolerance < 1:
        raise mistake(*entry("tolerance"), "expected a number between 0 and 1, such as 1e-8")
    return SolverSettings(
        tolerance=tolerance,
        operator=choice(*entry("operator"), ("hbs", "dense", "matrix-free")),
        rank=parameters.integer_or_word(*entry("rank"), 1, "auto"),
        refine=flag(*entry("refine")),
        coarse=parameters.integer_or_word(*entry("coarse"), 0, "auto", "none") or "none",
        method=choice(*entry("method"), ("gmres", "bicgstab", "direct")),
        max_iterations=parameters.integer(*entry("max_iterations"), 1),
        factors=choice(*entry("factors"), ("auto", "keep", "drop")),
        seed=parameters.integer(*entry("seed"), 0, 2**63 - 1),
        closure=choice(*entry("closure"), ("auto", "dirichlet", "absorbing")),
    )


def check_closure(settings: SolverSettings, has_waves: bool) -> None:
    if settings.closure != "absorbing":
        return
    if not has_waves:
        complaint = 'it is for steady waves; set equation.wavenumber and no [time], or use "auto"'
        raise mistake("solver.closure", settings.closure, complaint)
    if settings.method == "direct" or isinstance(settings.coarse, int):
        key = "method" if settings.method == "direct" else "coarse"
        complaint = f'open slabs have sweeps instead; leave solver.{key} out, or use "dirichlet"'
        raise mistake("solver.closure", settings.closure, complaint)
