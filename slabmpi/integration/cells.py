"""Which cells of a tensor grid need more than samples, and their Legendre coefficients.

A grid is the `edges` of its cells along each axis. An axis with only one edge is a face's normal.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration import legendre
from slabmpi.integration.features import GOLDEN, features_of
from slabmpi.integration.integrand import DECAY, STEEPNESS_PER_NODE, Integrand, tails
from slabmpi.integration.quadrature import OnParts, Pieces, Quadrature, joined, rule_of, summed
from slabmpi.integration.subdivision import NEGLIGIBLE, Subdivision
from slabmpi.problem.enclosure import may_switch
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.intervals import Span

BLOCK = 2**20  # values at a time
# From so many cells on, it pays to look for features on boxes of a few cells a side first.
MERGED_FROM, MERGED = 10_000, 4
ROUGH = 1e-3  # a relative coefficient beyond a cell's degree that counts, however low the degree
FAINT = 1e-4  # of a source's largest value: a second-order scheme may sample a tail below this


class Moments(NamedTuple):
    """Of the cells that were integrated."""

    cells: Array  # their flat indices, ascending
    coefficients: Array  # (components, cells, *modes)
    rough: Array  # for each, the set of axes along which its nodes do not resolve it
    divergent: tuple[int, ...] = ()  # other cells, in which the data have no integral
    # If the integrand asks for them. They count through the `cells` and the `divergent` together.
    quadratures: Sequence[Quadrature] = ()

    @classmethod
    def of_none(cls, modes: Sequence[int]) -> "Moments":
        return cls(np.empty(0, int), np.empty((0, 0, *modes)), np.empty(0, int))

    def select(self, chosen: Array) -> "Moments":
        return Moments(self.cells[chosen], self.coefficients[:, chosen], self.rough[chosen])

    @property
    def quadrature_cells(self) -> Array:
        """Those that the quadratures count through."""
        return np.union1d(self.cells, np.array(self.divergent, int))

    def again(self, integrand: Integrand) -> "Moments":
        """Give those of an integrand with the same components, by the quadratures kept here."""

        def values(points: Sequence[Array]) -> Array:
            shape = np.broadcast_shapes(*map(np.shape, points))
            return np.array([np.broadcast_to(one, shape) for one in integrand(points)])

        cells, (count, _, *modes) = self.quadrature_cells, self.coefficients.shape
        zeros = np.zeros((count, len(cells), *modes), self.coefficients.dtype)
        found = summed(self.quadratures, values, zeros)
        return self._replace(coefficients=found[:, cells.searchsorted(self.cells)])

    def overlay(self, values: Array, component: int, shape: Sequence[int]) -> Array:
        """Samples at Gauss nodes, which broadcast to `shape` (*cells, *nodes), with the projection
        in their place in these cells."""
        if not len(self.cells):
            return values
        nodes, coefficients = shape[len(shape) // 2 :], self.coefficients[component]
        found = legendre.transform(
            list(map(legendre.to_nodes, nodes, coefficients.shape[1:])), coefficients
        )
        values = np.broadcast_to(values, shape).astype(np.result_type(values, found), order="C")
        values.reshape(-1, *nodes)[self.cells] = found
        return values


def open_grid(edges: Sequence[Array], fractions: Sequence[Array]) -> list[Array]:
    """The points at these fractions of every cell, as arrays that broadcast to (*cells, *nodes)."""
    lines = [
        ends[:-1, None] + np.diff(ends)[:, None] * along if len(ends) > 1 else ends[:, None]
        for ends, along in zip(edges, fractions)
    ]
    return _spread(lines)


def project(
    integrand: Integrand, edges: Sequence[Array], nodes: int, modes: int
) -> tuple[list[Array], Moments]:
    """The components' samples (*cells, *nodes) at Gauss nodes, and the moments where those fail."""
    samples = integrand(open_grid(edges, [legendre.sample_nodes(nodes)] * len(edges)))
    return samples, integrate(integrand, edges, nodes, modes, unresolved(integrand, edges, samples))


def unresolved(integrand: Integrand, edges: Sequence[Array], samples: Sequence[Array]) -> Array:
    """The cells in which samples (*cells, *nodes) at Gauss nodes show that they are too few."""
    found, dimension = np.zeros((), bool), len(edges)
    if all(prod(values.shape[dimension:]) == 1 for values in samples):
        return found
    floor = typical_size(integrand, edges, samples)
    for values, scale in zip(samples, integrand.scales(samples, dimension, floor)):
        for tail in tails(values, list(map(legendre.to_modes, values.shape[dimension:]))):
            found = found | (tail > scale)
    return found


