"""The states of time stepping in a checkpoint: a folder for each step, a file for each slab."""

import hashlib
import json
import shutil
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.sweep import Volume
from slabmpi.io.checkpoint import Checkpoint, fingerprint, put, same_fingerprint, slab_name
from slabmpi.problem import Problem

SAMPLED_TIMES = 7


class SavedSteps:
    """The steps of one problem's data; those of other data lie in other folders. Collective."""

    def __init__(self, checkpoint: Checkpoint, problem: Problem, slabs: Slabs) -> None:
        assert problem.time is not None
        self._checkpoint, self._slabs, self._team = checkpoint, slabs, slabs.chain.team
        resolved = problem.resolved()
        stated = [resolved.get(name) for name in ("parameters", "equation", "boundary", "time")]
        self._folder = (
            "steps-" + hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()[:12]
        )
        # The text does not show a change to a field's file or function; its values do.
        self._prints = {}
        with self._team.together(local=True):
            for index, single in slabs.singles.items():
                prints = [fingerprint([single.nodal(problem.time.initial)])]
                for time in np.linspace(0, problem.time.end, SAMPLED_TIMES):
                    source, faces = single.data(problem, time)
                    prints.append(fingerprint([source, *faces, *single.drift(time)]))
                self._prints[index] = np.concatenate(prints)

    def steps(self) -> list[int]:
        """Those that have a folder, in order."""
        found = []
        if self._team.rank == 0:
            names = (path.name for path in (self._checkpoint.folder / self._folder).glob("*"))
            found = sorted(int(name) for name in names if name.isdecimal())
        return self._team.broadcast(found)

    def save(self, step: int, current: Volume, previous: Volume, bound: float) -> None:
        with self._team.together(local=True):
            (self._checkpoint.folder / self._folder / str(step)).mkdir(parents=True, exist_ok=True)
            for index in self._slabs.kept:
                with self._checkpoint.write(self._name(step, index)) as file:
                    file.attrs["bound"] = bound
                    put(file, "fingerprint", self._prints[index])
                    put(file, "current", current[index])
                    put(file, "previous", previous[index])

    def load(self, step: int) -> tuple[Volume, Volume, float] | None:
        """What `save` was given; None unless all of it is there, on all ranks."""
        found: dict[int, tuple[Array, Array, float] | None] = {}
        with self._team.together(local=True):
            for index, expected in self._prints.items():

                def parse(
                    file: Any, expected: Array = expected
                ) -> tuple[Array, Array, float] | None:
                    if not same_fingerprint(file["fingerprint"][()], expected):
                        return None
                    return file["current"][()], file["previous"][()], float(file.attrs["bound"])

                found[index] = self._checkpoint.read(self._name(step, index), parse)
        whole = {index: state for index, state in found.items() if state is not None}
        if self._team.any(len(whole) < len(found)):
            return None
        bound = self._team.max(max((state[2] for state in whole.values()), default=0.0))
        return (
            {i: state[0] for i, state in whole.items()},
            {i: state[1] for i, state in whole.items()},
            bound,
        )

    def forget(self, step: int) -> None:
        if self._team.rank == 0:
            shutil.rmtree(self._checkpoint.folder / self._folder / str(step), ignore_errors=True)

    def _name(self, step: int, single: int) -> str:
        return f"{self._folder}/{step}/{slab_name(self._slabs.partition, single)}.h5"
