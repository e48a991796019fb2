"""Terms ∫ g ∂u ∂v of a weak form, applied cell by cell without their matrices."""

from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array, cached_runs
from slabmpi.integration import legendre
from slabmpi.kernels import Kernels, Structures, kernels_for
from slabmpi.linalg.products import transform_table
from slabmpi.linalg.threads import in_threads, shares


class Scattering(NamedTuple):
    """Gives u the part that is too fine for the scheme and for its estimate, where ρ is rough. That
    solves a cell's diffusion for the fine part of f - ρu, in bubbles that vanish on its faces."""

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
        return cls(unseen, 1 / np.asarray(sum(each)), loads)

    @property
    def transforms(self) -> list[list[Array]]:
        """From as many Gauss nodes as modes to the modes, from those to the bubbles, and back."""
        modes = len(self.unseen)
        bubbles = _bubbles(modes)[1]
        matrices = legendre.to_modes(modes), bubbles.T, legendre.to_nodes(modes, modes) @ bubbles
        return [[matrix] * self.unseen.ndim for matrix in matrices]

    def response(self, run: slice, reaction: Array) -> Array:
        """For ρu in a run of the cells. Both are on the Gauss nodes."""
        to_modes, to_bubbles, to_nodes = self.transforms
        load = (0 if self.loads is None else self.loads[run]) - legendre.transform(
            to_modes, reaction
        )
        found = legendre.transform(to_bubbles, load * self.unseen) * self.compliance[run]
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


def add_terms(total: Array, terms: list[CellTerm], u: Array) -> Array:
    """Give the total plus these terms of u (*cells, *nodes, columns). The total may broadcast."""
    dtype = np.result_type(float, total, u, *(term.weights for term in terms))
    total = np.array(np.broadcast_to(total, u.shape), dtype, order="C")
    shape = (-1, *u.shape[u.ndim // 2 :])
    arrays = np.ascontiguousarray(u, dtype).reshape(shape), total.reshape(shape)
    for term in terms:
        if kernels := kernels_for(np.dtype(float)):
            _add_by_kernels(kernels, term, *arrays)
        else:
            _add(term, *arrays)
    return total


def _add(term: CellTerm, u: Array, total: Array) -> None:
    cells, factors, trial, weights, test, scattering = term
    weights = np.broadcast_to(weights, (len(cells), *weights.shape[1:]))
    for column in range(u.shape[-1]):
        for run in cached_runs(len(cells), 2 * weights[0].size):
            values = legendre.transform(trial, u[cells[run], ..., column])
            if scattering:
                values += scattering.response(run, weights[run] * values)
            found = legendre.transform(test, weights[run] * values)
            total[cells[run], ..., column] += (found.T * factors[run]).T


def _add_by_kernels(kernels: Kernels, term: CellTerm, u: Array, total: Array) -> None:
    cells, factors, trial, weights, test, scattering = term
    structure, parts, weights = Structures(), 1 + np.iscomplexobj(u), _in_planes(weights)
    scattered = None
    if scattering:
        unseen, compliance, loads = scattering
        tables = (transform_table(one, structure) for one in scattering.transforms)
        loads = None if loads is None else _in_planes(loads.astype(u.dtype, copy=False))
        scattered = structure(*tables, compliance[0].size, unseen, compliance, loads)
    sizes = len(trial), u[0, ..., 0].size, weights[0, 0].size, prod(max(m.shape) for m in trial)
    transforms = (transform_table(one, structure) if one else None for one in (trial, test))
    listed = np.ascontiguousarray(cells, np.intp), np.ascontiguousarray(factors, float)
    weighing = weights, weights[0].size * (len(weights) > 1), weights.shape[1], scattered
    compiled = structure(*sizes, *transforms, *listed, *weighing, u.shape[-1], parts, u, total)

    def add(share: slice) -> None:
        room = kernels.room(kernels.call("room_for_term", compiled))
        kernels.call("add_term", compiled, share.start, share.stop, room)

    list(in_threads(add, shares(len(cells), sizes[-1] * parts * u.shape[-1])))


def _in_planes(values: Array) -> Array:
    """From (cells, ...) to (cells, one or two real parts, ...)."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else []
    return np.ascontiguousarray(np.stack(parts, axis=1) if parts else values[:, None], float)


@cache
def _bubbles(modes: int) -> tuple[Array, Array]:
    """The eigenvalues of -d²/ds² on the polynomials that vanish at 0 and 1, and the Legendre
    coefficients (modes, modes - 2) of its orthonormal eigenfunctions."""
    basis = np.linalg.svd(legendre.values(np.array([0.0, 1.0]), modes))[2][2:].T
    slopes = legendre.derivative(modes) @ basis
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    return values, basis @ vectors
