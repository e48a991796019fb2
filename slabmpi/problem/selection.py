"""Some of the right-hand sides of a problem, both as fields and as entries."""

from collections.abc import Sequence
from typing import Any

from slabmpi.problem.fields import Field
from slabmpi.problem.reader import is_list


def selected_fields(fields: tuple[Field, ...], columns: Sequence[int]) -> tuple[Field, ...]:
    """Of one field for each right-hand side, those of these columns."""
    return tuple(fields[column] for column in columns)


def selected_sections(
    sections: dict[str, Any], sources: tuple[Field, ...], columns: Sequence[int]
) -> dict[str, Any]:
    """The sections with each list of right-hand sides cut down to these columns."""

    def cut(entry: Any) -> Any:
        # A default that no face takes may have any length.
        fits = isinstance(entry, list) and len(entry) == len(sources)
        return [entry[column] for column in columns] if fits else entry

    equation = {
        name: cut(entry) if name in ("source", "exact") else entry
        for name, entry in sections.get("equation", {}).items()
    }
    if is_list(sources) and isinstance(equation["source"], dict):
        points = [sources[column].definition["point"] for column in columns]
        equation["source"] = equation["source"] | {"each_point": points}
    boundary = {
        face: {
            kind: entry | {"value": cut(entry.get("value", 0))} if kind == "robin" else cut(entry)
            for kind, entry in condition.items()
        }
        for face, condition in sections.get("boundary", {}).items()
    }
    return sections | {"equation": equation, "boundary": boundary}
