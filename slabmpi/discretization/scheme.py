"""What a discretization provides: a range of cells in, a local system out."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.linalg.stencil import Lattice, Stencil

Function = Callable[[Sequence[Array]], Array]  # of reference coordinates, as an open grid


class Keep(IntEnum):
    """For which later calls `Scheme.matrix` keeps what it found; each includes those before."""

    NOTHING = 0
    ON_NODES = 1
    LOAD = 2  # of a source; only a hint, since `load` can make up for it


class Load(NamedTuple):
    rows: Array  # the right-hand side, (sites, block, columns)
    inner: list[list[Array]]  # whatever else the scheme needs to give the values at all nodes


class Samples(NamedTuple):
    """The coefficients where the scheme took them. For each axis, the three broadcast together."""

    conductivity: list[Array]  # Gᵢᵢ
    drift: list[Array]  # βᵢ; empty without convection
    reaction: list[Array]  # ρ
    others: list[Array]  # the rest of G


class Scheme(Protocol):
    """The equations of one single slab, on all sites of its closed box.

    A row on the box's surface holds this slab's share alone: its outward flux, times the product
    of `weights` along the other axes. So two slabs join by adding their rows, and a boundary
    condition is imposed in the same way for all schemes.

    Arrays on nodes have the shape (*grid.shape, columns).
    """

    lattice: Lattice
    samples: Samples
    symmetric: bool
    weights: list[Array]  # for each axis and node; zero where no equation is enforced
    unknown_at: Array  # for each node, its index among the sites' unknowns, or -1
    # How much eliminating inner nodes amplifies; huge for a resonant cell. Set by `matrix`.
    growth: float
    patch_growth: float  # the same, for the faces inside patches; zero if there are none
    # For each cell, the part of the diffusion that the scheme cannot follow; broadcastable.
    roughness: Array

    def __init__(self, medium: Medium, grid: Grid) -> None:
        """Samples the coefficients, which finds bad input; the heavy work waits for `matrix`."""

    @staticmethod
    def stencil(grid: Grid, mixed: bool) -> Stencil: ...

    def matrix(self, dtype: np.dtype, keep: Keep) -> Array:
        """Values for a StencilMatrix."""

    def sample(self, function: Function, may_jump: bool) -> Array:
        """A function on the nodes, as the equations see it; broadcastable to grid.shape."""

    def gradient(self, values: Array) -> list[Array]:
        """Derivatives by the reference coordinates, on the nodes that have an equation."""

    def load(self, source: Array) -> Load:
        """For φ on the nodes. Needs `matrix` first."""

    def on_nodes(self, unknowns: Array, load: Load) -> Array:
        """The solution on the nodes, from that on the sites (sites, block, columns)."""

    def release(self) -> None:
        """Free what `matrix` keeps."""

    @property
    def nbytes(self) -> int:
        """Of what `matrix` keeps."""


def lattice_of(grid: Grid, stencil: Stencil) -> Lattice:
    """Slabs are cut open along the first axis, even if it is periodic."""
    return _lattice(stencil, grid.patches, (False, *(axis.periodic for axis in grid.axes[1:])))


_lattice = lru_cache(maxsize=8)(Lattice)
