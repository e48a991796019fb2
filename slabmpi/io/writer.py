"""Writing a solution file: rank 0 makes its structure, and all ranks fill in the values."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.nodal import Nodal
from slabmpi.discretization.scheme import scheme_of
from slabmpi.errors import InputError
from slabmpi.io import collective
from slabmpi.io.atomic import AtomicFile, FilePath
from slabmpi.io.chunks import Part, ReservingFile
from slabmpi.io.layout import Layout
from slabmpi.io.rounds import Job, assemble, in_rounds, share_out
from slabmpi.io.shared_file import SharedFile
from slabmpi.io.undated import create_file
from slabmpi.io.xdmf import xdmf_path
from slabmpi.parallel.team import Team
from slabmpi.problem import Field, Problem, restore
from slabmpi.problem.entries import choice

ROUTE_VARIABLE = "SLABMPI_OUTPUT"
ROUTES = ("collective", "separate", "single")  # each gives way to the next, where it must


class Snapshot(Protocol):
    """What the writer asks of a Solution."""

    time: float | None
    conserved_fluxes: Array | None

    @property
    def nodal(self) -> Nodal: ...

    @property
    def probes(self) -> Array: ...

    def all_fluxes(self) -> Array: ...


class SolutionWriter:
    """A context manager whose file replaces `path` on a clean exit, and only then. Collective.

    Entering it raises InputError if the path cannot be written.
    """

    def __init__(self, path: FilePath, problem: Problem, team: Team) -> None:
        self._path, self._problem, self._team = path, problem, team
        self._layout = Layout(problem)
        self._cleanup = ExitStack()
        self._dtype: np.dtype | None = None
        self._times: list[float | None] = []
        self._fluxes: list[Array] = []
        self._claimed = 0  # bytes for which the disk has set room aside

    def __enter__(self) -> "SolutionWriter":
        with ExitStack() as cleanup:
            with self._team.together():
                self._start(cleanup)
            self._cleanup = cleanup.pop_all()
        return self

    def _start(self, cleanup: ExitStack) -> None:
        team, made, route = self._team, None, ""
        # Conserved fluxes cannot be had from the values. The first snapshot has none yet.
        keeps_fluxes = bool(self._problem.time) and scheme_of(self._problem).conserves
        if team.rank == 0:
            route = choice(ROUTE_VARIABLE, os.environ.get(ROUTE_VARIABLE) or ROUTES[0], ROUTES)
            made = self._create(cleanup)
            keeps_fluxes |= not _has_diffusion(restore(self._problem.resolved()))
        self._keeps_fluxes, route = team.broadcast((keeps_fluxes, route))
        self._shared = shared = SharedFile(made, team, wanted=route != "single")
        cleanup.callback(shared.close)
        suits = route == "collective" and len(shared.writers) == team.size > 1
        self._collective = suits and not team.any(not collective.is_possible(shared.path))
        if team.rank == 0:
            with self._structure(new=True) as file:
                self._layout.start(file)
        if self._problem.domain.mapped:
            self._write_map()

    def _create(self, cleanup: ExitStack) -> AtomicFile:
        self._data = cleanup.enter_context(ReservingFile(self._path))
        if self._data.target.suffix.lower() == ".xdmf":
            raise InputError(f"'{self._data.shown}' is to hold HDF5, not XDMF; end it in .h5")
        self._description = cleanup.enter_context(AtomicFile(xdmf_path(self._path)))
        return self._data

    @contextmanager
    def _structure(self, new: bool = False) -> Iterator[Any]:
        """The h5py file, on rank 0. It is closed while the values are written."""
        import h5py

        try:
            # Through a Python file HDF5 takes no locks. Format 1.10 has checksums on its structure.
            if new:
                create_file(self._data)
            with h5py.File(self._data, "r+", libver=("v110", "v110"), rdcc_nbytes=0) as file:
                yield file
        finally:
            self._data.check()

    def _write_map(self) -> None:
        layout, rank = self._layout, self._team.rank

        def coordinates(jobs: dict[int, Job]) -> Array:
            return layout.coordinates(jobs[rank].planes) if rank in jobs else np.empty(0)

        jobs = share_out(layout.grid, 1, [], self._shared.writers)
        like = np.broadcast_to(0.0, (*layout.grid.shape, 3))
        self._fill(
            jobs, like, lambda job, values: layout.map_parts(job.planes, values), coordinates
        )

    def append(self, solution: Snapshot) -> None:
        """Add a snapshot; a steady problem has just one."""
        nodal, team, number = solution.nodal, self._team, len(self._times)
        dtype = np.dtype(complex if team.any(nodal.values.dtype.kind == "c") else float)
        if self._dtype is None:
            self._dtype = dtype
            self._keeps_fluxes |= solution.conserved_fluxes is not None
        elif self._problem.time is None:
            raise ValueError("a steady problem has only one snapshot")
        if not np.can_cast(dtype, self._dtype):
            raise ValueError("a complex snapshot cannot follow real ones")
        if self._keeps_fluxes:
            self._fluxes.append(solution.all_fluxes())
        self._times.append(solution.time)

        def parts(job: Job, values: Array) -> list[Part]:
            return self._layout.value_parts(number, job.source, job.planes, values)

        with team.together():
            owners = team.gather(nodal.owned)
            if team.rank == 0:
                with self._structure() as file:
                    self._layout.add_snapshot(file, number, solution.time, self._dtype)
            jobs = share_out(nodal.grid, self._problem.count, owners, self._shared.writers)
            like = np.broadcast_to(np.zeros((), self._dtype), nodal.grid.shape)
            self._fill(
                jobs, like, parts, partial(assemble, nodal=nodal, dtype=like.dtype, team=team)
            )

    def _fill(
        self,
        jobs: list[Job],
        like: Array,
        parts_of: Callable[[Job, Array], list[Part]],
        values_for: Callable[[dict[int, Job]], Array],
    ) -> None:
        """Reserve the jobs' chunks, and write them. `like` stands for the values on all planes."""
        team = self._team
        addresses: list[list[int]] = [[] for _ in range(team.size)]
        if team.rank == 0:
            with self._structure() as file:
                for job in jobs:
                    for part in parts_of(job, like[: len(job.planes)]):
                        reserve = partial(self._data.reserve, file[part.dataset])
                        addresses[job.writer] += map(reserve, part.chunks())
        with self._writing(iter(team.scatter(addresses))) as write:
            for now in in_rounds(jobs):
                values = values_for(now)
                write(parts_of(now[team.rank], values) if team.rank in now else [])

    @contextmanager
    def _writing(self, addresses: Iterator[int]) -> Iterator[Callable[[list[Part]], None]]:
        """Give a collective function that writes this rank's parts of a round."""
        team, file = self._team, None
        if self._collective and team.any(team.rank == 0 and self._claim_room()):
            file = collective.CollectiveFile.open(self._shared.path, team)
        if file:
            with file.writing() as write:
                yield write
        else:
            self._collective = False
            yield lambda parts: self._shared.write(
                (next(addresses), chunk.encoded()) for part in parts for chunk in part.chunks()
            )

    def _claim_room(self) -> bool:
        start, self._claimed = self._claimed, self._data.seek(0, os.SEEK_END)
        return collective.claim_room(self._data.fileno(), start, self._claimed)

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        with self._cleanup:
            if kind is not None:
                return
            with self._team.together():
                if self._dtype is None:
                    raise ValueError("nothing was appended to the solution file")
                self._shared.finish()
                if self._team.rank == 0:
                    self._commit(self._dtype)

    def _commit(self, dtype: np.dtype) -> None:
        if self._keeps_fluxes:
            with self._structure() as file:
                self._layout.add_fluxes(file, np.array(self._fluxes))
        self._description.write(self._layout.xdmf(Path(self._path).name, self._times, dtype))
        # Both are safely on the disk before either replaces its predecessor.
        self._description.finish()
        self._data.commit()
        self._description.commit()


def _has_diffusion(problem: Problem) -> bool:
    """If the saved problem cannot evaluate it, the file must keep the fluxes."""
    diffusion = problem.equation.diffusion
    fields = [diffusion] if isinstance(diffusion, Field) else [a for row in diffusion for a in row]
    return all(field.available for field in fields)
