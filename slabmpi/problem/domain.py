"""The [domain] section: a box, or the image of a box under a map."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.cells import edges_of
from slabmpi.problem.entries import choice, mistake, required, show
from slabmpi.problem.fields import Field
from slabmpi.problem.holes import Holes
from slabmpi.problem.maps import SLACK, Map
from slabmpi.problem.parameters import Parameters
from slabmpi.problem.points import PHYSICAL, Bounds, Points, place
from slabmpi.problem.ranges import read_ranges
from slabmpi.problem.reader import FieldReader, refuse_source
from slabmpi.problem.settings import DiscretizationSettings


@dataclass(frozen=True)
class Domain:
    """`bounds` are in reference coordinates, which without a map are the physical ones.

    A `revolved` domain stands for the solid that it sweeps around x = 0. Its `axial_faces`
    (axis, side) lie on that line. `holes` are what `exclude` comes to on the problem's cells.
    """

    bounds: Bounds
    periodic: tuple[bool, ...]
    _map: Map | None = field(default=None, repr=False)
    revolved: bool = False
    axial_faces: tuple[tuple[int, int], ...] = ()
    exclude: Field | None = None
    holes: Holes | None = None

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def mapped(self) -> bool:
        return self._map is not None

    @property
    def map_available(self) -> bool:
        """False only for a Python map in a restored problem."""
        return self._map is None or self._map.available

    @property
    def map_fields(self) -> tuple[Field, ...]:
        """The physical coordinates as fields of the reference ones; empty without a map."""
        return tuple(self._map.components) if self._map else ()

    @property
    def orientation(self) -> int:
        """The sign of the Jacobian's determinant."""
        return self._map.orientation if self._map else 1

    def points(self, reference: Sequence[Array], time: float = 0.0) -> Points:
        """The points with these reference coordinates: d arrays that broadcast together."""
        return Points(reference, time, self._map)

    def live_points(self, reference: Sequence[Array], time: float = 0.0) -> Points:
        """The same for sampling fields, which are never asked for their values in a hole."""
        return self.points(self.holes.avoided(reference) if self.holes else reference, time)

    def measure(self, reference: Sequence[Array]) -> Array:
        """The weight of these points in an integral, but for the map's Jacobian: the length of
        the circle that each sweeps, and zero in a hole."""
        found = 2 * np.pi * self.points(reference).physical[0] if self.revolved else np.ones(())
        return found * self.holes.touch(reference, False) if self.holes else found

    def on_cells(self, settings: DiscretizationSettings) -> "Domain":
        """With the holes that these cells give it."""
        known = settings.has_cells and self.map_available
        if not (self.exclude and self.exclude.available and known):
            return self
        holes = Holes.where(self.exclude, self.points, self.edges(settings), self.periodic)
        if holes.removed.all():
            complaint = "it removes every cell; it must be zero at the centres of those that stay"
            raise mistake("domain.exclude", self.exclude.definition, complaint)
        return replace(self, holes=holes)

    def edges(self, settings: DiscretizationSettings) -> list[Array]:
        """Of the cells along each axis."""
        axes = zip(self.bounds, settings.cells, settings.edges)
        return [edges_of(*ends, count, stated) for ends, count, stated in axes]

    def jacobian(self, reference: Sequence[Array]) -> Array:
        """Shape (*shape, d, d), with [..., i, j] = dx_i/ds_j."""
        if self._map:
            return self._map.jacobian(reference)
        return np.tile(np.eye(self.dimension), (*Points(reference).shape, 1, 1))

    def locate(self, physical: ArrayLike) -> Array:
        """The reference coordinates of physical points, both of shape (count, d)."""
        points = self.point_list(physical)
        reference = self.find(points)
        if (outside := np.isnan(reference[:, 0])).any():
            raise InputError(self.outside(points[outside.argmax()]))
        return reference

    def find(self, physical: Array) -> Array:
        """Like `locate` for finite points, but with NaN for those outside the domain."""
        reference = self._in_box(physical)
        return self.holes.settled(reference) if self.holes else reference

    def _in_box(self, physical: Array) -> Array:
        if self._map:
            return self._map.invert(physical) if len(physical) else physical
        low, high = np.array(self.bounds).T
        reference: Array = np.clip(physical, low, high)
        slack = SLACK * (high - low) + 8 * np.spacing(np.abs(reference))
        reference[(np.abs(physical - reference) > slack).any(axis=1)] = np.nan
        return reference

    def outside(self, point: Array) -> str:
        """The complaint about a physical point, shape (d,), that is not in the domain."""
        if not np.isnan(self._in_box(point[None])).any():
            return f"the point {place(point)} lies in a cell that domain.exclude removes; move it"
        remedy = f"keep it within {show(self.bounds)}"
        if self._map:
            remedy = "give physical coordinates that the map reaches"
        return f"the point {place(point)} is outside the domain; {remedy}"

    def point_list(self, physical: ArrayLike) -> Array:
        try:
            points = np.asarray(physical)
        except ValueError:
            points = np.asarray(None)
        if points.shape == (0,):
            points = points.reshape(0, self.dimension)
        fits = points.dtype.kind in "iuf" and points.shape[1:] == (self.dimension,)
        if not fits or not np.isfinite(points).all():
            form = f"[[{', '.join(PHYSICAL[: self.dimension])}], ...]"
            raise mistake("points", physical, f"expected finite real coordinates, as {form}")
        return points.astype(float)

    def resolved(self) -> dict[str, Any]:
        return {
            "bounds": [list(ends) for ends in self.bounds],
            "periodic": [PHYSICAL[axis] for axis, wraps in enumerate(self.periodic) if wraps],
            **({"map": self._map.definition} if self._map else {}),
            **({"exclude": self.exclude.definition} if self.exclude else {}),
            **({"coordinates": "axisymmetric"} if self.revolved else {}),
        }


