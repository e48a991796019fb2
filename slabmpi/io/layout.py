"""What a solution file holds, and where. docs/formats.md describes it for users."""

import json
from importlib import metadata
from math import ceil
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.nodal import block_length, blocks
from slabmpi.io.xdmf import Snapshot, describe
from slabmpi.problem import Problem

FORMAT = "slabmpi solution"
VERSION = 1

AXES = ("x", "y", "z")
PHYSICAL = ("physical_x", "physical_y", "physical_z")
EXCLUDED = "excluded"
FLUX = "derived/flux"
VIEW_POINTS = "/view/points"


def leading_axes(problem: Problem) -> list[str]:
    """The axes of /u before those of space."""
    return ["t"] * (problem.time is not None) + ["source"] * problem.several


class Layout:
    """Fills an open h5py file, on one process and a block of planes at a time.

    XDMF knows neither complex numbers nor arrays whose last axis varies fastest, so /view holds
    a copy of the values in the form that it can describe.
    """

    def __init__(self, file: Any, problem: Problem) -> None:
        self.file = file
        self.problem = problem
        self.grid = Grid.of(self.problem)
        self.snapshots: list[Snapshot] = []
        self._chunk = (block_length(self.grid), *map(_chunk_side, self.grid.shape[1:]))
        self._scales = [self._scale(n, data=axis.nodes) for n, axis in zip(AXES, self.grid.axes)]
        # Strings of fixed length lie under the checksums of the file's structure; others do not.
        self.file.attrs["format"] = np.bytes_(FORMAT)
        self.file.attrs["format_version"] = VERSION
        self.file.attrs["slabmpi_version"] = np.bytes_(metadata.version("slabmpi"))
        self.file.attrs["problem"] = np.bytes_(json.dumps(self.problem.resolved()))
        if self.grid.holes:
            removed = self.grid.holes.removed.astype(np.uint8)
            self.file.create_dataset(EXCLUDED, data=removed, fletcher32=True)

    def write_map(self) -> None:
        """The physical coordinates of a mapped domain's nodes."""
        names = PHYSICAL[: self.grid.dimension]
        datasets = [self._on_grid(name, float, []) for name in names]
        view = self._view(VIEW_POINTS, 3)
        first, *others = self.grid.mesh
        for planes in blocks(self.grid):
            where = slice(planes.start, planes.stop)
            points = self.problem.domain.points([first[where], *others])
            coordinates = np.zeros((3, *points.shape))
            for number, dataset in enumerate(datasets):
                coordinates[number] = points.physical[number]
                dataset[where] = coordinates[number]
            view[:, :, where] = coordinates.T.reshape(*view.shape[:2], -1, 3)

    def start_snapshot(self, time: float | None, dtype: np.dtype) -> None:
        if not self.snapshots:
            self._create_values(dtype)
        number = len(self.snapshots)
        if self.problem.time is not None:
            for name in ("u", "t"):
                self.file[name].resize(number + 1, axis=0)
            self.file["t"][number] = time
        names = (name for source in range(self.problem.count) for name in self._view_names(source))
        fields = {name: self._view(f"/view/{number}/{name}").name for name in names}
        self.snapshots.append((time, fields))

    def write(self, source: int, planes: range, values: Array) -> None:
        """One block of one right-hand side of the latest snapshot."""
        position = {"t": len(self.snapshots) - 1, "source": source}
        where = slice(planes.start, planes.stop)
        self.file["u"][*map(position.get, leading_axes(self.problem)), where] = values
        for name, part in zip(self._view_names(source), (np.real, np.imag), strict=False):
            view = self.file[self.snapshots[-1][1][name]]
            view[:, :, where] = part(values).T.reshape(*view.shape[:2], -1)

    def write_fluxes(self, fluxes: Array) -> None:
        """Those of a Solution, for each snapshot."""
        self.file.create_dataset(FLUX, data=fluxes, fletcher32=True)

    def xdmf(self, filename: str) -> bytes:
        points = VIEW_POINTS if self.problem.domain.mapped else None
        return describe(filename, self.grid.shape, points, self.snapshots)

    def _create_values(self, dtype: np.dtype) -> None:
        leading = []
        if self.problem.time is not None:
            leading += [self._scale("t", shape=(0,), maxshape=(None,), dtype=float, chunks=(64,))]
        if self.problem.several:
            leading.append(self._scale("source", data=np.arange(self.problem.count)))
        values = self._on_grid("u", dtype, leading)
        if self.problem.domain.mapped:
            values.attrs["coordinates"] = np.bytes_(" ".join(PHYSICAL[: self.grid.dimension]))

    def _scale(self, name: str, **contents: Any) -> Any:
        scale = self.file.create_dataset(name, fletcher32=True, **contents)
        scale.make_scale(name)
        return scale

    def _on_grid(self, name: str, dtype: Any, leading: list[Any]) -> Any:
        scales = [*leading, *self._scales]
        dataset = self.file.create_dataset(
            name,
            shape=[len(scale) for scale in scales],
            maxshape=[scale.maxshape[0] for scale in scales],
            dtype=dtype,
            chunks=(*[1] * len(leading), *self._chunk),
            fletcher32=True,
        )
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
        return dataset

    def _view(self, name: str, *components: int) -> Any:
        shape, chunk = ((*sizes, 1)[2::-1] + components for sizes in (self.grid.shape, self._chunk))
        return self.file.create_dataset(name, shape, float, chunks=chunk)

    def _view_names(self, source: int) -> list[str]:
        name = f"u_{source}" if self.problem.several else "u"
        return [f"{name}_real", f"{name}_imaginary"] if self.file["u"].dtype.kind == "c" else [name]


def _chunk_side(nodes: int) -> int:
    """A chunk is a block, but huge planes are cut evenly: HDF5's chunks must stay below 4 GiB."""
    return ceil(nodes / ceil(nodes / 4096))
