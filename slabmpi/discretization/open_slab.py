"""A double slab whose two cuts absorb.

Its data on a cut are the wave that comes in: the residual of the cut's own rows, absorbing term
included, for the neighbour's solution. The cut is the neighbour's centre, so each centre gives two
such traces, the one for the left neighbour first. They are scaled to the size of u.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.double_slab import DoubleSlab
from slabmpi.discretization.single_slab import End
from slabmpi.linalg.dense import times, transpose
from slabmpi.linalg.schedule import Port
from slabmpi.linalg.slab_solver import Sides, in_chunks, multiply


class Term(NamedTuple):
    """The entries in one slot of the rows that give an outgoing trace."""

    direction: int
    rows: Array  # among the sites of the centre
    slot: int
    sites: Array  # of their columns


class OpenSlab(DoubleSlab):
    """It is its own matrix-free block row, from incoming to outgoing traces."""

    outputs = 2
    # Closed boxes in its dissection may be near a resonance, but S amplifies no errors.
    most_error = 2e-2

    def _replaced_rows(self) -> list[tuple[int, Array]]:
        """Those of the cuts, with the first site of each."""
        ends = [self.singles[-side].ends[side].rows for side in self.sides]
        starts = [side * (self._parts[-1].stop - len(rows)) for side, rows in zip(self.sides, ends)]
        return list(zip(starts, ends))

    @property
    def row(self) -> "OpenSlab":
        return self

    @property
    def dtype(self) -> np.dtype:
        return self.solver.dtype

    @property
    def error(self) -> float:
        return self.solver.error

    @property
    def trace_size(self) -> int:
        return self.solver.trace_size

    @cached_property
    def _within(self) -> Array:
        """The unknown sites of a plane."""
        return self._layout.faces[0]

    def _sender(self, direction: int) -> End:
        """The neighbour in that direction has this end of a single slab as its cut."""
        return self.singles[direction].ends[1 - direction]

    def _scale(self, end: End) -> Array:
        return end.scale[self._within]

    @cached_property
    def _terms(self) -> list[Term]:
        columns, found = self._layout.lattice.columns[self._layout.centre.sites], []
        for direction in (0, 1):
            used = self._sender(direction).rows.any(axis=(1, 3))[self._within]
            for slot in np.flatnonzero(used.any(axis=0)):
                rows = np.flatnonzero(used[:, slot])
                found.append(Term(direction, rows, slot, columns[rows, slot]))
        return found

    def _blocks(self, term: Term) -> Array:
        end, rows = self._sender(term.direction), self._within[term.rows]
        return end.rows[rows, :, term.slot] / end.scale[rows]

    @cached_property
    def _reading(self) -> tuple[Port, list[tuple[int, Array, Array, Array]]]:
        """The unknown sites that the outgoing traces depend on, and each term on them: its
        direction, its rows, its columns in the port, and its blocks in the factors' precision."""
        schedule, found = self._layout.schedule, []
        sites = np.unique(np.concatenate([term.sites for term in self._terms]))
        sites = sites[schedule.is_unknown(sites)]
        for term in self._terms:
            kept = schedule.is_unknown(term.sites)
            blocks = (self._blocks(term)[kept] * self.solver.scale).astype(self.dtype)
            found.append(
                (term.direction, term.rows[kept], sites.searchsorted(term.sites[kept]), blocks)
            )
        return self._layout.port(sites), found

    def _writing(self, sides: Sides) -> tuple[Port, Array]:
        """The sites of these cuts, and the loads there for traces of one."""
        sites = np.concatenate([self._layout.faces[side] for side in sides])
        scales = np.concatenate([self._scale(self.singles[-side].ends[side]) for side in sides])
        return self._layout.port(sites), scales

    def transfer(self, sides: Sides, traces: Array) -> Array:
        """From the incoming traces on the sides, stacked along axis 0, to both outgoing ones."""
        (source, scales), (target, terms) = self._writing(sides), self._reading

        def apply(given: Array) -> Array:
            near = self.solver.factors.solve(
                given * scales.astype(given.real.dtype), source, target
            )
            outgoing = np.zeros((2, len(self._within), *given.shape[1:]), self.dtype)
            for direction, rows, columns, blocks in terms:
                outgoing[direction, rows] += multiply(blocks, near[columns])
            return outgoing

        return in_chunks(apply, traces, 2 * self.trace_size, self._block, self.dtype)

    def transfer_adjoint(self, sides: Sides, traces: Array) -> Array:
        (target, scales), (source, terms) = self._writing(sides), self._reading

        def apply(given: Array) -> Array:
            given = given.conj().reshape(2, -1, *given.shape[1:])
            load = np.zeros((len(source.sites), *given.shape[2:]), self.dtype)
            for direction, rows, columns, blocks in terms:
                load[columns] += multiply(transpose(blocks), given[direction, rows])
            return (self.solver.factors.solve(load, source, target, True) * scales).conj()

        return in_chunks(apply, traces, len(sides) * self.trace_size, self._block, self.dtype)

    @property
    def _block(self) -> int:
        return self._layout.lattice.stencil.block

    def solve(
        self,
        values: Array,
        loads: list[Array],
        traces: list[Array],
        accuracy: float,
        transposed: bool,
    ) -> Array:
        """Solve in place for the singles' loads and the incoming traces, and give the outgoing."""
        load, layout = self._join(loads), self._layout
        for side, trace in zip(self.sides, traces):
            scale = self._scale(self.singles[-side].ends[side])
            load[layout.faces[side]] += scale * trace.reshape(-1, *values.shape[1:])
        self.solver.complete(values, load, accuracy, transposed)
        outgoing = self._transposed_fluxes(values) if transposed else self._fluxes(values)
        for direction, (own, trace) in enumerate(zip(loads, outgoing)):
            end = self._sender(direction)
            own = own[: len(end.rows)] if direction else own[-len(end.rows) :]
            trace -= own[self._within] / self._scale(end)
        return outgoing.reshape(-1, values.shape[-1])

    def _fluxes(self, values: Array) -> Array:
        around = values[self._layout.lattice.columns[self._layout.centre.sites]]
        around, found = around.reshape(len(around), -1, values.shape[-1]), []
        for end in map(self._sender, (0, 1)):
            gathered = np.zeros((len(end.rows), *around.shape[1:]), values.dtype)
            gathered[self._within] = around
            found.append((times(end.rows.reshape(*end.rows.shape[:2], -1), gathered))[self._within])
            found[-1] /= self._scale(end)
        return np.array(found)

    def _transposed_fluxes(self, values: Array) -> Array:
        """The same for the transposed matrix: the centre's columns in each single slab."""
        centre, found = self._layout.centre.sites, []
        for direction, part in enumerate(self._parts):
            end, others = self._sender(direction), np.zeros_like(values)
            others[part] = values[part]
            others[centre] = 0
            total = self.solver.matrix.transposed_product(others)
            for term in (term for term in self._terms if term.direction == direction):
                blocks = transpose(end.rows[self._within[term.rows], :, term.slot])
                total[term.sites] += multiply(blocks, values[centre[term.rows]])
            found.append(total[centre] / self._scale(end))
        return np.array(found)
