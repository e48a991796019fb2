"""The [time] section."""

from dataclasses import dataclass
from math import ceil
from typing import Any

from slabmpi.problem.entries import choice, mistake, required
from slabmpi.problem.fields import Field
from slabmpi.problem.reader import FieldReader

MAX_STEPS = 10**9


@dataclass(frozen=True)
class TimeSettings:
    """Without `write_every`, only the first and the last state are written."""

    initial: Field
    end: float
    step: float
    scheme: str
    write_every: int | None

    @property
    def steps(self) -> int:
        """How many equal steps, none longer than `step`, land on the end."""
        return max(1, ceil(self.end / self.step * (1 - 1e-9)))

    @property
    def mass(self) -> float:
        """What the time derivative adds to the reaction of each step's implicit problem."""
        return (1.5 if self.scheme == "imex-bdf2" else 1.0) * self.steps / self.end

    def resolved(self) -> dict[str, Any]:
        entries = vars(self) | {"initial": self.initial.definition}
        return {name: value for name, value in entries.items() if value is not None}


def read_time(section: dict[str, Any], reader: FieldReader) -> TimeSettings:
    parameters = reader.parameters
    end = parameters.positive("time.end", required("time.end", section, "1.0"))
    step = parameters.positive("time.step", required("time.step", section, "0.01"))
    if end / step > MAX_STEPS:
        raise mistake("time.step", step, f"over {MAX_STEPS} steps to time.end; take longer ones")
    every = section.get("write_every")
    return TimeSettings(
        initial=reader.field("time.initial", section.get("initial", 0), may_use_time=True),
        end=end,
        step=step,
        scheme=choice(
            "time.scheme", section.get("scheme", "imex-bdf2"), ("imex-bdf2", "imex-euler")
        ),
        write_every=None if every is None else parameters.integer("time.write_every", every, 1),
    )
