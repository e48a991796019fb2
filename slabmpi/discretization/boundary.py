"""Boundary conditions α u + β n·(a∇u) = value, on one face of one slab, for any scheme."""

from dataclasses import replace

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Frame
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium
from slabmpi.discretization.scheme import FaceFlux, FaceKey, Scheme
from slabmpi.errors import InputError
from slabmpi.integration import Integrand
from slabmpi.linalg.matrix import StoredMatrix
from slabmpi.problem import FACES, Condition, Field


def is_dirichlet(condition: Condition) -> bool:
    """Whether the whole face is known, so that it needs no unknowns."""
    return condition.beta.constant == 0


class Face:
    """Where β = 0 the node is *fixed*; elsewhere the flux (value - α u) / β enters its row."""

    def __init__(
        self, condition: Condition, key: FaceKey, medium: Medium, grid: Grid, scheme: Scheme
    ) -> None:
        self.condition, self.key = condition, key
        self._medium, self._grid, self._scheme = medium, grid, scheme
        self._locate()
        self.reference = [nodes[line] for nodes, line in zip(scheme.nodes, self.nodes)]
        self._unknowns = scheme.unknown_at[self.nodes]
        self._shape = self._unknowns.shape

        self.alpha, self.beta = self._sample(condition.alpha), self._sample(condition.beta)
        self._fixed = self.beta == 0
        empty = self._fixed & (self.alpha == 0)
        if empty.any():
            place = medium.geometry.domain.points(self.reference).describe(empty)
            raise InputError(
                f"boundary.{FACES[key[0]][key[1]]}.robin: alpha and beta are both zero at {place}, "
                "which states no condition; make one of them nonzero"
            )
        self._per_value = np.zeros(self._shape)
        if not self._known:
            area = self.area()
            self._per_value = np.where(self._fixed, 0, area / np.where(self._fixed, 1, self.beta))
        self.has_contact = not self._known and bool(self._fixed.any())  # a part with u given
        self._integrated = self._find_integrated()
        sampled = self._per_value * self.alpha
        self.feeding = np.maximum(-sampled.real, 0)  # the inflow for each unit of u
        self.exchange = sampled  # the sums of the rows that the condition adds
        self._exchange_blocks = None
        if not self._known and condition.alpha.constant != 0:
            self.exchange = self._with_integrals(sampled, condition.alpha)
            if self._integrated.size and self._integrated.all():
                self._exchange_blocks = scheme.face_mass(self.integrand(condition.alpha), key)

    def _locate(self) -> None:
        """Find the nodes, their place in an array on the face, and their reference areas."""
        grid, scheme, (axis, side) = self._grid, self._scheme, self.key
        self._known = is_dirichlet(self.condition)
        lines = [np.flatnonzero(self._known | (weights > 0)) for weights in scheme.weights]
        lines[axis] = np.array([side * (grid.shape[axis] - 1)])
        self.nodes = np.ix_(*lines)
        self._on_face = tuple(0 * line if i == axis else line for i, line in enumerate(self.nodes))
        self._face_shape = tuple(1 if i == axis else size for i, size in enumerate(grid.shape))
        self._weights = scheme.areas(axis, side, grid.live)[self.nodes]
        # Finite differences have nodes on the cells' edges, where a flux may jump.
        self._two_sided = not grid.spectral and bool(self.condition.beta.constant)

    def area(self) -> Array:
        """The nodes' shares of the face's area in space."""
        return self._medium.geometry.frame(self.reference).area(self.key[0]) * self._weights

    def _find_integrated(self) -> Array:
        """The nodes whose data are integrated. A cell that is fixed in part has its samples."""
        found = np.broadcast_to(self._scheme.integrates & (self._weights > 0), self._shape)
        beta = self.condition.beta
        if self._scheme.integrates and beta.constant is None:
            fixed = self._medium.integrand(lambda frame: [1.0 * (beta(frame.points) == 0)], [beta])
            touched = self._project(fixed) != 0
            self.has_contact |= bool(touched.any())
            found = found & ~touched & ~self._fixed
        return found

    def integrand(self, field: Field, time: float = 0.0) -> Integrand:
        """The field over α on a Dirichlet face; on others, over β and by reference area."""
        divisor = self.condition.alpha if self._known else self.condition.beta

        def function(frame: Frame) -> list[Array]:
            values, below = field(frame.points), divisor(frame.points)
            if not self._known:
                values = values * frame.area(self.key[0])
            return [np.where(below == 0, 0, values / np.where(below == 0, 1, below))]

        found = self._medium.integrand(function, [field, divisor], time, judged_globally=True)
        return replace(found, is_alpha=field is self.condition.alpha)

    @property
    def anchors(self) -> Array:
        """The nodes where the condition involves u itself, and so rules out adding a constant."""
        return ((self.alpha != 0) | (self.exchange != 0)) & (self._weights > 0)

    @property
    def holds(self) -> bool:
        """Whether any node is fixed."""
        return bool(self._fixed.any())

    def coefficients(self) -> list[Array]:
        """Everything that the matrix depends on."""
        return [self.alpha, self.beta, *[self.exchange] * self._scheme.integrates]

    def gain(self) -> float:
        """The largest inflow for each unit of u, on a unit of reference area."""
        return float(np.max(self.feeding / np.where(self._weights, self._weights, 1), initial=0))

    def values(self, fields: tuple[Field, ...], time: float) -> Array:
        """The data (*face, fields): u at fixed nodes, and the term of the load at the others."""
        factor = np.where(self._fixed, 1 / np.where(self._fixed, self.alpha, 1), self._per_value)
        found = {
            field: self._with_integrals(factor * self._sample(field, time), field, time)
            for field in dict.fromkeys(fields)
        }
        stacked, holes = np.stack([found[field] for field in fields], axis=-1), self._grid.holes
        return stacked * holes.touch(self.reference, False)[..., None] if holes else stacked

    def _with_integrals(self, sampled: Array, field: Field, time: float = 0.0) -> Array:
        integrand = self.integrand(field, time)
        if field.constant == 0 or not (self._integrated.any() and integrand.varying):
            return sampled
        found = self._project(integrand) * (1 if self._known else self._weights)
        return np.where(self._integrated, found, sampled)

    def _project(self, integrand: Integrand) -> Array:
        (found,) = self._scheme.project(integrand, self.key)
        return np.broadcast_to(found, self._face_shape)[self._on_face]

    def values_of_one(self) -> Array:
        """The data (*face) that u = 1 satisfies."""
        return np.where(self._fixed, 1, self.exchange)

    def add_exchange(self, matrix: StoredMatrix) -> None:
        if not self._known:
            matrix.add_diagonal(self._unknowns, self.exchange)
        if self._exchange_blocks:
            matrix.add_blocks(*self._exchange_blocks)

    def fixed_rows(self) -> Array:
        """The unknowns whose equation is just u = value."""
        return self._unknowns[self._fixed & (self._unknowns >= 0) & (not self._known)]

    def add_flux(self, load: Array, values: Array) -> None:
        """To a load (unknowns, columns)."""
        loaded = ~self._fixed & values.any(axis=-1)
        np.add.at(load, self._unknowns[loaded], values[loaded])

    def flux(self, values: Array, on_nodes: Array) -> FaceFlux:
        """What the condition says of it, for these data and this solution."""
        exchanged = self.exchange[..., None] * on_nodes[self.nodes]
        found = np.where(self._fixed[..., None], 0, values - exchanged)
        fixed = np.zeros(self._face_shape, bool)
        flux = np.zeros((*self._face_shape, found.shape[-1]), found.dtype)
        fixed[self._on_face], flux[self._on_face] = self._fixed, found
        return FaceFlux(fixed, flux)

    def density(self, values: Array) -> Array:
        """The data on all nodes of the face: u where it is fixed, or else the flux density."""
        found = np.zeros((*self._face_shape, values.shape[-1]), values.dtype)
        areas = np.where(self._fixed | (self._weights == 0), 1, self._weights)
        found[self._on_face] = values / areas[..., None]
        return found

    def add_to_nodes(self, on_nodes: Array, values: Array) -> None:
        on_nodes[self.nodes] += values

    def extremes(self, values: Array) -> tuple[float, float]:
        """The largest value of u that the data impose or draw it to, and the largest other load."""
        sizes, drawn = np.abs(values).max(axis=-1), self.exchange != 0
        targets = sizes / np.where(drawn, np.abs(self.exchange), 1)
        held = self._fixed | drawn
        return targets[held].max(initial=0), sizes[~held].max(initial=0)

    def fix_unknowns(self, unknowns: Array, values: Array) -> None:
        chosen = self._fixed & (self._unknowns >= 0)
        unknowns[self._unknowns[chosen]] = values[chosen]

    def fix_nodes(self, on_nodes: Array, values: Array) -> None:
        on_nodes[self.nodes] = np.where(self._fixed[..., None], values, on_nodes[self.nodes])

    def _sample(self, field: Field, time: float = 0.0) -> Array:
        domain = self._medium.geometry.domain
        if not (self._two_sided and field.may_jump):
            return np.broadcast_to(field(domain.live_points(self.reference, time)), self._shape)
        sides = []
        for direction in (1, -1):
            moved = [
                line if index == self.key[0] else axis.beside(line, direction)
                for index, (axis, line) in enumerate(zip(self._grid.axes, self.reference))
            ]
            sides.append(field(domain.live_points(moved, time)))
        return np.broadcast_to((sides[0] + sides[1]) / 2, self._shape)
