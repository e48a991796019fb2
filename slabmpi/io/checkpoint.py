"""Finished work kept on disk: one HDF5 file for each slab's blocks, and for each slab's state.

Files are named by their cells, not by their rank, so that any number of ranks can resume.
"""

import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.partition import Partition
from slabmpi.errors import InputError
from slabmpi.interface.low_rank import LowRankBlocks
from slabmpi.interface.slabs import Slabs
from slabmpi.interface.transfer import Block, Blocks, Stacked
from slabmpi.io.atomic import AtomicFile, FilePath, remove_unfinished
from slabmpi.linalg.dense import DenseMatrix
from slabmpi.linalg.hbs import HBSMatrix, Level
from slabmpi.parallel.team import Team
from slabmpi.policy.strategy import Begun
from slabmpi.problem import DiscretizationSettings, Problem
from slabmpi.problem.fingerprint import fingerprint, same_fingerprint
from slabmpi.problem.settings import METHODS, Variant

FORMAT_VERSION = 2
OWN_NAMES = re.compile(r"operator\.h5|(blocks|open)(-\d+){3}\.h5|steps-[0-9a-f]{12}")
Content = TypeVar("Content")


class Checkpoint:
    """A folder of finished work. Making one is collective.

    `problem` has the scheme that began the work, unless it names another, and the grid that its
    accuracy had led to.
    """

    def __init__(self, folder: FilePath, problem: Problem, team: Team) -> None:
        self.folder, self.problem, self._team = Path(folder), problem, team
        self._damaged: list[str] = []
        stored = None
        with team.together():
            if team.rank == 0:
                try:
                    self.folder.mkdir(parents=True, exist_ok=True)
                except OSError as error:
                    raise InputError(
                        f"cannot make the checkpoint folder '{folder}': {error.strerror}"
                    ) from None
                AtomicFile(self.folder / "operator.h5", tidy=False).discard()
                remove_unfinished(self.folder, OWN_NAMES.pattern)
                stored = self.read("operator.h5", lambda file: json.loads(file.attrs["layout"]))
        self._stored = team.broadcast(stored)
        if self._stored is not None:
            self.problem = _as_stored(problem, self._stored)
            self._compare_grids(self._stored["grid"], len(self._stored["cuts"]) - 1)

    @staticmethod
    def _grid(problem: Problem) -> dict[str, Any]:
        settings, domain = problem.discretization.resolved(), problem.domain
        settings.pop("accuracy", None)
        entries = {f"discretization.{key}": value for key, value in settings.items()}
        entries |= {"domain.bounds": domain.bounds, "domain.periodic": domain.periodic}
        return json.loads(json.dumps(entries))

    def _compare_grids(self, stored: dict[str, Any], slabs: int) -> None:
        for key, value in self._grid(self.problem).items():
            fitting = ("auto", slabs) if key == "discretization.slabs" else ()
            if value not in (stored[key], *fitting):
                raise self._refusal(f"its {key} is {stored[key]}, not {value}")

    def start_over(self) -> None:
        """Drop all work, since another grid is to follow. Collective."""
        self._stored = None
        self._team.sum(0)  # nobody is still writing
        with self._team.together():
            if self._team.rank == 0:
                for path in sorted(
                    self.folder.iterdir(), key=lambda one: one.name == "operator.h5"
                ):
                    if OWN_NAMES.fullmatch(path.name):
                        shutil.rmtree(path) if path.is_dir() else path.unlink()

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"the checkpoint '{self.folder}' belongs to another operator: {reason}. "
            "Choose another folder, or delete this one"
        )

    @property
    def begun(self) -> Begun | None:
        found = self._stored
        return found and Begun(tuple(found["cuts"]), found["shift"], found.get("open", False))

    def adopt(self, slabs: Slabs) -> None:
        """Refuse slabs of another operator than the stored one; else record them. Collective."""
        self._prints = {i: fingerprint(one.coefficients()) for i, one in slabs.singles.items()}
        own = {slab_name(slabs.partition, i): self._prints[i] for i in slabs.kept}
        layout = {
            "grid": self._grid(slabs.problem),
            "cuts": list(slabs.partition.cuts),
            "shift": slabs.shift,
        }
        layout["open"] = slabs.partition.open
        layout["variant"] = self.problem.discretization.variant.value
        resumed = self.begun == Begun(slabs.partition.cuts, slabs.shift, slabs.partition.open)
        stored = None
        with self._team.together():
            if resumed:
                stored = self.read(
                    "operator.h5", lambda file: {name: file[name][()] for name in own}
                )
            for name, found in (stored or {}).items():
                if not same_fingerprint(found, own[name]):
                    raise self._refusal(
                        "its coefficients, kinds of boundary condition or time step differ"
                    )
        if self._team.any(stored is None):
            parts = self._team.gather_to_first(own)
            with self._team.together():
                if self._team.rank == 0:
                    with self.write("operator.h5") as file:
                        file.attrs["layout"] = json.dumps(layout)
                        for name, found in (item for part in parts for item in part.items()):
                            put(file, name, found)
            self._stored = layout

    def save_blocks(self, slabs: Slabs, double: int, blocks: Blocks) -> None:
        partition = slabs.partition
        with slabs.run.timer("write"), self.write(_blocks_name(partition, double)) as file:
            file.attrs.update(error=blocks.error, rank=blocks.rank)
            put(file, "fingerprint", self._operator_print(partition, double))
            if isinstance(blocks, LowRankBlocks):
                put(file, "basis", blocks.basis)
            for side, block in blocks.by_side.items():
                for name, array in _arrays(block).items():
                    put(file, f"side{side}/{name}", array)

    def load_blocks(self, partition: Partition, double: int) -> Blocks | None:
        def parse(file: Any) -> Blocks | None:
            if not same_fingerprint(
                file["fingerprint"][()], self._operator_print(partition, double)
            ):
                return None
            by_side = {side: _block(file[f"side{side}"]) for side in partition.sides(double)}
            dtype = next(iter(by_side.values())).dtype
            error, rank = float(file.attrs["error"]), int(file.attrs["rank"])
            if "basis" in file:
                return LowRankBlocks(by_side, dtype, error, rank, basis=file["basis"][()])
            return Blocks(by_side, dtype, error, rank)

        return self.read(_blocks_name(partition, double), parse) if partition.interfaces else None

    def warnings(self) -> list[str]:
        """Collective."""
        names = (name for names in self._team.gather(self._damaged) for name in names)
        return [f"'{self.folder / name}' was damaged, and is rebuilt" for name in names]

    def _operator_print(self, partition: Partition, double: int) -> Array:
        return np.concatenate([self._prints[single] for single in partition.singles(double)])

    @contextmanager
    def write(self, name: str) -> Iterator[Any]:
        """An HDF5 file that appears when the block ends."""
        import h5py

        with AtomicFile(self.folder / name, tidy=False) as atomic:
            # Format 1.10 has checksums on its structure.
            with h5py.File(atomic, "w", libver=("v110", "v110")) as file:
                file.attrs.update(format="slabmpi checkpoint", format_version=FORMAT_VERSION)
                yield file
            if atomic.path.exists():  # or a run that began meanwhile took it for a killed one's
                atomic.commit()

    def read(self, name: str, parse: Callable[[Any], Content]) -> Content | None:
        """What `parse` makes of a file; None if that is missing or damaged."""
        import h5py

        path = self.folder / name
        if not path.exists():
            return None
        try:
            with path.open("rb") as stream, h5py.File(stream, "r") as file:
                if file.attrs["format_version"] > FORMAT_VERSION:
                    raise InputError(
                        f"'{path}' was written by a newer slabmpi; upgrade to resume from it"
                    )
                return parse(file)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError):
            self._damaged.append(name)
            return None


