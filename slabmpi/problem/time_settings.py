"""The [time] section."""

from dataclasses import dataclass
from math import ceil
from typing import Any

from slabmpi.errors import InputError
from slabmpi.problem.entries import choice, is_word, mistake, required
from slabmpi.problem.fields import Field
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.reader import FieldReader

MAX_STEPS = 10**9
ACCURACY = 1e-4  # of automatic steps, unless the problem asks for another
USUAL_STEPS = 64  # for which a run with automatic steps is first discretized
ORDERS = {"imex-bdf2": 2, "imex-euler": 1, "imex-bdf3": 3}


@dataclass(frozen=True)
class TimeSettings:
    """Without `write_every` and `write_at`, only the first and the last state are written.

    Automatic steps have an `accuracy` to reach, and `step` is that of the operator at hand. With
    `halvings` they are halved so many times from their first try, whatever error that leaves.
    """

    initial: Field
    end: float
    step: float
    scheme: str
    write_every: int | None
    write_at: tuple[float, ...] = ()
    accuracy: float | None = None
    halvings: int | None = None

    @property
    def automatic(self) -> bool:
        return self.accuracy is not None

    @property
    def order(self) -> int:
        return ORDERS[self.scheme]

    @property
    def leading_coefficient(self) -> float:
        """Of the scheme's formula for du/dt, times the step."""
        return sum(1 / k for k in range(1, self.order + 1))

    @property
    def steps(self) -> int:
        """How many equal steps, none longer than `step`, land on the end."""
        return max(1, ceil(self.end / self.step * (1 - 1e-9)))

    @property
    def mass(self) -> float:
        """What the time derivative adds to the reaction of each step's implicit problem, for each
        unit of capacity."""
        return self.leading_coefficient * self.steps / self.end

    @property
    def solver_defaults(self) -> dict[str, float]:
        """Automatic steps are judged by high differences, which magnify the solves' errors."""
        return {"tolerance": min(max(self.accuracy / 1e6, 1e-12), 1e-10)} if self.accuracy else {}

    def resolved(self) -> dict[str, Any]:
        entries = {
            "initial": self.initial.definition,
            "end": self.end,
            "step": "auto" if self.automatic else self.step,
            "scheme": self.scheme,
            "write_every": self.write_every,
            "write_at": list(self.write_at) or None,
        }
        return {name: value for name, value in entries.items() if value is not None}


def read_time(section: dict[str, Any], reader: FieldReader, accuracy: float | None) -> TimeSettings:
    """`accuracy` is that of the [discretization] section, half of which is left to the grid."""
    parameters = reader.parameters
    end = parameters.positive("time.end", required("time.end", section, "1.0"))
    step = required("time.step", section, '"auto"')
    automatic = is_word(step, "auto")
    scheme = section.get("scheme", "imex-bdf3" if automatic else "imex-bdf2")
    scheme = choice("time.scheme", scheme, ORDERS)
    if not automatic and scheme == "imex-bdf3":
        raise mistake("time.scheme", scheme, 'needs time.step = "auto"; or take "imex-bdf2"')
    if not automatic and "write_at" in section:
        complaint = 'needs time.step = "auto"; with equal steps, set time.write_every'
        raise mistake("time.write_at", section["write_at"], complaint)
    every = section.get("write_every")
    return TimeSettings(
        initial=reader.field("time.initial", section.get("initial", 0), may_use_time=True),
        end=end,
        step=end / USUAL_STEPS if automatic else _step(step, end, parameters),
        scheme=scheme,
        write_every=None if every is None else parameters.integer("time.write_every", every, 1),
        write_at=_times(section.get("write_at", []), end, parameters),
        accuracy=(accuracy / 2 if accuracy else ACCURACY) if automatic else None,
    )


def _step(value: Any, end: float, parameters: Parameters) -> float:
    try:
        step = parameters.positive("time.step", value)
    except InputError as error:
        raise InputError(f'{error}; or set it to "auto"') from None
    if end / step > MAX_STEPS:
        raise mistake("time.step", step, f"over {MAX_STEPS} steps to time.end; take longer ones")
    return step


def _times(value: Any, end: float, parameters: Parameters) -> tuple[float, ...]:
    times = set()
    for index, entry in enumerate(value if isinstance(value, list) else [value]):
        key = f"time.write_at[{index}]"
        times.add(time := parameters.number(key, entry))
        if not 0 <= time <= end * (1 + 1e-12):
            raise mistake(key, entry, f"expected a time from 0 to time.end, which is {end:g}")
    return tuple(sorted(times))
