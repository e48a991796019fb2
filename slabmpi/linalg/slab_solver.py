"""Dirichlet problems on one double slab: whole solutions, and maps from its faces to its centre."""

import sys
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, column_sizes, in_parts
from slabmpi.kernels import kernels_for
from slabmpi.linalg.boxes import Box, Side
from slabmpi.linalg.compiled_dissection import CompiledDissection
from slabmpi.linalg.dense import single_precision, transpose
from slabmpi.linalg.dissection import Dissection
from slabmpi.linalg.matrix import LatticeMatrix
from slabmpi.linalg.pivoting import PivotingFactors
from slabmpi.linalg.products import times
from slabmpi.linalg.schedule import Ordering, Port, Schedule, pruned
from slabmpi.linalg.stencil import Lattice

Sides = tuple[int, ...]  # some of the faces across the first axis: 0 the left, 1 the right

# The transfer maps get no correction, so factors with larger errors are not used.
BACKWARD_ERROR = {32: 1e-3, 64: 1e-6}
SINGLE_ERROR = 1e-3
SUSPECT_ERROR = 1e-9
MOST_CORRECTIONS = 8
CHUNK_BYTES = 2048  # of one row of right-hand sides; wider blocks gain nothing and cost memory


class Entries(NamedTuple):
    """Matrix entries of one slot and one kind of site: no two share a row or a column."""

    slot: int
    rows: Array  # their sites,
    places: Array  # the same among those of the port,
    sources: Array  # and their columns among the sites of the faces


class Coupling(NamedTuple):
    """The matrix entries from some faces into the slab."""

    port: Port  # the sites that the faces touch
    entries: list[Entries]


class Layout:
    """All that slabs of one shape have in common. `box.centre` is the central interface."""

    def __init__(self, box: Box) -> None:
        periodic = tuple(low is Side.PERIODIC for low, _ in box.sides)
        self._box = box
        self.lattice = lattice = Lattice(box.stencil, box.cells, periodic)
        self.schedule = Schedule(Ordering(box).batches, lattice)
        within = np.empty(0, int)
        middle = slice(0, 0)
        if box.centre is not None:
            middle = lattice.plane(box.centre)
            within = np.flatnonzero(self.schedule.is_unknown(middle))
        self.centre = self.schedule.port(middle.start + within)
        self.faces = [lattice.plane(cell).start + within for cell in (0, box.cells[0])]
        self._ports: dict[bytes, Port] = {}
        self._couplings: dict[Sides, Coupling] = {}

    @cached_property
    def prunable(self) -> Schedule:
        return Schedule(Ordering(self._box, prunable=True).batches, self.lattice)

    def port(self, sites: Array) -> Port:
        if (key := sites.tobytes()) not in self._ports:
            self._ports[key] = self.schedule.port(sites)
        return self._ports[key]

    def coupling(self, sides: Sides) -> Coupling:
        if sides not in self._couplings:
            faces = np.concatenate([self.faces[side] for side in sides])
            source = np.full(self.lattice.size, -1)
            source[faces] = np.arange(len(faces))
            near = np.unique(self.lattice.neighbours(faces))
            near = near[self.schedule.is_unknown(near)]
            sources = source[self.lattice.neighbours(near)]
            kinds = self.lattice.stencil.kinds(self.lattice.coordinates[near])
            entries = [
                Entries(slot, near[places], places, column[places])
                for slot, column in enumerate(sources.T)
                for kind in np.unique(kinds)
                if len(places := np.flatnonzero((column >= 0) & (kinds == kind)))
            ]
            self._couplings[sides] = Coupling(self.schedule.port(near), entries)
        return self._couplings[sides]


layout_of = lru_cache(maxsize=8)(Layout)


