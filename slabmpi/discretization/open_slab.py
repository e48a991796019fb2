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
from slabmpi.linalg.dense import transpose
from slabmpi.linalg.matrix import Part
from slabmpi.linalg.schedule import Port
from slabmpi.linalg.slab_solver import Sides, in_chunks, multiply


class Term(NamedTuple):
    """The entries in one slot of the rows that give an outgoing trace."""

    direction: int
    rows: Array  # among the sites of the centre
    columns: Array  # among the sites that are read
    blocks: Array  # in the factors' precision; real if the cells are


class OpenSlab(DoubleSlab):
    """It is its own matrix-free block row, from incoming to outgoing traces."""

    outputs = 2
    # Closed boxes in its dissection may be near a resonance, but S amplifies no errors.
    most_error = 2e-2

    def _closure(self) -> list[Part]:
        ends = [(self._parts[-side].start, self.singles[-side].ends[side]) for side in self.sides]
        return [(start + end.start, end.impedance) for start, end in ends]

    @property
    def row(self) -> "OpenSlab":
        _ = self._reading  # now, while all ranks work; in a sweep the others would wait for it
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
    def _reading(self) -> tuple[Port, list[Term]]:
        """The unknown sites that the outgoing traces depend on, and how."""
        layout, found = self._layout, []
        for direction, matrix in enumerate(self._matrices):
            end = self._sender(direction)
            for slot, sites in enumerate(layout.lattice.neighbours(layout.centre.sites).T):
                blocks = matrix.in_slot(end.start + self._within, slot)
                if (absorbing := end.impedance.in_slot(self._within, slot)).any():
                    blocks = blocks + absorbing
                rows = np.flatnonzero(blocks.any(axis=(1, 2)) & layout.schedule.is_unknown(sites))
                blocks = blocks[rows] * (self.solver.scale / self._scale(end)[rows])
                dtype = self.dtype if np.iscomplexobj(blocks) else np.finfo(self.dtype).dtype
                if len(rows):
                    found.append(Term(direction, rows, sites[rows], blocks.astype(dtype)))
        read = np.unique(np.concatenate([term.columns for term in found]))
        terms = [term._replace(columns=read.searchsorted(term.columns)) for term in found]
        return layout.port(read), terms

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
        outgoing = []
        for direction, (part, matrix) in enumerate(zip(self._parts, self._matrices)):
            end = self._sender(direction)
            on_end = slice(end.start, end.start + len(end.scale))
            trace = matrix.product(values[part], transposed)[on_end] - loads[direction][on_end]
            trace += end.impedance.product(values[part][on_end], transposed)
            outgoing.append(trace[self._within] / self._scale(end))
        return np.concatenate(outgoing).reshape(-1, values.shape[-1])
