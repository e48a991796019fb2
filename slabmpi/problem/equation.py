"""The [equation] section: C du/dt - div(a grad u) + b . grad u + (c - k^2) u = f."""

from dataclasses import dataclass
from typing import Any

from slabmpi.problem.entries import listed, mistake
from slabmpi.problem.fields import Field
from slabmpi.problem.reader import FieldReader, data_definition, definition, each
from slabmpi.problem.sources import source_definition

Tensor = tuple[tuple[Field, ...], ...]


@dataclass(frozen=True)
class Equation:
    """`source` and `exact` have one field for each right-hand side. The `capacity` acts only in
    time."""

    diffusion: Field | Tensor
    convection: tuple[Field, ...] | None
    reaction: Field
    wavenumber: Field
    source: tuple[Field, ...]
    exact: tuple[Field, ...] | None
    capacity: Field

    def resolved(self, dimension: int) -> dict[str, Any]:
        return {
            "diffusion": definition(self.diffusion),
            "convection": definition(self.convection) if self.convection else [0] * dimension,
            "reaction": self.reaction.definition,
            "wavenumber": self.wavenumber.definition,
            "source": source_definition(self.source),
            **({"exact": data_definition(self.exact)} if self.exact else {}),
            # Left out by default, as in the hashes that name a checkpoint's steps.
            **({} if self.capacity.constant == 1 else {"capacity": self.capacity.definition}),
        }


def read_equation(
    section: dict[str, Any], reader: FieldReader, source: tuple[Field, ...], count: int
) -> Equation:
    exact = None
    if "exact" in section:
        exact = each(reader.data("equation.exact", section["exact"]), count)
        if len(exact) != count:
            complaint = f"expected one field, or as many as there are right-hand sides ({count})"
            raise mistake("equation.exact", section["exact"], complaint)
    return Equation(
        diffusion=_diffusion(section.get("diffusion", 1), reader),
        convection=_convection(section.get("convection", 0), reader),
        reaction=reader.field("equation.reaction", section.get("reaction", 0)),
        wavenumber=reader.field("equation.wavenumber", section.get("wavenumber", 0)),
        source=each(source, count),
        exact=exact,
        capacity=_capacity(section.get("capacity", 1), reader),
    )


def _capacity(value: Any, reader: FieldReader) -> Field:
    field = reader.field("equation.capacity", value)
    if field.constant is not None and (isinstance(field.constant, complex) or field.constant <= 0):
        raise mistake(field.key, value, "expected a real number greater than 0, or such a field")
    return field


def _diffusion(value: Any, reader: FieldReader) -> Field | Tensor:
    key, size = "equation.diffusion", reader.dimension
    if not isinstance(value, list):
        return reader.field(key, value)
    if len(value) != size or any(not isinstance(row, list) or len(row) != size for row in value):
        raise mistake(key, value, f"expected one field, or {size} lists of {size} fields")
    return tuple(
        tuple(reader.field(f"{key}[{i}][{j}]", item) for j, item in enumerate(row))
        for i, row in enumerate(value)
    )


def _convection(value: Any, reader: FieldReader) -> tuple[Field, ...] | None:
    key = "equation.convection"
    if value in (0, "0") and value is not False:
        return None
    entries = listed(key, value, reader.dimension, "fields, one an axis")
    fields = reader.data(key, entries)
    return None if all(field.constant == 0 for field in fields) else fields