def integrate(
    integrand: Integrand,
    edges: Sequence[Array],
    nodes: int,
    modes: int,
    suspects: Array | bool = False,
    resolution: float | None = None,
) -> Moments:
    """The first `modes` coefficients along each axis in the `suspects`, and in all cells with a
    break or a feature that so many `nodes` might miss. A `resolution`, as for `Boxes`, is given
    by a scheme of second order."""
    shape = tuple(max(len(ends) - 1, 1) for ends in edges)
    sizes = tuple(modes if len(ends) > 1 else 1 for ends in edges)
    parts = _parts(integrand, edges)
    broken = np.zeros((), bool)
    for second, last in zip(*(np.ix_(*(ends[:, k] for ends in parts)) for k in (1, -1))):
        broken = broken | (second < last)
    spans, steepness = _spans(parts), resolution or STEEPNESS_PER_NODE * nodes
    is_tame = prod(shape) >= MERGED_FROM and _is_tame(integrand, _spans(parts, MERGED), steepness)
    doubts = np.zeros((), bool) if is_tame else _doubtful(integrand, spans, steepness)
    if resolution and integrand.judged_globally and doubts.any():
        doubts = doubts & ~_faint_tails(integrand, edges, spans, resolution)
    doubts = doubts | suspects
    if not np.any(broken | doubts):
        return Moments.of_none(sizes)

    cells = np.flatnonzero(np.broadcast_to(broken | doubts, shape))
    index = np.unravel_index(cells, shape)
    low, high = (np.stack([p[i, k] for p, i in zip(parts, index)], axis=1) for k in (0, -1))
    whole = Pieces(np.arange(len(cells)), low, high)
    left = [whole[~np.broadcast_to(broken, shape)[index]]]
    components = integrand(list((low[:1] + GOLDEN * (high[:1] - low[:1])).T))
    moments = np.zeros((len(components), len(cells), *sizes), np.result_type(float, *components))
    floor = typical_size(integrand, edges, ())
    quadratures: list[Quadrature] = []
    for block in _blocks(parts, nodes):
        numbers = np.searchsorted(cells, np.ravel_multi_index(np.ix_(*block), shape))
        rule, values, failed = _composite(integrand, parts, block, numbers, nodes, sizes, floor)
        moments = moments.astype(np.result_type(moments, *values), copy=False)
        rule.add(moments, values)
        quadratures += [rule] * integrand.keeps_quadratures
        left.append(failed)

    pieces, cut, divergent = joined(left), np.zeros(len(cells), int), ()
    if pieces.count:
        finest = _finest(integrand, edges)
        subdivision = Subdivision(integrand, whole, moments, nodes, finest, floor, bool(resolution))
        subdivision.add(pieces[np.argsort(pieces.cell, kind="stable")])
        moments, cut, doubts = subdivision.moments, subdivision.cut, subdivision.doubts
        quadratures += subdivision.quadratures
        integrand.note(float(doubts.max()), (low + high)[doubts.argmax()] / 2)
        # Such as 1/x² beside a face where u vanishes: samples are all that can be had.
        finite, divergent = ~subdivision.divergent, tuple(cells[subdivision.divergent])
        cells, moments, cut = cells[finite], moments[:, finite], cut[finite]
    if not len(cells):
        return Moments.of_none(sizes)._replace(divergent=divergent)
    return Moments(cells, moments, cut | _rough(integrand, moments, nodes), divergent, quadratures)


def _spread(lines: Sequence[Array]) -> list[Array]:
    """An open grid (*cells, *nodes) from each axis's (cells, nodes)."""
    dimension = len(lines)
    return [
        line.reshape(
            [size if other == axis else 1 for size in line.shape for other in range(dimension)]
        )
        for axis, line in enumerate(lines)
    ]


def _region(integrand: Integrand, edges: Sequence[Array]) -> tuple[tuple[float, float], ...]:
    """The whole domain, or the whole face, that these cells lie in."""
    pairs = zip(integrand.domain.bounds, edges)
    return tuple(bounds if len(ends) > 1 else (float(ends[0]),) * 2 for bounds, ends in pairs)


