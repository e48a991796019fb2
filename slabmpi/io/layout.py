"""What a solution file holds, and where. docs/formats.md describes it for users."""

import json
from collections.abc import Sequence
from importlib import metadata
from math import ceil
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.nodal import block_length
from slabmpi.io.chunks import Part
from slabmpi.io.undated import require_parents
from slabmpi.io.xdmf import Snapshot, describe
from slabmpi.problem import Problem

FORMAT = "slabmpi solution"
VERSION = 1

AXES = ("x", "y", "z")
PHYSICAL = ("physical_x", "physical_y", "physical_z")
EXCLUDED = "excluded"
FLUX = "derived/flux"
VIEW_POINTS = "/view/points"
LONGEST_SIDE = 4096  # of a chunk, which HDF5 needs to stay below 4 GiB


def leading_axes(problem: Problem) -> list[str]:
    """The axes of /u before those of space."""
    return ["t"] * (problem.time is not None) + ["source"] * problem.several


class Layout:
    """Makes the datasets in an open h5py file, and says which parts of them a block of planes is.

    XDMF knows neither complex numbers nor arrays whose last axis varies fastest, so /view holds
    a copy of the values in the form that it can describe.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.grid = Grid.of(self.problem)
        self._chunk = (block_length(self.grid), *map(_chunk_side, self.grid.shape[1:]))
        self._physical = PHYSICAL[: self.grid.dimension]

    def start(self, file: Any) -> None:
        """All that does not depend on the solution. The map is left to be filled in."""
        for name, axis in zip(AXES, self.grid.axes):
            _scale(file, name, data=axis.nodes)
        # Strings of fixed length lie under the checksums of the file's structure; others do not.
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = VERSION
        file.attrs["slabmpi_version"] = np.bytes_(metadata.version("slabmpi"))
        file.attrs["problem"] = np.bytes_(json.dumps(self.problem.resolved()))
        if self.grid.holes:
            removed = self.grid.holes.removed.astype(np.uint8)
            file.create_dataset(EXCLUDED, data=removed, fletcher32=True)
        if self.problem.domain.mapped:
            for name in self._physical:
                self._on_grid(file, name, float, [])
            self._view(file, VIEW_POINTS, 3)

    def add_snapshot(self, file: Any, number: int, time: float | None, dtype: np.dtype) -> None:
        """Its values are left to be filled in."""
        if number == 0:
            self._create_values(file, dtype)
        if self.problem.time is not None:
            for name in ("u", "t"):
                file[name].resize(number + 1, axis=0)
            file["t"][number] = time
        for source in range(self.problem.count):
            for dataset in self._views(number, source, dtype).values():
                self._view(file, dataset)

    def add_fluxes(self, file: Any, fluxes: Array) -> None:
        """Those of a Solution, for each snapshot."""
        require_parents(file, FLUX)
        file.create_dataset(FLUX, data=fluxes, fletcher32=True)

    def coordinates(self, planes: range) -> Array:
        """The physical ones of the nodes, (planes, ..., 3)."""
        first, *others = self.grid.mesh
        points = self.problem.domain.points([first[planes.start : planes.stop], *others])
        found = np.zeros((*points.shape, 3))
        for number, coordinate in enumerate(points.physical):
            found[..., number] = coordinate
        return found

    def map_parts(self, planes: range, coordinates: Array) -> list[Part]:
        """Where the `coordinates` of a block go."""
        each = enumerate(self._physical)
        parts = [self._part(name, [], planes, coordinates[..., number]) for number, name in each]
        return [*parts, self._view_part(VIEW_POINTS, planes, coordinates)]

    def value_parts(self, snapshot: int, source: int, planes: range, values: Array) -> list[Part]:
        """Where a block (planes, ...) of one right-hand side goes."""
        leading = [{"t": snapshot, "source": source}[name] for name in leading_axes(self.problem)]
        views = zip(self._views(snapshot, source, values.dtype).values(), (np.real, np.imag))
        parts = [self._view_part(dataset, planes, take(values)) for dataset, take in views]
        return [self._part("u", leading, planes, values), *parts]

    def xdmf(self, filename: str, times: Sequence[float | None], dtype: np.dtype) -> bytes:
        snapshots: list[Snapshot] = [(time, {}) for time in times]
        for number, source in np.ndindex(len(times), self.problem.count):
            snapshots[number][1].update(self._views(number, source, dtype))
        points = VIEW_POINTS if self.problem.domain.mapped else None
        return describe(filename, self.grid.shape, points, snapshots)

    def _create_values(self, file: Any, dtype: np.dtype) -> None:
        if self.problem.time is not None:
            _scale(file, "t", shape=(0,), maxshape=(None,), dtype=float, chunks=(64,))
        if self.problem.several:
            _scale(file, "source", data=np.arange(self.problem.count))
        values = self._on_grid(file, "u", dtype, leading_axes(self.problem))
        if self.problem.domain.mapped:
            values.attrs["coordinates"] = np.bytes_(" ".join(self._physical))

    def _on_grid(self, file: Any, name: str, dtype: Any, leading: list[str]) -> Any:
        scales = [file[axis] for axis in (*leading, *AXES[: self.grid.dimension])]
        dataset = file.create_dataset(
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

    def _part(self, dataset: str, leading: list[int], planes: range, values: Array) -> Part:
        ones, corner = (1,) * len(leading), (*leading, planes.start, *[0] * (values.ndim - 1))
        return Part(dataset, corner, values[(None,) * len(ones)], ones + self._chunk, checked=True)

    def _view(self, file: Any, name: str, *components: int) -> None:
        shape, chunk = (_turned(sizes) + components for sizes in (self.grid.shape, self._chunk))
        require_parents(file, name)
        file.create_dataset(name, shape, float, chunks=chunk)

    def _view_part(self, dataset: str, planes: range, values: Array) -> Part:
        solid = values if self.grid.dimension == 3 else values[:, :, None]
        components = solid.shape[3:]
        corner, chunk = (0, 0, planes.start, *[0] * len(components)), _turned(self._chunk)
        return Part(dataset, corner, solid.swapaxes(0, 2), chunk + components, checked=False)

    def _views(self, snapshot: int, source: int, dtype: np.dtype) -> dict[str, str]:
        """The datasets of one right-hand side, by the names that ParaView shows."""
        name = f"u_{source}" if self.problem.several else "u"
        names = [f"{name}_real", f"{name}_imaginary"] if dtype.kind == "c" else [name]
        return {name: f"/view/{snapshot}/{name}" for name in names}


def _scale(file: Any, name: str, **contents: Any) -> None:
    file.create_dataset(name, fletcher32=True, **contents).make_scale(name)


def _turned(sizes: tuple[int, ...]) -> tuple[int, ...]:
    return (*sizes, 1)[2::-1]


def _chunk_side(nodes: int) -> int:
    """A chunk is a block, but huge planes are cut evenly."""
    return ceil(nodes / ceil(nodes / LONGEST_SIDE))
