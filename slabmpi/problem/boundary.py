"""The [boundary] section: one condition on each face that is not periodic."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.domain import Domain
from slabmpi.problem.entries import mistake, required, table
from slabmpi.problem.fields import Field
from slabmpi.problem.points import PHYSICAL
from slabmpi.problem.reader import FieldReader, data_definition, each, is_field_table, refuse_source

FACES = (("xmin", "xmax"), ("ymin", "ymax"), ("zmin", "zmax"), ("excluded",))
EXCLUDED = (-1, 0)  # the faces that domain.exclude lays bare, which count as one
KINDS = ("dirichlet", "neumann", "robin", "absorbing")
DEFAULT, INSULATED = {"dirichlet": 0}, {"neumann": 0}

Face = tuple[int, int]  # the axis, and the side: 0 for min, 1 for max


@dataclass(frozen=True)
class Condition:
    """alpha u + beta n . (a grad u) = value, with one value for each right-hand side.

    An absorbing face has u = 0 behind a layer of this `thickness`.
    """

    kind: str
    alpha: Field
    beta: Field
    value: tuple[Field, ...]
    thickness: float = 0.0

    def resolved(self) -> dict[str, Any]:
        value = self.thickness if self.kind == "absorbing" else data_definition(self.value)
        if self.kind == "robin":
            value = {"alpha": self.alpha.definition, "beta": self.beta.definition, "value": value}
        return {self.kind: value}


def read_boundary(section: Any, domain: Domain, reader: FieldReader) -> dict[Face, Condition]:
    """The conditions, each with as many values as were given for it."""
    entries = {"default": DEFAULT} | ({"excluded": INSULATED} if domain.exclude else {})
    entries |= _by_face(section, domain)
    given = {name: _condition(f"boundary.{name}", item, reader) for name, item in entries.items()}
    boundary = {face: given.get(name, given["default"]) for name, face in _faces(domain).items()}
    if "absorbing" in entries.get("excluded", ()):
        complaint = "a layer lies along a face of the bounds; use an impedance (robin) condition"
        raise mistake("boundary.excluded", entries["excluded"], complaint)
    for face in domain.axial_faces:
        boundary[face] = _condition("the axis", INSULATED, reader)
    for axis, (low, high) in enumerate(domain.bounds):
        layers = [boundary[axis, side].thickness for side in (0, 1) if (axis, side) in boundary]
        if sum(layers) >= high - low:
            raise InputError(
                f"boundary: the absorbing layers along {PHYSICAL[axis]} are {sum(layers):g} thick "
                f"in all, but must fit inside the bounds, {high - low:g} apart; make them thinner"
            )
    return boundary


def face_names(domain: Domain) -> dict[str, Face]:
    """Name all faces that have a flux, be they periodic or not."""
    faces = [*np.ndindex(domain.dimension, 2), *[EXCLUDED] * bool(domain.exclude)]
    return {FACES[axis][side]: (axis, side) for axis, side in faces}


def broadcast(condition: Condition, count: int) -> Condition:
    return replace(condition, value=each(condition.value, count))


def _faces(domain: Domain) -> dict[str, Face]:
    axes = [axis for axis in range(domain.dimension) if not domain.periodic[axis]]
    faces = [(axis, side) for axis in axes for side in (0, 1)] + [EXCLUDED] * bool(domain.exclude)
    return {
        FACES[axis][side]: (axis, side)
        for axis, side in faces
        if (axis, side) not in domain.axial_faces
    }


def _by_face(section: Any, domain: Domain) -> dict[str, Any]:
    faces = _faces(domain)
    for axis, names in enumerate(FACES):
        for name in names:
            if isinstance(section, dict) and name in section and name not in faces:
                cause = "there is no z in 2D"
                if name == "excluded":
                    cause = "there is no domain.exclude to lay faces bare"
                elif (axis, names.index(name)) in domain.axial_faces:
                    cause = "this face is the axis of revolution, which takes no condition"
                elif axis < domain.dimension:
                    cause = f"{PHYSICAL[axis]} is in domain.periodic, so this face has no condition"
                raise mistake(f"boundary.{name}", section[name], f"{cause}; remove it")
    return table("boundary", section, (*faces, "default"), noun="face")


def _kind(key: str, entry: Any) -> str:
    if not isinstance(entry, dict) or len(table(key, entry, KINDS, noun="condition")) != 1:
        complaint = f"expected exactly one of {', '.join(KINDS)}, as in {{ dirichlet = 0 }}"
        raise mistake(key, entry, complaint)
    return str(next(iter(entry)))


def _condition(face_key: str, entry: Any, reader: FieldReader) -> Condition:
    kind = _kind(face_key, entry)
    key, value, thickness = f"{face_key}.{kind}", entry[kind], 0.0
    weights = (0, 1) if kind == "neumann" else (1, 0)
    if kind == "robin":
        robin = table(key, value, ("alpha", "beta", "value"))
        weights = (required(f"{key}.alpha", robin, "1"), robin.get("beta", 1))
    alpha, beta = reader.field(f"{key}.alpha", weights[0]), reader.field(f"{key}.beta", weights[1])
    if alpha.constant == 0 and beta.constant == 0:
        raise mistake(key, value, "alpha and beta are both 0, which is no condition; change one")
    if kind == "robin":
        key, value = f"{key}.value", value.get("value", 0)
    elif kind == "absorbing":
        thickness, value = reader.parameters.positive(key, value), 0
    return Condition(kind, alpha, beta, reader.data(key, value), thickness)


def with_values(section: Mapping[str, Any], values: Any, domain: Domain) -> dict[str, Any]:
    """The section with new values, but the same kinds and coefficients.

    A bare field, or "default", is for every outer face that takes a value and is not named.
    """
    refuse_source("boundary", values)
    if not isinstance(values, dict) or is_field_table(values):
        values = {"default": values}
    values = _by_face(values, domain)
    updated, changed = dict(section), False
    for name in _faces(domain):
        outer = name != "excluded"
        entry = section.get(name, section.get("default", DEFAULT) if outer else INSULATED)
        if name in values or ("default" in values and outer and "absorbing" not in entry):
            updated[name] = _with_value(name, entry, values.get(name, values.get("default")))
            changed = True
    if values and not changed:
        raise mistake("boundary", values, "every face is periodic or absorbing, so none takes it")
    return updated


def _with_value(name: str, entry: dict[str, Any], given: Any) -> dict[str, Any]:
    key, (kind,), value = f"boundary.{name}", entry, given
    remedy = "only values can change without a new set-up; make a new Problem for this"
    refuse_source(key, given)
    if isinstance(given, dict) and not is_field_table(given):
        if _kind(key, given) != kind:
            raise mistake(key, given, f"the face is {kind}, and {remedy}")
        if kind == "absorbing" and given == entry:
            return entry
        value = given[kind]
        if kind == "robin":
            robin, former = table(f"{key}.robin", value, ("alpha", "beta", "value")), entry[kind]
            if any(robin[part] != former.get(part, 1) for part in robin.keys() - {"value"}):
                raise mistake(key, given, f"alpha or beta differs, and {remedy}")
            value = robin.get("value", 0)
    if kind == "absorbing":
        raise mistake(key, given, f"an absorbing face has no value, and {remedy}")
    return {kind: entry[kind] | {"value": value} if kind == "robin" else value}
