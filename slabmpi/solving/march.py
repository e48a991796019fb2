"""Taking time steps to the end, with a checkpoint or without."""

from collections.abc import Iterator
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np

from slabmpi.errors import Stopped
from slabmpi.io.saved_steps import SavedSteps
from slabmpi.limits import LIMITS
from slabmpi.problem import Problem
from slabmpi.solving.automatic_steps import AutomaticStepper
from slabmpi.solving.inverse import Inverse
from slabmpi.solving.timestep import Errors, Kind, State, Stepper, Steps


def stepper_for(problem: Problem, inverse: Inverse, errors: Errors | None = None) -> Steps[Any]:
    """Collective."""
    automatic = problem.time and problem.time.automatic
    return (AutomaticStepper if automatic else Stepper)(problem, inverse, errors)


def march(stepper: Steps[Any]) -> Iterator[State]:
    """The states to be written, the last one included; those of an earlier run come first.
    Collective."""
    state, inverse = stepper.start(), stepper.inverse
    run, log, checkpoint = inverse.run, inverse.log, inverse.checkpoint
    saved = checkpoint and stepper.saved_in(checkpoint)
    yield state
    if checkpoint and saved:
        for state in _resumed(stepper, saved):
            if state.written:
                yield state
        run.warn(*checkpoint.warnings())
        if state.step:
            run.progress.say(f"resuming after {stepper.describe(state)}")
    last_step, last_written, saved_at = state.step, state.written, monotonic()

    def save() -> None:
        nonlocal last_step, last_written, saved_at
        if saved and state.step > last_step:
            with run.timer("write"):
                volumes, small = stepper.packed(state)
                small |= {"figures": np.append(state.bound, log.figures)}
                small |= {} if state.fluxes is None else {"fluxes": state.fluxes}
                if stepper.errors and stepper.errors.snapshots:
                    small["snapshots"] = np.array(stepper.errors.snapshots)
                saved.save(state.step, volumes, small)
                if not last_written:
                    saved.forget(last_step)
            last_step, last_written, saved_at = state.step, state.written, monotonic()

    ticks = range(stepper.ticks_done(state) + 1, stepper.ticks + 1)
    for tick in run.progress.track(stepper.label, ticks):
        while stepper.ticks_done(state) < tick:
            try:
                state = stepper.advance(state)
            except Stopped:
                save()
                raise
            if saved and (
                state.written or run.team.any(monotonic() > saved_at + LIMITS.save_seconds)
            ):
                save()
            if state.written:
                yield state
    stepper.conclude(state)


def _resumed(stepper: Steps[Kind], saved: SavedSteps) -> Iterator[Kind]:
    """The saved states. One is of use only if every snapshot before it survived too."""
    with stepper.inverse.run.timer("write"):
        steps = saved.steps()
    snapshots = 1
    for step in steps:
        if found := saved.load(step):
            state, small = stepper.unpacked(step, found), found[1]
            if state.earlier > snapshots:
                return
            if stepper.errors and "snapshots" in small:
                stepper.errors.snapshots[:] = small["snapshots"].tolist()
            stepper.inverse.log.add_figures(small["figures"][1:])
            snapshots += state.written
            yield replace(state, bound=small["figures"][0], fluxes=small.get("fluxes"))
