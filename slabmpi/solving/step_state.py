"""The state that automatic time steps have reached, and its form in a checkpoint."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from slabmpi.interface.slabs import Volume
from slabmpi.io.saved_steps import Saved
from slabmpi.solving.step_control import Course
from slabmpi.solving.timestep import State


@dataclass(frozen=True, kw_only=True)
class Reached(State):
    """`step` counts all tries. The last states come with their errors, the latest first; there is
    only one at a switch. While large errors are excused, `anchor` is the state at that switch."""

    times: tuple[float, ...]
    values: tuple[Volume, ...]
    estimates: tuple[Volume, ...]
    course: Course
    stretches: tuple[tuple[float, ...], ...] = ()  # of steps: their level, end and number
    expected: tuple[float, ...] = ()  # the norm of the response to each of the data's peaks
    anchor: "Reached | None" = None


def reached(
    times: tuple[float, ...],
    values: tuple[Volume, ...],
    estimates: tuple[Volume, ...],
    course: Course,
    bound: float,
    **more: Any,
) -> Reached:
    own = {"times": times, "values": values, "estimates": estimates, "course": course}
    more = {"earlier": 0, "time": times[0]} | own | more
    return Reached(values[0], values[:2][-1], bound, estimates[0], **more)


def steps_taken(state: Reached) -> int:
    return int(sum(steps for _, _, steps in state.stretches))


def extended(
    stretches: tuple[tuple[float, ...], ...], level: int, time: float
) -> tuple[tuple[float, ...], ...]:
    if stretches and stretches[-1][0] == level:
        return (*stretches[:-1], (level, time, stretches[-1][2] + 1))
    return (*stretches, (level, time, 1))


def pack(state: Reached) -> Saved:
    volumes = {"current": state.current, "previous": state.previous}
    for prefix, one in (("", state), ("anchor_", state.anchor)):
        for k, pair in enumerate(zip(one.values, one.estimates) if one else ()):
            volumes |= {f"{prefix}values{k}": pair[0], f"{prefix}errors{k}": pair[1]}
    del volumes["values0"]
    volumes.pop("values1", None)
    return volumes, {"course": np.frombuffer(json.dumps(_figures(state)).encode(), np.uint8)}


def unpack(step: int, saved: Saved) -> Reached:
    volumes = saved[0] | {"values0": saved[0]["current"], "values1": saved[0]["previous"]}

    def state_of(figures: dict[str, Any], prefix: str) -> Reached:
        times, anchor = tuple(figures.pop("times")), figures.pop("anchor")
        values, errors = (
            tuple(volumes[f"{prefix}{name}{k}"] for k in range(len(times)))
            for name in ("values", "errors")
        )
        figures |= {"course": Course(*figures["course"]), "step": step}
        figures["anchor"] = anchor and state_of(anchor, "anchor_")
        return reached(times, values, errors, **figures)

    return state_of(json.loads(saved[1]["course"].tobytes()), "")


def _figures(state: Reached) -> dict[str, Any]:
    """All but its volumes and fluxes, for JSON."""
    names = "times", "course", "stretches", "expected", "bound", "written", "earlier"
    found = {name: getattr(state, name) for name in names}
    return found | {"anchor": state.anchor and _figures(state.anchor)}
