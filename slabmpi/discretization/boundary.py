"""Boundary conditions α u + β n·(a∇u) = value, on one face of one slab, for any scheme."""

from math import prod

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import Scheme
from slabmpi.errors import InputError
from slabmpi.problem import FACES, Condition, Field


def is_dirichlet(condition: Condition) -> bool:
    """Whether the whole face is known, so that it needs no unknowns."""
    return condition.beta.constant == 0


class Face:
    """Where β = 0 the node is *fixed*; elsewhere the flux (value - α u) / β enters its row."""

    def __init__(
        self, condition: Condition, axis: int, side: int, medium: Medium, grid: Grid, scheme: Scheme
    ) -> None:
        self._medium, self._axis, self._grid = medium, axis, grid
        self._known = is_dirichlet(condition)
        lines = [np.flatnonzero(self._known | (weights > 0)) for weights in scheme.weights]
        lines[axis] = np.array([side * (grid.shape[axis] - 1)])
        self._nodes = np.ix_(*lines)
        self._reference = [along.nodes[line] for along, line in zip(grid.axes, self._nodes)]
        self._unknowns = scheme.unknown_at[self._nodes]
        self._shape = self._unknowns.shape
        # Finite differences have nodes on the cells' edges, where a flux may jump.
        self._two_sided = not grid.spectral and bool(condition.beta.constant)

        self.alpha, self.beta = self._sample(condition.alpha), self._sample(condition.beta)
        self._fixed = self.beta == 0
        empty = self._fixed & (self.alpha == 0)
        if empty.any():
            place = medium.geometry.domain.points(self._reference).describe(empty)
            raise InputError(
                f"boundary.{FACES[axis][side]}.robin: alpha and beta are both zero at {place}, "
                "which states no condition; make one of them nonzero"
            )
        self._per_value = np.zeros(self._shape)
        if not self._known:
            across = [
                w[line] for i, (w, line) in enumerate(zip(scheme.weights, self._nodes)) if i != axis
            ]
            area = medium.geometry.frame(self._reference).area(axis) * prod(across)
            self._per_value = np.where(self._fixed, 0, area / np.where(self._fixed, 1, self.beta))
        self.exchange = self._per_value * self.alpha  # what the condition adds to the diagonal

    @property
    def anchors(self) -> bool:
        """Whether the condition involves u itself, and so rules out adding a constant."""
        return bool(self.alpha.any())

    def gain(self) -> float:
        """The largest inflow for each unit of u, on a unit of reference area."""
        ratios = self.alpha / np.where(self._fixed, np.inf, self.beta)
        if ratios.real.min() >= 0:
            return 0.0
        area = self._medium.geometry.frame(self._reference).area(self._axis)
        return float(np.max(-(ratios * area).real))

    def values(self, fields: tuple[Field, ...], time: float) -> Array:
        """The data (*face, fields): u at fixed nodes, and the term of the load at the others."""
        factor = np.where(self._fixed, 1 / np.where(self._fixed, self.alpha, 1), self._per_value)
        return np.stack([factor * self._sample(field, time) for field in fields], axis=-1)

    def values_of_one(self) -> Array:
        """The data (*face) that u = 1 satisfies."""
        return np.where(self._fixed, 1, self.exchange)

    def add_exchange(self, diagonal: Array) -> None:
        if not self._known:
            np.add.at(diagonal, self._unknowns, self.exchange)

    def fixed_rows(self) -> Array:
        """The unknowns whose equation is just u = value."""
        return self._unknowns[self._fixed & (not self._known)]

    def add_flux(self, load: Array, values: Array) -> None:
        """To a load (unknowns, columns)."""
        np.add.at(load, self._unknowns[~self._fixed], values[~self._fixed])

    def total_flux(self, values: Array) -> Array:
        """The integral of the flux's modulus, (columns,)."""
        return np.abs(values[~self._fixed]).sum(axis=0)

    def extremes(self, values: Array) -> tuple[float, float]:
        """The largest value of u that the data impose or draw it to, and the largest other load."""
        sizes, drawn = np.abs(values).max(axis=-1), self.exchange != 0
        targets = sizes / np.where(drawn, np.abs(self.exchange), 1)
        return targets[self._fixed | drawn].max(initial=0), sizes[~(self._fixed | drawn)].max(
            initial=0
        )

    def fix_unknowns(self, unknowns: Array, values: Array) -> None:
        chosen = self._fixed & (self._unknowns >= 0)
        unknowns[self._unknowns[chosen]] = values[chosen]

    def fix_nodes(self, on_nodes: Array, values: Array) -> None:
        on_nodes[self._nodes] = np.where(self._fixed[..., None], values, on_nodes[self._nodes])

    def _sample(self, field: Field, time: float = 0.0) -> Array:
        domain = self._medium.geometry.domain
        if not (self._two_sided and field.may_jump):
            return np.broadcast_to(field(domain.points(self._reference, time)), self._shape)
        sides = []
        for direction in (1, -1):
            moved = [
                line if index == self._axis else axis.beside(line, direction)
                for index, (axis, line) in enumerate(zip(self._grid.axes, self._reference))
            ]
            sides.append(field(domain.points(moved, time)))
        return np.broadcast_to((sides[0] + sides[1]) / 2, self._shape)
