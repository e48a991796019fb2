"""Adaptive integration over boxes: halving them, and following lines through those with a jump.

All rules are positive where the data are not resolved, so a Gram matrix of positive data stays
positive definite at any contrast.
"""

from itertools import product

import numpy as np

from slabmpi.arrays import Array
from slabmpi.integration import legendre
from slabmpi.integration.features import Switches, locate
from slabmpi.integration.integrand import STEEPNESS_PER_NODE, Integrand, tails
from slabmpi.integration.quadrature import (
    CHUNK,
    OnLines,
    OnPieces,
    Pieces,
    Quadrature,
    Rule,
    joined,
    rule_of,
)
from slabmpi.problem.intervals import Span

# By dimension: the most nodes along a box's side, and the lines along a cut cell's side for each
# of the scheme's nodes. They leave errors of about 1e-4 of a cut cell in 2D, and 1e-3 in 3D.
MOST_NODES, LINES_PER_NODE = {1: 10, 2: 10, 3: 6}, {1: 0, 2: 4, 3: 2}
SWITCH_PRECISION = {1: 1e-12, 2: 1e-6, 3: 1e-4}  # on a line, relative to its length
MOST_UNDECIDED = 64  # intervals on a line
BOXES_PER_NODE = 4  # a cell stops at this many unresolved boxes for each of the scheme's nodes
STRICTER = 8  # than the test of whole cells: these boxes are few, and may hold all of a source
LAXER = 0.5  # the same for an expression on a 3D grid of second order: 1e-4 of a cell will do
NEGLIGIBLE = 1e-10  # a box's error, relative to the cell's integral of the modulus
SMALLEST = 8  # side of a box, in margins; in less, rounding could put a node on a singularity
DIVERGENT = 0.02  # the share of an integral that lies in such boxes only if it has no limit