def typical_size(integrand: Integrand, edges: Sequence[Array], samples: Sequence[Array]) -> float:
    """Of data that are judged globally: a quantile in the whole region, which no peak can sway."""
    if not integrand.judged_globally:
        return 0.0
    floor = 1e-13 * max((float(np.abs(values).max()) for values in samples), default=0.0)
    if any(field.sampled for field in integrand.fields):  # that would read the whole file
        return floor
    sizes = np.sort(np.abs(integrand(np.ix_(*_lattice(_region(integrand, edges))))[0]), axis=None)
    return max(floor, float(sizes[3 * len(sizes) // 4]))


def _lattice(box: Iterable[Sequence[float]]) -> list[Array]:
    return [low + (high - low) * ((np.arange(8) + GOLDEN) / 8) for low, high in box]


def _faint_tails(
    integrand: Integrand, edges: Sequence[Array], spans: Sequence[Span], resolution: float
) -> Array:
    """The boxes in which one expression is faint and only a little too steep, or all but zero."""
    field, *others = integrand.varying
    if others or not isinstance(field, ExpressionField) or field.external:
        return np.zeros((), bool)
    enclosure = integrand.boxes(spans, 4 * resolution).enclose(field)
    size = enclosure.span.modulus.high / (_peak(integrand, field, edges) or np.nan)
    return np.asarray(((size < FAINT) & (enclosure.doubt == 0)) | (size < FAINT**2))


def _peak(integrand: Integrand, field: Field, edges: Sequence[Array]) -> float:
    """The median modulus on a box of a cell's size, found by closing in on the largest sample."""
    bounds = box = np.array(_region(integrand, edges))
    cell = np.array([np.ptp(ends[:2]) for ends in edges])
    while True:
        lines = _lattice(box)
        points = integrand.domain.points(np.ix_(*lines), integrand.time)
        values = np.nan_to_num(np.abs(np.broadcast_to(field.unchecked(points), points.shape)))
        if (np.ptp(box, axis=1) < 1.5 * cell + 1e-300).all():
            return float(np.median(values))
        best = [line[i] for line, i in zip(lines, np.unravel_index(values.argmax(), values.shape))]
        half = np.maximum(np.ptp(box, axis=1) / 8, cell / 2)
        box = np.clip(np.add(best, [-half, half]), *bounds.T).T


def _finest(integrand: Integrand, edges: Sequence[Array]) -> Array:
    region, domain = _region(integrand, edges), integrand.domain
    shares = [features_of(f, domain, region, integrand.time).fineness for f in integrand.varying]
    return min(shares, default=1.0) * np.ptp(region, axis=1)


def _parts(integrand: Integrand, edges: Sequence[Array]) -> list[Array]:
    """For each axis, the edges (cells, most parts + 1) of the parts between a cell's breaks. A
    cell with fewer repeats its last edge."""
    region, domain, parts = _region(integrand, edges), integrand.domain, []
    planes = [features_of(f, domain, region, integrand.time).planes for f in integrand.varying]
    for axis, (ends, margin) in enumerate(zip(edges, integrand.margins)):
        stated = [position for along, position in integrand.planes if along == axis]
        breaks = np.sort(np.concatenate([stated, *(found[axis] for found in planes)]))
        breaks = breaks[(ends[0] < breaks) & (breaks < ends[-1])]
        if not len(breaks):
            parts.append(np.stack([ends[: max(len(ends) - 1, 1)], ends[len(ends) > 1 :]], axis=1))
            continue
        cell = np.searchsorted(ends, breaks) - 1
        apart = np.minimum(breaks - ends[cell], ends[cell + 1] - breaks) > margin / 2
        apart &= np.diff(breaks, prepend=-np.inf) > margin / 2
        breaks, cell = breaks[apart], cell[apart]
        place = 1 + np.arange(len(cell)) - np.searchsorted(cell, cell)
        table = np.repeat(ends[1:, None], place.max(initial=0) + 2, axis=1)
        table[:, 0], table[cell, place] = ends[:-1], breaks
        parts.append(table)
    return parts


def _spans(parts: Sequence[Array], count: int = 1) -> list[Span]:
    """An open grid of boxes, of so many cells a side."""
    lows = [ends[::count, 0] for ends in parts]
    highs = [np.maximum.reduceat(ends[:, -1], range(0, len(ends), count)) for ends in parts]
    return list(map(Span, np.ix_(*lows), np.ix_(*highs)))


def _is_tame(integrand: Integrand, spans: Sequence[Span], resolution: float) -> bool:
    """Whether a smooth formula is nowhere steep on these boxes, nor therefore on their parts."""
    fields = [*integrand.varying, *integrand.domain.map_fields]
    formulas = all(isinstance(one, ExpressionField) and not one.external for one in fields)
    if not formulas or any(map(may_switch, fields)):
        return False
    boxes = integrand.boxes(spans, resolution)
    return not any(boxes.enclose(field).is_doubtful for field in integrand.varying)


def _doubtful(integrand: Integrand, spans: Sequence[Span], resolution: float) -> Array:
    """The boxes in which interval arithmetic cannot rule out a feature."""
    boxes, found = integrand.boxes(spans, resolution), np.zeros((), bool)
    for field in integrand.varying:
        if isinstance(field, ExpressionField):
            enclosure = boxes.enclose(field)
            if enclosure.is_doubtful:
                found = found | (enclosure.doubt > NEGLIGIBLE * enclosure.span.modulus.low)
    return found


def _node_count(parts: int, nodes: int) -> int:
    """Along one of a cell's parts."""
    return nodes if parts == 1 else max(ceil(2 * nodes / parts), 4)


def _blocks(parts: Sequence[Array], nodes: int) -> Iterator[list[Array]]:
    """The broken cells, as products of lists along each axis; within one, all are broken alike."""
    counts = [np.maximum((np.diff(ends) > 0).sum(axis=1), 1) for ends in parts]
    kinds = [
        np.array([_node_count(n, nodes) * (1 if n > 1 else -1) for n in along]) for along in counts
    ]
    groups = [[np.flatnonzero(along == kind) for kind in np.unique(along)] for along in kinds]
    for choice in np.ndindex(*map(len, groups)):
        waiting = [[along[number] for along, number in zip(groups, choice)]]
        most = [int(along[cells].max()) for along, cells in zip(counts, waiting[0])]
        each = prod(n * _node_count(n, nodes) for n in most)
        while waiting and max(most) > 1:
            block = waiting.pop()
            axis = int(np.argmax(list(map(len, block))))
            if each * prod(map(len, block)) <= BLOCK or len(block[axis]) == 1:
                yield block
            else:
                halves = np.array_split(block[axis], 2)
                waiting += [[*block[:axis], half, *block[axis + 1 :]] for half in halves]


def _composite(
    integrand: Integrand,
    parts: Sequence[Array],
    block: list[Array],
    numbers: Array,
    nodes: int,
    modes: Sequence[int],
    floor: float,
) -> tuple[OnParts, list[Array], Pieces]:
    """One rule on each part of a block's cells, the values at its points, and the parts that are
    left out because it does not resolve them."""
    dimension, spans, lines, weights, rules = len(block), [], [], [], []
    for ends, cells, count in zip(parts, block, modes):
        ends = ends[cells]
        most = max(int((np.diff(ends) > 0).sum(axis=1).max()), 1)
        low, length = ends[:, :most], np.diff(ends[:, : most + 1])
        rule = rule_of(_node_count(most, nodes) if count > 1 else 1, integrand.opaque)
        rules.append(rule)
        width = ends[:, -1:] - ends[:, :1]
        found = np.ones((1, 1, 1, 1))
        if count > 1:
            found = rule.weights((low - ends[:, :1]) / width, length / width, count, True)
            # Padding has no weight, but is sampled: let it repeat the first part.
            low, length = (np.where(length > 0, one, one[:, :1]) for one in (low, length))
        weights.append(found)
        spans.append(Span(low.ravel(), (low + length).ravel()))
        lines.append(low.reshape(-1, 1) + length.reshape(-1, 1) * rule.nodes)

    values = integrand(points := _spread(lines))
    boxes = [Span(*ends) for ends in zip(*(np.ix_(*(s[k] for s in spans)) for k in (0, 1)))]
    failed = _doubtful(integrand, boxes, STEEPNESS_PER_NODE * min(nodes, 4))
    for one, scale in zip(values, integrand.scales(values, dimension, floor)):
        for tail in tails(one, [rule.to_modes for rule in rules]):
            failed = failed | (tail > scale)
    quadrature = OnParts(numbers, points, weights, failed)
    for weight in np.ix_(*(found[:, :, 0, 0].ravel() for found in weights)):
        failed = failed & (weight > 0)
    index = np.nonzero(failed)
    cell = [along // found.shape[1] for along, found in zip(index, weights)]
    low, high = (np.stack([s[k][i] for s, i in zip(spans, index)], axis=1) for k in (0, 1))
    return quadrature, values, Pieces(numbers[*cell], low, high)


def _rough(integrand: Integrand, moments: Array, nodes: int) -> Array:
    """The axes along which coefficients (components, cells, *modes) fall too slowly."""
    rough, modes = np.zeros(moments.shape[1], int), tuple(range(1, moments.ndim - 1))
    first = max(nodes - 2, 2)
    if max(moments.shape[2:]) <= first:
        return rough
    values = legendre.transform(
        [legendre.to_nodes(min(nodes, n), n) for n in moments.shape[2:]], moments
    )
    for one, scale in zip(moments, integrand.scales(list(values), len(modes))):
        for axis in modes:
            tail = np.abs(one.take(range(first, one.shape[axis]), axis)).max(modes, initial=0)
            rough |= (tail > np.clip(DECAY**first, 1e-12, ROUGH) * scale) << axis - 1
    return rough
