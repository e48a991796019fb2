"""Terms ∫ g ∂u ∂v of a weak form, applied cell by cell without their matrices."""

from functools import cache, partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, cached_runs, in_parts
from slabmpi.integration import legendre
from slabmpi.kernels import Kernels, Structures, kernels_for
from slabmpi.linalg import lanes
from slabmpi.linalg.threads import in_threads, shares


class Scattering(NamedTuple):
    """Gives u the part that is too fine for the scheme and for its estimate, where ρ is rough. That
    solves a cell's diffusion for the fine part of f - ρu, in bubbles that vanish on its faces.

    Along each axis, the even modes and bubbles come before the odd ones.
    """

    unseen: Array  # (*modes): one for the fine ones, and zero for the rest
    compliance: Array  # (cells, *bubbles): the response of each to its own load
    loads: Array | None  # (cells, *modes): the moments of f, for a single column

    @classmethod
    def of(cls, stiffness: Array, seen: int, modes: int, loads: Array | None) -> "Scattering":
        """`stiffness` (d, cells) is G over the squared width. The scheme sees so many modes."""
        values = np.ix_(*[_bubbles(modes)[0]] * len(stiffness))
        each = (own.reshape(-1, *[1] * len(values)) * one for own, one in zip(stiffness, values))
        unseen = np.ones((modes,) * len(values))
        unseen[*[slice(seen)] * len(values)] = 0
        order = np.ix_(*[_even_first(modes)] * len(values))
        loads = None if loads is None else loads[:, *order]
        return cls(np.ascontiguousarray(unseen[order]), 1 / np.asarray(sum(each)), loads)

    @property
    def transforms(self) -> list[list[Array]]:
        """From as many Gauss nodes as modes to the modes, from those to the bubbles, and back."""
        bubbles, order = _bubbles(modes := len(self.unseen))[1], _even_first(modes)
        to_nodes = legendre.to_nodes(modes, modes) @ bubbles
        matrices = legendre.to_modes(modes)[order], bubbles[order].T, to_nodes
        return [[matrix] * self.unseen.ndim for matrix in matrices]

    def response(self, chosen: Array, reaction: Array) -> Array:
        """For ρu in some of the cells. Both are on the Gauss nodes."""
        to_modes, to_bubbles, to_nodes = self.transforms
        load = -legendre.transform(to_modes, reaction)
        load = load if self.loads is None else load + self.loads[chosen]
        found = legendre.transform(to_bubbles, load * self.unseen) * self.compliance[chosen]
        return legendre.transform(to_nodes, found)


class CellTerm(NamedTuple):
    """In some cells, take u to some points, weigh it there, and test it. The two lists have a
    matrix for each axis."""

    cells: Array  # their flat indices
    factors: Array  # (cells,), real
    trial: list[Array]
    weights: Array  # (cells or one for all, *points)
    test: list[Array]  # empty if the points are the nodes again
    scattering: Scattering | None = None

    @property
    def nodes(self) -> list[int]:
        """Of a cell, along each axis."""
        return [one.shape[1] for one in self.trial]


def add_terms(total: Array, terms: list[CellTerm], u: Array) -> Array:
    """Give the total plus these terms of u (*nodes, columns). The total may broadcast. Cells share
    the nodes where they meet."""
    dtype = np.result_type(float, total, u, *(term.weights for term in terms))
    total = np.array(np.broadcast_to(total, u.shape), dtype, order="C")
    u = np.ascontiguousarray(u, dtype)
    for term in terms:
        corners = lanes.first_nodes(u.shape[:-1], term.nodes)
        if kernels := kernels_for(np.dtype(float)):
            _add_by_kernels(kernels, term, corners, u, total)
        else:
            _add(term, corners, u, total)
    return total


def _apart(cells: Array, shape: tuple[int, ...]) -> list[Array]:
    """Divide some cells of a grid, by their places in this list, into sets in which none meet."""
    colours = sum((index % 2) << k for k, index in enumerate(np.unravel_index(cells, shape)))
    return [np.flatnonzero(colours == colour) for colour in np.unique(colours)]


def _add(term: CellTerm, corners: Array, u: Array, total: Array) -> None:
    cells, factors, trial, weights, test, scattering = term
    weights = np.broadcast_to(weights, (len(cells), *weights.shape[1:]))
    offsets = lanes.offsets(u.shape[:-1], term.nodes).reshape(term.nodes)
    nodes = np.add.outer(corners.take(cells), offsets)
    columns = zip(*(one.reshape(-1, u.shape[-1]).T for one in (u, total)))
    for (given, sums), chosen in product(columns, _apart(cells, corners.shape)):
        for own in (chosen[run] for run in cached_runs(len(chosen), 2 * weights[0].size)):
            values = legendre.transform(trial, given[nodes[own]])
            if scattering:
                values += scattering.response(own, weights[own] * values)
            found = legendre.transform(test, weights[own] * values)
            sums[nodes[own]] += (found.T * factors[own]).T


def _add_by_kernels(
    kernels: Kernels, term: CellTerm, corners: Array, u: Array, total: Array
) -> None:
    cells, factors, trial, weights, test, scattering = term
    structure, weights, scattered = Structures(), _in_planes(weights), None
    table = partial(lanes.banded, structure)
    if scattering:
        unseen, compliance, loads = scattering
        tables = map(table, scattering.transforms, (True, False, False), (False, False, True))
        loads = None if loads is None else _in_planes(loads.astype(u.dtype, copy=False))
        scattered = structure(*tables, compliance[0].size, unseen, compliance, loads)
    size, given = prod(max(one.shape) for one in trial), in_parts(u)
    points = np.array(weights.shape[2:], np.intp), weights[0, 0].size, size
    transforms = [table(one, True, True) if one else None for one in (trial, test)]
    weighing = weights, weights[0].size * (len(weights) > 1), weights.shape[1], scattered
    rest = np.ascontiguousarray(factors, float), *weighing, total

    def add(compiled: Array, share: slice) -> None:
        room = kernels.room_by("room_for_term", compiled)
        kernels.call("add_term", compiled, share.start, share.stop, room)

    entries = size * given.shape[-1]
    shared = len(shares(len(cells) // 2 ** len(trial), entries)) > 1  # if each set would be
    for chosen in _apart(cells, corners.shape) if shared else [np.arange(len(cells))]:
        own = lanes.cell_fields(given, term.nodes, corners.take(cells[chosen]))
        compiled = structure(*own, *points, *transforms, chosen, *rest)
        list(in_threads(partial(add, compiled), shares(len(chosen), entries)))


def _in_planes(values: Array) -> Array:
    """From (cells, ...) to (cells, one or two real parts, ...)."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else []
    return np.ascontiguousarray(np.stack(parts, axis=1) if parts else values[:, None], float)


def _even_first(modes: int) -> Array:
    return np.argsort(np.arange(modes) % 2, kind="stable")


@cache
def _bubbles(modes: int) -> tuple[Array, Array]:
    """The eigenvalues of -d²/ds² on the polynomials that vanish at 0 and 1, and the Legendre
    coefficients (modes, modes - 2) of its orthonormal eigenfunctions; the even ones first."""
    at_end, values, vectors = legendre.at(1.0, modes), [], []
    for own in np.eye(modes)[:, ::2], np.eye(modes)[:, 1::2]:
        basis = own @ np.linalg.svd((at_end @ own)[None])[2][1:].T
        slopes = legendre.derivative(modes) @ basis
        found = np.linalg.eigh(slopes.T @ slopes)
        values.append(found[0])
        vectors.append(basis @ found[1])
    return np.concatenate(values), np.hstack(vectors)
