"""The entry equation.source: fields, points, sums of them, and lists of points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem.domain import Domain
from slabmpi.problem.entries import mistake, table
from slabmpi.problem.fields import Field
from slabmpi.problem.point_lists import located, read_point, read_points
from slabmpi.problem.points import Points
from slabmpi.problem.reader import (
    FIELD_KEYS,
    MAX_RIGHT_HAND_SIDES,
    SOURCE_KINDS,
    FieldReader,
    data_definition,
    is_field_table,
    members,
)
from slabmpi.problem.settings import METHODS

_KEY = "equation.source"
_KEYS = {"point": ("point", "strength"), "sum": ("sum",), "each_point": ("each_point", "strength")}


class PointSource(NamedTuple):
    """`strength` times a delta function in physical coordinates, at `reference`, shape (d,).

    In a restored problem with a Python map, the point cannot be located, and `reference` is NaN.
    """

    reference: Array
    strength: Field

    def strength_at(self, domain: Domain, time: float) -> Array:
        """Give it as an array without axes."""
        if (constant := self.strength.constant) is not None and np.isfinite(constant):
            return np.asarray(constant)
        return np.asarray(self.strength(domain.points(list(self.reference), time)))


class Source(Field):
    """A sum of distributed fields and point sources. Its values are those of the fields alone."""

    def __init__(
        self,
        key: str,
        definition: Any,
        distributed: Sequence[Field],
        point_sources: Sequence[PointSource],
        is_located: bool,
    ) -> None:
        super().__init__(key, definition)
        self.distributed = tuple(distributed)
        self.point_sources = tuple(point_sources)
        self.available = is_located or not point_sources
        for field in (*distributed, *(point.strength for point in point_sources)):
            self.uses_time |= field.uses_time
            self.available &= field.available
        for field in distributed:
            self.may_jump |= field.may_jump

    def unchecked(self, points: Points) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(sum((field.unchecked(points) for field in self.distributed), 0.0))


class _ListedPoint(Source):
    """One of the points of `each_point`."""


def parts_of(source: Field) -> tuple[tuple[Field, ...], tuple[PointSource, ...]]:
    """The distributed fields that are not constant zero, and the points, of any source."""
    if isinstance(source, Source):
        return source.distributed, source.point_sources
    return (() if source.constant == 0 else (source,)), ()


def read_sources(value: Any, domain: Domain, reader: FieldReader) -> tuple[Field, ...]:
    """One source, or as many as are listed."""
    if _kind(_KEY, value) == "each_point":
        return reader.once(f"{_KEY}.each_point", value, lambda: _each_point(value, domain, reader))
    entries = members(_KEY, value)
    physical = {
        key: read_point(f"{key}.point", point, reader)
        for member in entries.items()
        for key, point in _points_in(*member)
    }
    # All at once, since inverting a map costs about the same for one point as for a thousand.
    keys, rows = list(physical), np.reshape(list(physical.values()), (-1, domain.dimension))
    reference = located(rows, domain, lambda index: f"{keys[index]}.point")
    places = dict(zip(keys, zip(physical.values(), reference)))
    return tuple(_source(*member, places, domain, reader) for member in entries.items())


def source_definition(sources: tuple[Field, ...]) -> Any:
    """The entry that gives these sources again."""
    if not isinstance(sources[0], _ListedPoint):
        return data_definition(sources)
    points = [source.definition["point"] for source in sources]
    return {"each_point": points, "strength": sources[0].definition["strength"]}


def refuse_points(sources: Sequence[Field], method: str) -> None:
    """Refuse point sources for a method that has no place for them."""
    for source in () if METHODS[method].point_sources else sources:
        if parts_of(source)[1]:
            complaint = (
                f'discretization.method = "{method}" sees data only at its nodes, so it cannot '
                'take a point source; use "mixed" or "fd"'
            )
            if isinstance(source, _ListedPoint):
                raise mistake(_KEY, source_definition(tuple(sources)), complaint)
            raise mistake(source.key, source.definition, complaint)


def _kind(key: str, value: Any) -> str | None:
    """Which of the kinds of source this is; None for a field or a list."""
    if not isinstance(value, dict):
        return None
    kinds = [kind for kind in SOURCE_KINDS if kind in value]
    if len(kinds) > 1:
        complaint = f"has both {kinds[0]} and {kinds[1]}; keep one, or add sources up with sum"
        raise mistake(key, value, complaint)
    if kinds:
        table(key, value, _KEYS[kinds[0]])
        return kinds[0]
    if not is_field_table(value):
        if value.keys() == {"strength"}:
            raise mistake(key, value, "a strength needs a place; add point or each_point")
        table(key, value, (*SOURCE_KINDS, "strength", *FIELD_KEYS))
    return None


def _terms(key: str, value: dict[str, Any]) -> dict[str, Any]:
    """The terms of a sum, by key."""
    terms = value["sum"]
    if not isinstance(terms, list) or not terms:
        raise mistake(f"{key}.sum", terms, "expected a list of one or more sources")
    return {f"{key}.sum[{index}]": term for index, term in enumerate(terms)}


def _points_in(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The key of each point source in this source, with its coordinates as they were given."""
    kind = _kind(key, value)
    if kind == "each_point":
        raise mistake(
            key,
            value,
            "each_point is itself a list of sources, so it cannot be in a sum or a list; "
            "make it the whole source, or write { point = [...] } for each point",
        )
    if kind == "point":
        yield key, value["point"]
    if kind == "sum":
        for term in _terms(key, value).items():
            yield from _points_in(*term)


def _source(
    key: str,
    value: Any,
    places: Mapping[str, tuple[list[float], Array]],
    domain: Domain,
    reader: FieldReader,
) -> Field:
    """`places` has the physical and the reference coordinates of the points, by key."""
    kind = _kind(key, value)
    if kind is None:
        return reader.field(key, value, may_use_time=True)
    if kind == "point":
        physical, reference = places[key]
        strength = reader.field(f"{key}.strength", value.get("strength", 1), may_use_time=True)
        definition = {"point": physical, "strength": strength.definition}
        return Source(key, definition, (), [PointSource(reference, strength)], domain.map_available)
    terms = [_source(*term, places, domain, reader) for term in _terms(key, value).items()]
    return Source(
        key,
        {"sum": [term.definition for term in terms]},
        [field for term in terms for field in parts_of(term)[0]],
        [point for term in terms for point in parts_of(term)[1]],
        domain.map_available,
    )


def _each_point(value: dict[str, Any], domain: Domain, reader: FieldReader) -> tuple[Field, ...]:
    key, given = f"{_KEY}.each_point", value["each_point"]
    if reader.timed:
        raise mistake(
            key,
            given,
            "gives several right-hand sides, which cannot be combined with [time]; "
            "use { point = [...] }, and solve once for each",
        )
    strength = reader.field(f"{_KEY}.strength", value.get("strength", 1), may_use_time=True)
    physical, reference = read_points(key, given, domain, reader)
    if not 0 < len(physical) <= MAX_RIGHT_HAND_SIDES:
        raise mistake(key, given, f"has {len(physical)} points; give 1 to {MAX_RIGHT_HAND_SIDES}")
    is_located = domain.map_available
    return tuple(
        _ListedPoint(
            f"{_KEY}[{index}]",
            {"point": point, "strength": strength.definition},
            (),
            (PointSource(place, strength),),
            is_located,
        )
        for index, (point, place) in enumerate(zip(physical.tolist(), reference))
    )