def _as_stored(problem: Problem, layout: dict[str, Any]) -> Problem:
    settings, method = problem.discretization, layout["grid"]["discretization.method"]
    if settings.named and settings.method != method:
        return problem
    variant = Variant(layout.get("variant", Variant.SAMPLED.value))
    order = settings.order if METHODS[method].has_order else layout["grid"]["discretization.order"]
    settings = replace(settings, method=method, order=order, variant=variant)
    if not settings.chosen and layout["grid"]["domain.bounds"] == [
        *map(list, problem.domain.bounds)
    ]:
        settings = _with_stored_choice(settings, layout["grid"])
    return problem.with_discretization(settings)


def _with_stored_choice(
    settings: DiscretizationSettings, grid: dict[str, Any]
) -> DiscretizationSettings:
    """The search for an accuracy goes on from the grid that it had come to."""
    if "order" in settings.free:
        settings = replace(settings, order=grid["discretization.order"])
    if "cells" in settings.free:
        edges = tuple(
            tuple(one) if isinstance(one, list) else () for one in grid["discretization.cells"]
        )
        cells = tuple(
            len(own) - 1 if own else n for own, n in zip(edges, grid["discretization.cells"])
        )
        settings = replace(settings, cells=cells, edges=edges)
    return replace(settings, chosen=True)


def put(file: Any, name: str, array: Array) -> None:
    """With a checksum, so that damage is noticed."""
    file.create_dataset(name, data=array, fletcher32=True)


def slab_name(partition: Partition, single: int) -> str:
    cells = partition.cells(single)
    return f"cells-{cells.start}-{cells.stop}"


def _blocks_name(partition: Partition, double: int) -> str:
    left, right = (partition.cells(single) for single in partition.singles(double))
    return f"{'open' if partition.open else 'blocks'}-{left.start}-{left.stop}-{right.stop}.h5"


def _arrays(block: Block) -> dict[str, Array]:
    if isinstance(block, Stacked):
        parts = enumerate(map(_arrays, block.parts))
        return {f"to{k}/{name}": array for k, part in parts for name, array in part.items()}
    if isinstance(block, DenseMatrix):
        return {"entries": block.entries}
    assert isinstance(block, HBSMatrix)
    arrays = {"leaves": block.leaves, "root": block.root}
    for depth, level in enumerate(block.levels):
        arrays |= {f"level{depth}/{name}": array for name, array in level._asdict().items()}
    return arrays


def _block(group: Any) -> Block:
    if "entries" in group:
        return DenseMatrix(group["entries"][()])
    return Stacked([_hbs(group["to0"]), _hbs(group["to1"])]) if "to0" in group else _hbs(group)


def _hbs(group: Any) -> HBSMatrix:
    leaves = group["leaves"][()]
    depths = range(len(leaves).bit_length() - 1)
    levels = [Level(*(group[f"level{d}/{name}"][()] for name in Level._fields)) for d in depths]
    return HBSMatrix(leaves, levels, group["root"][()])
