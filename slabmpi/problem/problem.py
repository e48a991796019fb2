"""A whole problem, checked and frozen."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.problem.boundary import (
    EXCLUDED,
    FACES,
    Condition,
    Face,
    broadcast,
    read_boundary,
    with_values,
)
from slabmpi.problem.document import check_keys, overridden
from slabmpi.problem.domain import Domain, read_bounds, read_dimension, read_domain
from slabmpi.problem.entries import mistake, plain, show, suggestion
from slabmpi.problem.equation import Equation, read_equation
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.interpolation import SampledField
from slabmpi.problem.parameters import Parameters, spelled
from slabmpi.problem.point_lists import read_points
from slabmpi.problem.reader import FieldReader, is_list
from slabmpi.problem.selection import selected_fields, selected_sections
from slabmpi.problem.settings import (
    DiscretizationSettings,
    SolverSettings,
    check_closure,
    read_discretization,
    read_solver,
)
from slabmpi.problem.sources import parts_of, read_sources, refuse_points
from slabmpi.problem.time_settings import TimeSettings, read_time

Section = Mapping[str, Any] | None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """What to solve, and how. The arguments are the sections of a problem file, as dicts.

    A field may also be a function f(x, y[, z][, t]) of arrays. Paths start from the current
    directory. `count` is the number of right-hand sides, and `several` says whether they were
    given as a list. `probes` has shape (number of probes, dimension).
    """

    name: str
    domain: Domain
    equation: Equation
    conditions: Mapping[Face, Condition]
    discretization: DiscretizationSettings
    solver: SolverSettings
    time: TimeSettings | None
    probes: Array
    count: int
    several: bool
    plans: dict[Any, Any]  # what the planner has chosen, for this problem and for its copies
    _sections: dict[str, Any]
    _reader: FieldReader

    def __init__(
        self,
        *,
        domain: Section = None,
        equation: Section = None,
        boundary: Section = None,
        discretization: Section = None,
        solver: Section = None,
        time: Section = None,
        output: Section = None,
        parameters: Section = None,
        name: str = "problem",
        **unknown: Any,
    ) -> None:
        sections = {
            "parameters": parameters,
            "domain": domain,
            "equation": equation,
            "boundary": boundary,
            "discretization": discretization,
            "solver": solver,
            "time": time,
            "output": output,
        }
        self._read(plain(sections | unknown), str(name), Path.cwd())

    def _read(self, sections: dict[str, Any], name: str, folder: Path | None) -> None:
        check_keys(sections)
        dimension = read_dimension(sections.get("domain", {}))
        parameters = Parameters(sections.get("parameters", {}), dimension)
        bounds = read_bounds(sections["domain"], parameters)
        grid = read_discretization(sections.get("discretization", {}), bounds, parameters)
        equal = grid.cells if grid.has_cells and not any(grid.edges) else ()
        reader = FieldReader(parameters, bounds, equal, "time" in sections, folder)
        domain = read_domain(sections["domain"], reader).on_cells(grid)
        probes = sections.get("output", {}).get("probes", [])
        time = read_time(sections["time"], reader, grid.accuracy) if "time" in sections else None
        solver = grid.solver_defaults | (time.solver_defaults if time else {})
        solver |= sections.get("solver", {})
        vars(self).update(
            name=name,
            plans={},
            domain=domain,
            discretization=grid,
            solver=read_solver(solver, parameters),
            time=time,
            probes=read_points("output.probes", probes, domain, reader)[0],
        )
        self._read_data(sections, reader)

    def _read_data(self, sections: dict[str, Any], reader: FieldReader) -> None:
        """The sections that hold the right-hand sides."""
        section = sections.get("equation", {})
        boundary = read_boundary(sections.get("boundary", {}), self.domain, reader)
        source = read_sources(section.get("source", 0), self.domain, reader)
        refuse_points(source, self.discretization.method)
        data = [source, *(condition.value for condition in boundary.values())]
        lengths = {item[0].key.removesuffix("[0]"): len(item) for item in data if is_list(item)}
        count = max(lengths.values(), default=1)
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
            raise InputError(f"lists of right-hand sides must be equally long, but {found}")
        if lengths and self.time:
            raise InputError(
                f"{min(lengths)} is a list, but several right-hand sides cannot be combined with "
                "[time]; give one field, and solve once for each"
            )
        equation = read_equation(section, reader, source, count)
        for (axis, side), condition in boundary.items():
            if condition.kind == "absorbing" and self.time:
                complaint = "a layer absorbs steady waves only; remove [time], or change the face"
                raise mistake(f"boundary.{FACES[axis][side]}", condition.resolved(), complaint)
            if condition.kind == "absorbing" and equation.wavenumber.constant == 0:
                complaint = (
                    "a layer absorbs only waves; set equation.wavenumber, or change the face"
                )
                raise mistake(f"boundary.{FACES[axis][side]}", condition.resolved(), complaint)
        has_waves = not (equation.wavenumber.constant == equation.reaction.constant == 0)
        check_closure(self.solver, has_waves and self.time is None)
        vars(self).update(
            equation=equation,
            conditions=MappingProxyType(
                {face: broadcast(c, count) for face, c in boundary.items()}
            ),
            count=count,
            several=bool(lengths),
            _sections=sections,
            _reader=reader,
        )

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def boundary(self) -> Mapping[Face, Condition]:
        """The `conditions` on the faces of the box, without that on the faces of its holes."""
        return {face: one for face, one in self.conditions.items() if face != EXCLUDED}

    @property
    def inner_bounds(self) -> Array:
        """Those of the domain without its absorbing layers, (d, 2)."""
        bounds = np.array(self.domain.bounds)
        for (axis, side), condition in self.boundary.items():
            bounds[axis, side] += (1 - 2 * side) * condition.thickness
        return bounds

    @property
    def source_places(self) -> Array:
        """The reference coordinates (count, d) of all point sources."""
        points = [point.reference for one in self.equation.source for point in parts_of(one)[1]]
        return np.reshape(points, (-1, self.dimension))

    @property
    def fields(self) -> list[Field]:
        """All that the solutions depend on, but for the strengths of point sources."""
        equation, found = self.equation, [*self.domain.map_fields]
        rows = (
            equation.diffusion if isinstance(equation.diffusion, tuple) else [[equation.diffusion]]
        )
        found += [entry for row in rows for entry in row]
        found += [equation.reaction, equation.wavenumber, *(equation.convection or ())]
        found += [field for source in equation.source for field in parts_of(source)[0]]
        for condition in self.conditions.values():
            found += [condition.alpha, condition.beta, *condition.value]
        return found + ([self.time.initial, equation.capacity] if self.time else [])

    @property
    def varies_in_time(self) -> bool:
        """Whether a source, a boundary value or the convection does."""
        values = (field for condition in self.conditions.values() for field in condition.value)
        fields = [*self.equation.source, *values, *(self.equation.convection or ())]
        return any(field.uses_time for field in fields)

    @property
    def point_files(self) -> tuple[Path, ...]:
        """The files that probes and sources came from, which `resolved` does not name."""
        return tuple(self._reader.point_files.values())

    def with_data(self, source: Any = None, boundary: Any = None) -> "Problem":
        """The same operator with a new source, new boundary values or both, and without `exact`.

        `boundary` is a field for all faces, or a dict by face; in it "default" stands for the
        faces that it does not name. Any of the fields may be a list of fields.
        """
        equation = dict(self._sections.get("equation", {}))
        equation.pop("exact", None)
        if source is not None:
            equation["source"] = plain(source, "equation.source", depth=2)
        conditions = self._sections.get("boundary", {})
        if boundary is not None:
            conditions = with_values(conditions, plain(boundary, "boundary"), self.domain)
        problem = copy.copy(self)
        sections = self._sections | {"equation": equation, "boundary": conditions}
        problem._read_data(sections, self._reader.fork())
        return problem

    def with_settings(self, overrides: Sequence[str]) -> "Problem":
        """The problem with each "section.key=value" applied, as by --set."""
        return build(self._sections, self.name, self._reader.folder, overrides)

    def with_parameters(self, /, **parameters: Any) -> "Problem":
        """The problem with other values of some of its parameters.

        An array with no other keys replaces only the samples, and keeps their bounds and axes.
        """
        given = self._sections.get("parameters", {})
        changed = {name: _entry(self.parameter(name), one) for name, one in parameters.items()}
        sections = self._sections | {"parameters": given | plain(changed, "parameters", depth=1)}
        problem = object.__new__(Problem)
        problem._read(sections, self.name, self._reader.folder)
        return problem._changed(plans=self.plans)

    def parameter(self, name: str) -> Field:
        """Give the field that a parameter stands for."""
        parameters = self._reader.parameters
        if not isinstance(name, str) or name not in parameters.given:
            advice = suggestion(str(name), parameters.given) if parameters.given else "it has none"
            raise InputError(f"the problem has no parameter {show(name)}; {advice}")
        if name in self._reader.external:
            return self._reader.external[name]
        key, value = f"parameters.{name}", parameters.given[name]
        return ExpressionField(key, spelled(value), parameters.graph(key, value))

    def selected(self, columns: Sequence[int]) -> "Problem":
        """The problem with only these right-hand sides, counted from 0. Nothing is read again."""
        if not len(columns) or not all(0 <= column < self.count for column in columns):
            raise IndexError(f"expected some of the {self.count} right-hand sides, not {columns}")
        if not self.several:
            if len(columns) > 1:
                raise IndexError("a single right-hand side can be selected only once")
            return self
        source, exact = self.equation.source, self.equation.exact
        boundary = {
            face: replace(condition, value=selected_fields(condition.value, columns))
            for face, condition in self.conditions.items()
        }
        return self._changed(
            equation=replace(
                self.equation,
                source=selected_fields(source, columns),
                exact=exact and selected_fields(exact, columns),
            ),
            conditions=MappingProxyType(boundary),
            count=len(columns),
            _sections=selected_sections(self._sections, source, columns),
        )

    def with_discretization(self, settings: DiscretizationSettings) -> "Problem":
        """The problem on another discretization. Nothing is read again."""
        refuse_points(self.equation.source, settings.method)
        sections = self._sections | {"discretization": settings.resolved()}
        old, new = ((one.cells, one.edges, one.chosen) for one in (self.discretization, settings))
        domain = self.domain if old == new else self.domain.on_cells(settings)
        return self._changed(discretization=settings, domain=domain, _sections=sections)

    def with_solver(self, settings: SolverSettings) -> "Problem":
        """The problem with other settings of the solver. Nothing is read again."""
        sections = self._sections | {"solver": settings.resolved()}
        return self._changed(solver=settings, _sections=sections)

    def with_time(self, settings: TimeSettings) -> "Problem":
        """The problem with other time steps. Nothing is read again."""
        return self._changed(time=settings)

    def with_domain(self, domain: Domain) -> "Problem":
        """The problem with another form of its map or its holes. Nothing is read again."""
        return self._changed(domain=domain)

    def _changed(self, **attributes: Any) -> "Problem":
        problem = copy.copy(self)
        vars(problem).update(attributes)
        return problem

    def resolved(self) -> dict[str, Any]:
        """The sections with defaults filled in, fit for JSON and for `Problem(**resolved)`."""
        external = self._reader.external
        sections = {
            "parameters": {
                name: external[name].definition if name in external else spelled(value)
                for name, value in self._reader.parameters.given.items()
            },
            "domain": self.domain.resolved(),
            "equation": self.equation.resolved(self.dimension),
            "boundary": {
                FACES[axis][side]: condition.resolved()
                for (axis, side), condition in self.conditions.items()
                if (axis, side) not in self.domain.axial_faces
            },
            "discretization": self.discretization.resolved(),
            "solver": self.solver.resolved(),
            "time": self.time and self.time.resolved(),
            "output": {"probes": self.probes.tolist()},
        }
        return dict(plain(sections))

    def __repr__(self) -> str:
        settings = self.discretization
        cells = " x ".join(map(str, settings.cells)) if settings.has_cells else "unchosen"
        return f"<Problem {self.name}: {settings.method} on {cells} cells>"


def _entry(old: Field, value: Any) -> Any:
    """That of a parameter's new value. Optimizers give samples flat, and numbers as arrays."""
    if isinstance(value, dict) and [*value] == ["array"]:
        value = value["array"]
    elif not (isinstance(value, np.ndarray) and value.ndim):
        return value
    if not isinstance(old, SampledField):
        return value.item() if getattr(value, "size", 0) == 1 else {"array": value}
    if getattr(value, "shape", ()) == (prod(old.given_shape),):
        value = np.reshape(value, old.given_shape)
    return old.placement | {"array": value}


def build(
    sections: dict[str, Any], name: str, folder: Path | None, overrides: Sequence[str] = ()
) -> Problem:
    """A problem whose paths start from `folder`; without one, it opens and runs nothing."""
    problem = object.__new__(Problem)
    problem._read(overridden(sections, overrides), name, folder)
    # A misspelt parameter would be accepted, and the one that was meant would keep its value.
    parameters, before = problem._reader.parameters, sections.get("parameters")
    before = before if isinstance(before, dict) else {}
    for added, value in parameters.given.items():
        if added not in before and added not in parameters.used:
            advice = suggestion(added, before) if before else "remove it"
            complaint = f"the problem has no such parameter, and nothing uses it; {advice}"
            raise mistake(f"parameters.{added}", value, complaint)
    return problem


def restore(resolved: Mapping[str, Any]) -> Problem:
    """The problem of a solution file. Nothing that it names is opened or imported."""
    if not isinstance(resolved, Mapping):
        raise mistake("the saved problem", resolved, "expected a table of sections")
    return build(plain(resolved), "problem", None)
