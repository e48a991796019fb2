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

DATASETS = ("fingerprint", "current", "previous", "figures")

Saved = tuple[Volume, Volume, Array]  # the current and the previous state, and some figures


class SavedSteps:
    """The steps of one problem's data; those of other data lie in other folders. Collective."""

    def __init__(self, checkpoint: Checkpoint, problem: Problem, slabs: Slabs) -> None:
        assert problem.time is not None
        self._checkpoint, self._slabs, self._team = checkpoint, slabs, slabs.chain.team
        self._problem, self._settings = problem, problem.time
        resolved, solver = problem.resolved(), problem.solver
        stated = [resolved.get(name) for name in ("parameters", "equation", "boundary", "time")]
        stated += [solver.tolerance, solver.refine or solver.rank]
        digest = hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()
        self._folder = f"steps-{digest[:12]}"
        self._known: dict[int, dict[int, Array]] = {}

    def _prints(self, step: int) -> dict[int, Array]:
        """Of all data up to a step, by slab: the text does not show a changed file or function."""
        last = step if self._problem.varies_in_time else 1
        if last not in self._known:
            first = max((known for known in self._known if known < last), default=0)
            prints = dict(self._known.get(first, {}))
            for index, single in self._slabs.singles.items():
                initial = single.nodal(self._settings.initial)
                for done in range(first + 1, last + 1):
                    time = self._settings.end * done / self._settings.steps
                    source, faces = single.data(self._problem, time)
                    found = fingerprint([initial, source, *faces, *single.drift(time)])
                    prints[index] = prints.get(index, 0) + (2 + np.sin(done)) * found
            self._known[last] = prints
        return self._known[last]

    def steps(self) -> list[int]:
        """Those that have a folder, in order."""
        found = []
        if self._team.rank == 0:
            names = (path.name for path in (self._checkpoint.folder / self._folder).glob("*"))
            found = sorted(int(name) for name in names if name.isdecimal())
        return self._team.broadcast(found)

    def save(self, step: int, current: Volume, previous: Volume, figures: Array) -> None:
        with self._team.together(local=True):
            (self._checkpoint.folder / self._folder / str(step)).mkdir(parents=True, exist_ok=True)
            for index in self._slabs.kept:
                arrays = self._prints(step)[index], current[index], previous[index], figures
                with self._checkpoint.write(self._name(step, index)) as file:
                    for name, array in zip(DATASETS, arrays):
                        put(file, name, array)

    def load(self, step: int) -> Saved | None:
        """What `save` was given; None unless all of it is there, on all ranks."""
        current, previous, figures = {}, {}, None
        with self._team.together(local=True):
            for index, expected in self._prints(step).items():
                found = self._checkpoint.read(self._name(step, index), _datasets)
                if found and same_fingerprint(found[0], expected):
                    _, current[index], previous[index], figures = found
        if self._team.any(len(current) < len(self._slabs.singles)):
            return None
        figures = self._team.broadcast(figures)
        assert figures is not None
        return current, previous, figures

    def forget(self, step: int) -> None:
        if self._team.rank == 0:
            shutil.rmtree(self._checkpoint.folder / self._folder / str(step), ignore_errors=True)

    def _name(self, step: int, single: int) -> str:
        return f"{self._folder}/{step}/{slab_name(self._slabs.partition, single)}.h5"


def _datasets(file: Any) -> list[Array]:
    return [file[name][()] for name in DATASETS]
