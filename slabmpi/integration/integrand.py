"""Something to integrate, and the test of whether samples resolve it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration import legendre
from slabmpi.problem import Domain, Field
from slabmpi.problem.enclosure import Boxes, may_switch
from slabmpi.problem.intervals import Span

# Samples resolve a function whose Legendre coefficients fall at least this fast with the degree.
# The error of its integral then is about the square of the last one.
DECAY = 0.35
# For each node along an axis, the radians or e-folds of an operation that cannot hide a peak.
STEEPNESS_PER_NODE = 3.0
# Values. NumPy reduces over short axes far slower than it combines their slices.
SLICED_FROM = 2**14
NOTABLE = 1e-2  # a lesser doubt of one cell's integral does not show in the solution

# By the fields of an integrand: the largest relative doubt, and its reference coordinates.
Doubts = dict[tuple[Field, ...], tuple[float, tuple[float, ...]]]


@dataclass(frozen=True)
class Integrand:
    """A function of reference coordinates with several components, made of some `fields`.

    The first `definite` components must be resolved relative to their least modulus, the others
    to their largest. Data whose zeros are of no account, such as sources, are `judged_globally`:
    relative to their typical size too. `planes` are further breaks, as (axis, coordinate).
    Integrals that stay uncertain are noted in `doubts`.
    """

    function: Callable[[Sequence[Array]], Sequence[Array]]
    fields: tuple[Field, ...]
    domain: Domain
    time: float = 0.0
    definite: int = 0
    judged_globally: bool = False
    planes: tuple[tuple[int, float], ...] = ()
    doubts: Doubts | None = None
    is_source: bool = False  # the density of its first field, and nothing else
    is_alpha: bool = False  # of a Robin face, which the matrix and the estimate ask for
    keeps_quadratures: bool = False  # with its moments, for their derivatives

    def note(self, doubt: float, place: Array) -> None:
        """That an integral near a place (d,) is uncertain by this share of itself."""
        if self.doubts is not None and doubt > NOTABLE:
            found, fields = (doubt, tuple(place.tolist())), tuple(self.varying)
            self.doubts[fields] = max(self.doubts.get(fields, found), found)

    @property
    def varying(self) -> list[Field]:
        return [field for field in dict.fromkeys(self.fields) if field.constant is None]

    @property
    def opaque(self) -> bool:
        return any(field.opaque for field in (*self.fields, *self.domain.map_fields))

    @property
    def may_jump(self) -> bool:
        """Whether it can differ between the two sides of a cell's edge."""
        parts = (
            part for one in self.fields for part in getattr(one, "external", {"": one}).values()
        )
        return any(map(may_switch, self.fields)) or any(part.may_jump for part in parts)

    @property
    def margins(self) -> list[float]:
        """For each axis, the distance within which a break counts as lying on an edge."""
        return [2.0**-42 * max(map(abs, ends)) for ends in self.domain.bounds]

    def __call__(self, reference: Sequence[Array]) -> list[Array]:
        """The components, each with as many axes as the coordinates."""
        ndim = max(map(np.ndim, reference))
        values = map(np.asarray, self.function(reference))
        return [one.reshape((1,) * (ndim - one.ndim) + one.shape) for one in values]

    def boxes(self, spans: Sequence[Span], resolution: float = np.inf) -> Boxes:
        """The insides of these boxes, without what happens on their surfaces."""
        inside = []
        for span, margin in zip(spans, self.margins):
            step = np.minimum(margin, span.width / 2)
            inside.append(Span(span.low + step, span.high - step))
        return Boxes(self.domain, inside, Span(self.time, self.time), resolution)

    def scales(self, values: Sequence[Array], dimension: int, floor: float = 0.0) -> list[Array]:
        """What each component's errors are relative to, for values (*boxes, *nodes)."""
        least = [_over_nodes(np.minimum, one, dimension) for one in values[: self.definite]]
        lowest = reduce(np.minimum, least) if least else floor
        others = values[self.definite :]
        return least + [
            np.maximum(_over_nodes(np.maximum, one, dimension), lowest) for one in others
        ]


def _over_nodes(extreme: np.ufunc, values: Array, dimension: int) -> Array:
    """The least or the largest modulus over the last axes."""
    found = np.abs(values)
    if found.size < SLICED_FROM:
        return np.asarray(extreme.reduce(found, tuple(range(-dimension, 0))))
    for axis in range(-dimension, 0):
        found = reduce(extreme, np.moveaxis(found, axis, 0))
    return found


def tails(values: Array, to_modes: Sequence[Array]) -> list[Array]:
    """Along each axis, the last two coefficients of values (*boxes, *nodes), in units of what a
    resolved function may have there. `to_modes` are the matrices that give all coefficients."""
    found, count = [], len(to_modes)
    # The boxes go last, where they make long rows.
    values = np.ascontiguousarray(np.moveaxis(values, range(-count, 0), range(count)))
    for axis, matrix in enumerate(to_modes):
        degrees = np.arange(max(len(matrix) - 2, 2), len(matrix))
        if values.shape[axis] == 1 or not len(degrees):
            found.append(np.zeros(()))
            continue
        last = matrix[degrees] / DECAY ** degrees[:, None]
        # Rounding errors set a floor to the coefficients of high degree.
        last /= np.maximum(1e-13 / DECAY**degrees, 1)[:, None]
        found.append(np.abs(legendre.along(last, values, axis)).max(axis=tuple(range(count))))
    return found
