"""The changes of the sources, as `SingleSlab.density` takes them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slabmpi.discretization.mixed import Mixed
from slabmpi.gradients.cells import Cells, Projection
from slabmpi.gradients.changes import Changes, Coefficient, Data, Samples
from slabmpi.gradients.parameter import Parameter
from slabmpi.gradients.term import Evaluation, Term
from slabmpi.problem import Field, PointSource


class SourceTerms:
    """Of a distributed source in some `columns` of a block. `field` is that of the parameter's
    nudged problem, unless it is zero there, and `twin` that of its twin."""

    def __init__(
        self,
        scheme: Mixed,
        parameter: Parameter,
        field: Field | None,
        twin: Field,
        columns: list[int],
    ) -> None:
        medium, self._cells, self._columns = scheme.medium, Cells(scheme), columns
        integrand = medium.volume_integrand()
        if field and field.constant is None:
            integrand = medium.density(field)
        integrand = replace(integrand, keeps_quadratures=True, is_source=False)
        _, moments = scheme.coefficients.project(integrand)
        data = Data(
            parameter, medium.geometry, lambda at: [parameter.slope(twin, at.points) * at.volume]
        )
        self._projection = Projection(self._cells, data, 1, moments)
        self.changes = self._projection.changes

    def __iter__(self) -> Iterator[Term]:
        cells = self._cells
        for some, values in self._projection.at_nodes(0, np.empty(0, int)):
            yield Term(values.then(cells.measure(some)), cells.values(some), None, self._columns)


class PointTerms:
    """Of the strength of one of the twin's point sources, in some columns of a block."""

    def __init__(
        self, scheme: Mixed, parameter: Parameter, point: PointSource, columns: list[int]
    ) -> None:
        self.changes: list[Changes] = []
        self._terms: list[Term] = []
        if (density := scheme.point_source(point.reference)) is None:
            return
        load = density.values * scheme.volumes().flat[density.nodes]
        nodes, load = density.nodes[load != 0], load[load != 0]
        geometry = replace(
            scheme.medium.geometry, domain=replace(scheme.medium.geometry.domain, holes=None)
        )
        data = Data(parameter, geometry, lambda at: [parameter.slope(point.strength, at.points)])
        self.changes.append(Samples(data, 1, list(point.reference[:, None, None]), 1))
        strength = Coefficient(self.changes[0], 0, np.zeros(1, int))
        self._terms.append(Term(strength, Evaluation(nodes[None], [load[None]]), None, columns))

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)