def read_dimension(section: dict[str, Any]) -> int:
    bounds = required("domain.bounds", section, "[[0, 1], [0, 1]]")
    pairs = isinstance(bounds, list) and all(isinstance(ends, list) for ends in bounds)
    if not pairs or len(bounds) not in (2, 3):
        raise mistake("domain.bounds", bounds, "expected [low, high] for each of two or three axes")
    return len(bounds)


def read_bounds(section: dict[str, Any], parameters: Parameters) -> Bounds:
    return read_ranges("domain.bounds", section["bounds"], len(section["bounds"]), parameters)


def _check_map_kinds(value: Any) -> None:
    for entry in value if isinstance(value, list) else [value]:
        refuse_source("domain.map", entry)
        if isinstance(entry, dict) and "array" in entry:
            complaint = "a map cannot come from samples; use an expression or a function"
            raise mistake("domain.map", entry, complaint)


def read_domain(section: dict[str, Any], reader: FieldReader) -> Domain:
    axes = PHYSICAL[: reader.dimension]
    given = section.get("periodic", [])
    names = given if isinstance(given, list) else [given]
    wrapped = {choice("domain.periodic", name, axes) for name in names}
    _check_map_kinds(section.get("map"))
    mapping = Map(section["map"], reader) if "map" in section else None
    if mapping and mapping.available:
        mapping.check([axes.index(name) for name in sorted(wrapped)])
    exclude = reader.field("domain.exclude", section["exclude"]) if "exclude" in section else None
    domain = Domain(
        reader.bounds, tuple(name in wrapped for name in axes), mapping, exclude=exclude
    )
    kinds = "cartesian", "axisymmetric"
    if choice("domain.coordinates", section.get("coordinates", kinds[0]), kinds) == kinds[0]:
        return domain
    return replace(domain, revolved=True, axial_faces=_axial_faces(domain))


def _axial_faces(domain: Domain) -> tuple[tuple[int, int], ...]:
    """Refuses a domain that cannot be revolved around x = 0."""
    key, value = "domain.coordinates", "axisymmetric"
    if domain.dimension != 2:
        raise mistake(key, value, "it is for 2D, with x as the radius; give two bounds")
    if not domain.map_available:
        return ()
    points = domain.points(np.ix_(*(np.linspace(*ends, 33) for ends in domain.bounds)))
    radii = np.broadcast_to(points.physical[0], points.shape)
    slack = SLACK * radii.max() * domain.mapped
    if (negative := radii < -abs(slack)).any():
        complaint = f"x is the radius, but the domain reaches {points.describe(negative)}"
        raise mistake(key, value, f"{complaint}; keep it to x >= 0")
    for axis in np.flatnonzero(domain.periodic):
        if np.abs(radii.take(0, axis) - radii.take(-1, axis)).max() > slack:
            raise mistake(key, value, "the radius x cannot be periodic; change domain.periodic")
    return tuple((i, side) for i, side in np.ndindex(2, 2) if radii.take(-side, i).max() <= slack)