class Subdivision:
    """Adds the integrals over pieces to `moments` (components, cells, *modes), and notes in `cut`
    the axes that the jumps in each cell depend on. `cells` has the cells' own boxes.

    `nodes` is the scheme's count along a cell's side, `finest` (d,) the size down to which boxes
    with a jump are halved in any case, and `floor` the least size that errors are relative to.
    In 3D, the cells of a `second_order` scheme are too many and too small to repay much effort.
    """

    def __init__(
        self,
        integrand: Integrand,
        cells: Pieces,
        moments: Array,
        nodes: int,
        finest: Array,
        floor: float,
        second_order: bool = False,
    ) -> None:
        self._integrand, self._cells, self._floor = integrand, cells, floor
        self.moments, self.cut = moments, np.zeros(cells.count, int)
        self._open = np.flatnonzero(cells.high[0] > cells.low[0])
        self._widths = np.where(cells.high > cells.low, cells.high - cells.low, 1)
        dimension = len(self._open)
        self._count = count = int(np.clip(nodes, 4, MOST_NODES[dimension]))
        self._counts = np.where(cells.high[0] > cells.low[0], count, 1).tolist()
        self._rules = [rule_of(size, integrand.opaque) for size in self._counts]
        self._budget = max(BOXES_PER_NODE * nodes**2, 8**dimension // 4)
        coarse = second_order and dimension == 3
        share = 1 if coarse else count / max(LINES_PER_NODE[dimension] * nodes, count)
        self._strictness = LAXER if coarse and not integrand.opaque else STRICTER
        self._finest = np.minimum(finest, share * self._widths[0]) * (1 + 1e-9)
        self._errors, self._remainders = (np.zeros(moments.shape[:2], k) for k in (complex, float))
        self.quadratures: list[Quadrature] = []  # if the integrand asks for them
        self._peaks = dict.fromkeys(integrand.varying, 0.0)

    def add(self, pieces: Pieces) -> None:
        sections, bits = [], 1 << np.arange(len(self._rules))
        smallest = SMALLEST * np.array(self._integrand.margins)
        while pieces.count:
            switching, steep = self._features(pieces)
            axes, sides = switching | steep, pieces.high - pieces.low
            plain = np.flatnonzero(axes == 0)
            values = self._sample(pieces[plain], self._rules)
            axes[plain] = self._unresolved(pieces[plain], values, np.abs(self._means()))
            resolved = axes[plain] == 0
            settled = OnPieces(self._cells, pieces[plain[resolved]], self._rules, True)
            self._accumulate(settled, values[:, resolved])

            small = switching & (sides > self._finest) @ bits == 0
            ready = np.flatnonzero((switching > 0) & (steep == 0) & small)
            axes[ready[self._reaches_far(pieces[ready])]] = 0
            crowded = np.bincount(pieces.cell, (axes > 0) & small)[pieces.cell] > self._budget
            halves = axes & (sides > smallest) @ bits * ~crowded
            left = (axes > 0) & (halves == 0) & (switching == 0)
            self._give_up(pieces[left], singular=~crowded[left])
            cut = (halves == 0) & (switching > 0)
            sections.append(pieces[cut])
            np.bitwise_or.at(self.cut, pieces.cell[cut], switching[cut])
            pieces = pieces[halves > 0].halved(halves[halves > 0])
        self._add_cut(joined(sections))

    def _give_up(self, pieces: Pieces, singular: Array) -> None:
        """Take what a rule gives, and note how far another is from it. The two have other nodes on
        each axis, which no diagonal can fall in step with."""
        if not pieces.count:
            return
        sums = []
        for more in ([2, 3, 1], [0, 1, 2]):
            rules = [rule_of(n + k * (n > 1)) for n, k in zip(self._counts, more)]
            values = self._sample(pieces, rules)
            means = legendre.transform([rule.to_modes[:1] for rule in rules], values)
            sums.append(means.reshape(len(values), -1) * self._shares(pieces))
        self._accumulate(OnPieces(self._cells, pieces, rules, False), values)
        np.add.at(self._errors.T, pieces.cell, (sums[0] - sums[1]).T)
        np.add.at(self._remainders.T, pieces.cell[singular], np.abs(sums[1][:, singular]).T)

    @property
    def divergent(self) -> Array:
        """For each cell, whether its integral is infinite, to judge by its smallest pieces."""
        return (self._remainders > DIVERGENT * np.abs(self._means())).any(axis=0)

    @property
    def doubts(self) -> Array:
        """For each cell, its integral's uncertainty: relative to its own if that is definite, and
        otherwise to the largest."""
        sizes = np.abs(self.moments).reshape(*self._errors.shape, -1).max(axis=2) * ~self.divergent
        others = slice(self._integrand.definite, None)
        sizes[others] = max(sizes.max(), self._floor)
        return (np.abs(self._errors) * ~self.divergent / np.maximum(sizes, 1e-300)).max(axis=0)

    def _means(self) -> Array:
        return self.moments.reshape(*self.moments.shape[:2], -1)[..., 0]

    def _shares(self, pieces: Pieces) -> Array:
        """Of their cells' volumes."""
        return ((pieces.high - pieces.low) / self._widths[pieces.cell])[:, self._open].prod(axis=1)

    def _features(self, pieces: Pieces) -> tuple[Array, Array]:
        """The axes along which each piece may jump, and those along which it may hide a peak."""
        boxes = self._integrand.boxes(pieces.spans, STEEPNESS_PER_NODE * self._count)
        switching, steep = np.zeros((2, pieces.count), int)
        shares, open_axes = self._shares(pieces), (1 << self._open).sum()
        for field, peak in self._peaks.items():
            found = boxes.enclose(field)
            least = found.span.modulus.low
            self._peaks[field] = peak = max(peak, np.nan_to_num(least * shares, posinf=0).max())
            # A dip in a coefficient counts by its depth relative to its own bottom.
            counts = found.doubt > NEGLIGIBLE * (
                least if self._integrand.definite else peak / shares
            )
            switching |= found.switching * counts & open_axes
            steep |= found.steep * counts & open_axes
        return switching, steep

    def _sample(self, pieces: Pieces, rules: list[Rule]) -> Array:
        """(components, pieces, *nodes)."""
        shape = [len(rule.nodes) for rule in rules]
        values = np.empty((len(self.moments), pieces.count, *shape), self.moments.dtype)
        step = max(1, CHUNK // int(np.prod(shape)))
        for part in (slice(start, start + step) for start in range(0, pieces.count, step)):
            for index, found in enumerate(self._integrand(pieces[part].points(rules))):
                if np.iscomplexobj(found) and not np.iscomplexobj(values):
                    values = values.astype(complex)
                    self.moments = self.moments.astype(complex)
                values[index, part] = found
        return values

    def _unresolved(self, pieces: Pieces, values: Array, settled: Array) -> Array:
        """The axes along which each piece must be halved. `settled` is each cell's sum so far."""
        axes, shares = np.zeros(pieces.count, int), self._shares(pieces)
        if not pieces.count:
            return axes
        scales = self._integrand.scales(list(values), len(self._rules), self._floor)
        for component, scale, known in zip(values, scales, settled):
            sizes = np.abs(component).reshape(pieces.count, -1).mean(axis=1) * shares
            total = (known + np.bincount(pieces.cell, sizes, len(known)))[pieces.cell]
            matters = sizes > NEGLIGIBLE * total
            for axis, tail in enumerate(tails(component, [rule.to_modes for rule in self._rules])):
                axes |= ((tail > scale / self._strictness) & matters) << axis
        return axes

    def _accumulate(self, quadrature: Quadrature, values: Array) -> None:
        quadrature.add(self.moments, values)
        if self._integrand.keeps_quadratures and values.size:
            self.quadratures.append(quadrature)

    def _lines(self, pieces: Pieces, axis: int, most: int = 99) -> Pieces:
        """Through each piece along an axis, at the Gauss nodes of the others."""
        rules = [
            rule_of(1 if i == axis else min(count, most)) for i, count in enumerate(self._counts)
        ]
        low = np.stack(np.broadcast_arrays(*pieces.points(rules)), axis=-1)
        each = int(np.prod(low.shape[1:-1]))
        low = low.reshape(-1, len(rules))
        high = low.copy()
        low[:, axis], high[:, axis] = (np.repeat(end, each) for end in pieces.spans[axis])
        return Pieces(np.repeat(pieces.cell, each), low, high)

    def _undecided(self, spans: list[Span]) -> Array:
        boxes = self._integrand.boxes(spans)
        found = sum(boxes.enclose(field).switching > 0 for field in self._integrand.varying)
        return np.broadcast_to(found > 0, np.broadcast_shapes(*(one.low.shape for one in spans)))

    def _crossings(self, pieces: Pieces) -> Array:
        """The share of the lines along each axis that may meet a jump, (pieces, d)."""
        counts = np.zeros(pieces.low.shape)
        for axis in self._open if pieces.count else ():
            crossed = self._undecided(self._lines(pieces, axis).spans)
            counts[:, axis] = crossed.reshape(pieces.count, -1).mean(axis=1)
        return counts

    def _reaches_far(self, pieces: Pieces) -> Array:
        """Whether each piece's jump runs on around it; if not, lines may miss it."""
        sides, (low, high) = pieces.high - pieces.low, np.array(self._integrand.domain.bounds).T
        around = Pieces(
            pieces.cell, np.maximum(pieces.low - sides, low), np.minimum(pieces.high + sides, high)
        )
        return self._crossings(around).max(axis=1) > 0.25

    def _add_cut(self, pieces: Pieces) -> None:
        """All lines of a cell run the same way, so that a jump which leaves one box enters the
        next on the same lines."""
        pieces = pieces[np.argsort(pieces.cell, kind="stable")]
        step = max(1, CHUNK // (8 * int(np.prod(self._counts))))
        chunks = [slice(start, start + step) for start in range(0, pieces.count, step)]
        votes = np.zeros(self._cells.low.shape)
        votes[:, self._open] = 1e-6
        for some, axis in product((pieces[part] for part in chunks), self._open):
            # Bounds can be so wide that a line along a jump seems to cross it: a search tells.
            lines = self._lines(some, axis, 2)
            found = self._locate(lines, axis, 1e-2)
            np.add.at(votes[:, axis], lines.cell[np.setdiff1d(found.line, found.given_up)], 1)
        for part in chunks:
            np.add.at(votes, pieces.cell[part], self._crossings(pieces[part]) / 100)
        for some in (pieces[part] for part in chunks):
            best = votes.argmax(axis=1)[some.cell]
            for axis in np.unique(best):
                self._add_lines(some[best == axis], int(axis))

    def _locate(self, lines: Pieces, axis: int, precision: float) -> Switches:
        def undecided(line: Array, span: Span) -> Array:
            spans = lines[line].spans
            spans[axis] = span
            return self._undecided(spans)

        return locate(undecided, lines.spans[axis], precision, 4, MOST_UNDECIDED)

    def _add_lines(self, pieces: Pieces, axis: int) -> None:
        lines = self._lines(pieces, axis)
        line, positions, given_up = self._locate(lines, axis, SWITCH_PRECISION[len(self._open)])
        ends, each = lines.spans[axis], lines.count // pieces.count
        lost = np.bincount(given_up // each, minlength=pieces.count) > each / 2
        if lost.any():
            self._give_up(pieces[lost], np.zeros(lost.sum(), bool))
        every = np.arange(lines.count)
        line, starts = np.r_[every, line], np.r_[ends.low, positions]
        order = np.lexsort((starts, line))
        parts = lines[line[order]]
        parts.low[:, axis] = starts[order]
        inner = np.flatnonzero(np.diff(line[order]) == 0)
        parts.high[inner, axis] = parts.low[inner + 1, axis]

        rules = [rule_of(self._count if i == axis else 1) for i in range(len(self._rules))]
        along = OnPieces(self._cells, parts, rules, True)
        across = OnPieces(self._cells, pieces[~lost], [*map(rule_of, self._counts)], False, axis)
        self._accumulate(OnLines(along, line[order], across, ~lost), self._sample(parts, rules))