class SlabSolver:
    """Factorizes a matrix on a box by nested dissection, and tries the factors on a random load.

    If they fail, a pivoting solver takes over. Raises LinAlgError if the matrix is exactly
    singular, or if `single` precision errs by more than `most_error`. Traces are arrays
    (interface unknowns, columns). Sites that are not `live` must be coupled to no others; they
    are left out, and a solve does not change them.
    """

    outputs = 1  # traces that `transfer` gives

    def __init__(
        self,
        matrix: LatticeMatrix,
        box: Box,
        single: bool = False,
        most_error: float = SINGLE_ERROR,
        live: Array | None = None,
    ) -> None:
        self.matrix = matrix
        self.layout = layout_of(box)
        self._block = box.stencil.block
        self._schedule = self.layout.schedule
        if live is not None and not live.all():
            self._schedule = pruned(self.layout.prunable, live)
        self._unknowns = self._schedule.unknowns
        self.factors: CompiledDissection | Dissection | PivotingFactors
        self._kept: dict[Sides, list[Array]] = {}
        self.scale = 1.0  # the factors are those of the matrix times this
        self.error = 0.0  # relative, of one solve without correction
        self.rounding = 0.0  # the part of it that corrections cannot remove
        dtype = matrix.dtype
        if single:
            if not (self._dissect(single_precision(dtype)) and self.error <= most_error):
                raise np.linalg.LinAlgError("single precision is not enough")
        elif not self._dissect(dtype):
            vars(self).pop("factors", None)
            self.factors = PivotingFactors(matrix, self._schedule)
            self._trial()

    @property
    def dtype(self) -> np.dtype:
        return self.factors.dtype

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes + sum(one.nbytes for kept in self._kept.values() for one in kept)

    def release(self) -> None:
        """Free all that is large, whoever still holds this object."""
        del self.factors, self.matrix, self._kept

    @property
    def trace_size(self) -> int:
        return len(self.layout.centre.sites) * self._block

    def complete(
        self, values: Array, load: Array, accuracy: float, transposed: bool = False
    ) -> None:
        """Solve in place, correcting against the matrix until the relative `accuracy` is met.

        `values` (sites, block, columns) brings the data on the known sides and a first guess.
        """
        sites, error, previous = self._unknowns.sites, self.error, np.inf
        for _ in range(MOST_CORRECTIONS if len(sites) else 0):
            if in_parts(values).any():
                left = load - self.matrix.product(values, transposed)
                values[sites] += (correction := self._solve(left[sites], transposed))
                change = float((_column_sizes(correction) / _column_sizes(values)).max())
            else:
                left = load[sites].astype(values.dtype, copy=False)
                values[sites], change = self._solve(left, transposed), 1.0
            error = max(error, change / previous)
            if not 4 * error * change > accuracy or change > previous / 2:
                break
            previous = change

    def transfer(self, sides: Sides, traces: Array) -> Array:
        """The solution at the centre for these traces on the sides, stacked along axis 0."""
        port, entries = self.layout.coupling(sides)

        def apply(given: Array) -> Array:
            load = np.zeros((len(port.sites), *given.shape[1:]), self.dtype)
            for some, blocks in zip(entries, self._couplings(sides, given.shape[-1])):
                load[some.places] -= multiply(blocks, given[some.sources])
            return self.factors.solve(load, port, self.layout.centre)

        return in_chunks(apply, traces, self.trace_size, self._block, self.dtype)

    def transfer_adjoint(self, sides: Sides, traces: Array) -> Array:
        """The adjoint of `transfer`: one solve serves both sides."""
        port, entries = self.layout.coupling(sides)
        sites = len(sides) * len(self.layout.centre.sites)

        def apply(load: Array) -> Array:
            near = self.factors.solve(load.conj(), self.layout.centre, port, transposed=True)
            result = np.zeros((sites, *load.shape[1:]), self.dtype)
            for some, blocks in zip(entries, self._couplings(sides, load.shape[-1])):
                result[some.sources] -= multiply(transpose(blocks), near[some.places])
            return result.conj()

        return in_chunks(apply, traces, len(sides) * self.trace_size, self._block, self.dtype)

    def _couplings(self, sides: Sides, columns: int) -> Iterable[Array]:
        """Give the blocks of a Coupling's entries. Gathering them would take longer than a product
        with a few columns, so those keep them for the next. Scalars take no room, and are kept."""
        if sides not in self._kept:
            found = map(self._blocks, self.layout.coupling(sides).entries)
            if columns >= self._block > 1:
                return found
            self._kept = {sides: list(found)}
        return self._kept[sides]

    def _blocks(self, entries: Entries) -> Array:
        blocks = self.matrix.in_slot(entries.rows, entries.slot)
        return (blocks if self.scale == 1 else blocks * self.scale).astype(self.dtype, copy=False)

    def _solve(self, load: Array, transposed: bool = False) -> Array:
        sizes = column_sizes(load)
        if not sizes.all():  # a point source lies in two slabs alone
            solved, loaded = np.zeros_like(load), np.flatnonzero(sizes)
            if len(loaded):
                solved[..., loaded] = self._solve(load[..., loaded], transposed)
            return solved
        if self.dtype == self.matrix.dtype:
            return self.factors.solve(load, self._unknowns, self._unknowns, transposed)
        # Scaled, because the load need not lie in the range of single precision.
        solved = self.factors.solve(load / sizes, self._unknowns, self._unknowns, transposed)
        return solved * (sizes * self.scale)

    def _dissect(self, dtype: np.dtype) -> bool:
        try:
            with np.errstate(all="ignore"):
                self.scale = 1.0 if dtype == self.matrix.dtype else self._unit_scale()
                self.factors = dissect(self.matrix, self._schedule, dtype, self.scale)
                return self._trial() <= BACKWARD_ERROR[np.finfo(dtype).bits]
        except np.linalg.LinAlgError:
            return False

    def _unit_scale(self) -> float:
        """Entries near one stay in the range of single precision, whatever the units."""
        size = self.matrix.lattice.size
        some = np.arange(0, size, 1 + size * self._block // 1000)
        typical = np.median(np.abs(self.matrix.in_slot(some, 0)[:, 0]).max(axis=1))
        return 2.0 ** -int(np.frexp(typical)[1])

    def _trial(self) -> float:
        """Solve for a known answer; sets `error` and `rounding`, and returns the backward error."""
        sites = self._unknowns.sites
        if len(sites) == 0:
            return 0.0
        values = np.zeros((self.matrix.lattice.size, self._block, 1), self.matrix.dtype)
        # Its mean is a smooth part, which shows the errors that the inverse amplifies most.
        values[sites] = np.random.default_rng(0).uniform(0, 1, values[sites].shape)
        values[sites] -= self._solve(self.matrix.product(values)[sites])
        self.error = float(np.abs(values).max())
        residual = self.matrix.product(values)[sites]
        backward = float((np.abs(residual) / self.matrix.row_sizes()[sites]).max())
        self.rounding = self.error / max(backward / (4 * sys.float_info.epsilon), 1)
        if self.error > SUSPECT_ERROR and self.dtype == values.dtype:
            # An error that a correction leaves in place lies in a numerical null space.
            values[sites] -= self._solve(residual)
            if (kept := float(np.abs(values).max()) / self.error) > 0.01:
                self.rounding = kept
        return backward


def dissect(
    matrix: LatticeMatrix, schedule: Schedule, dtype: np.dtype, scale: float = 1.0
) -> CompiledDissection | Dissection:
    """Factorize the matrix times `scale`, in that type."""
    if kernels := kernels_for(dtype):
        return CompiledDissection(matrix, schedule, kernels, scale)
    return Dissection.factorize(matrix, schedule, dtype, scale)


def in_chunks(
    apply: Callable[[Array], Array], traces: Array, rows: int, block: int, dtype: np.dtype
) -> Array:
    """Apply a map from arrays (sites, block, columns) to so many rows, a few columns at a time."""
    columns = traces.shape[1]
    result, chunks = np.empty((rows, columns), dtype), -(-columns * dtype.itemsize // CHUNK_BYTES)
    for chunk in range(chunks):
        part = slice(chunk * columns // chunks, (chunk + 1) * columns // chunks)
        given = traces[:, part].astype(dtype)
        result[:, part] = apply(given.reshape(-1, block, given.shape[1])).reshape(rows, -1)
    return result


def _column_sizes(values: Array) -> Array:
    sizes = column_sizes(values)
    return np.where(sizes > np.finfo(sizes.dtype).tiny, sizes, 1)


def multiply(blocks: Array, vectors: Array) -> Array:
    return blocks * vectors if blocks.shape[1] == 1 else times(blocks, vectors)
