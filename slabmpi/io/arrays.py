"""How a problem's arrays of samples were read, for the summary of a run."""

import numpy as np

from slabmpi.parallel.chain import share
from slabmpi.parallel.team import Team
from slabmpi.problem import Problem
from slabmpi.problem.identity import sampled_fields
from slabmpi.problem.sampling import describe_axes

SHOWN = 12
BLOCK = 2**23  # samples that are read at a time


def describe_arrays(problem: Problem, team: Team) -> list[str]:
    """Give a line for each: its range where it is used, which shows its units, and its axes, since
    nothing else shows a transposed square. Collective."""
    fields, lines = sampled_fields(problem), []
    for field, box in list(fields.items())[:SHOWN]:
        (first, *others), ends = field.window(box), np.full(2, -np.inf)
        planes = range(first.start, first.stop)
        own = share(len(planes), team.size, team.rank)
        planes = planes[own.start : own.stop]
        step = max(BLOCK // int(np.prod([along.stop - along.start for along in others])), 1)
        with team.together():
            for start in planes[::step]:
                values = field.read((slice(start, min(start + step, planes.stop)), *others))
                values = np.where(
                    np.isfinite(values), values, field.definition.get("missing", np.nan)
                )
                values = np.abs(values) if field.is_complex else values.astype(float)
                ends = np.fmax(ends, [-np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
        low, high = team.max(ends) * [-1, 1] + 0.0
        size = f"{'moduli ' * field.is_complex}{low:g} to {high:g}" if low <= high else "no values"
        lines.append(f"{field.key}: {size}; {describe_axes(field.definition)}")
    return lines + [f"and {len(fields) - SHOWN:,} more"] * (len(fields) > SHOWN)
