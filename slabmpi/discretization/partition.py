"""How the first axis is cut into single slabs, and how those pair up into double slabs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, cycle, islice, pairwise
from math import gcd
from operator import add

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.boundary import is_dirichlet
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.scheme import scheme_of
from slabmpi.limits import LIMITS
from slabmpi.linalg.boxes import Box, Side
from slabmpi.problem import Problem


@dataclass(frozen=True)
class Partition:
    """Single slab i is the cells from cuts[i] to cuts[i + 1].

    Double slab j joins single slabs j and j + 1 around interface j. With only one slab and no
    period there is no interface, and the one "double" slab is the whole domain.
    """

    cuts: tuple[int, ...]
    periodic: bool
    patch: int = 1  # as in a Grid; it divides the cuts
    outgoing: int = 0  # if not zero, the cuts absorb the waves exp(i·outgoing·k·distance)

    @classmethod
    def whole(cls, problem: Problem) -> "Partition":
        """One slab, with the widest patches that the scheme and the tolerance allow."""
        grid, loose = Grid.of(problem), problem.solver.tolerance >= LIMITS.patch_tolerance
        patch = scheme_of(problem).widest_patch(grid) if loose else 1
        return cls((0, grid.cells[0]), problem.domain.periodic[0], patch)

    def cut(self, cuts: Sequence[int]) -> "Partition":
        """The same domain with other cuts, and such patches as fit between them."""
        return replace(self, cuts=tuple(cuts), patch=gcd(self.patch, *cuts))

    def even(self, slabs: int) -> "Partition":
        return self.cut([i * self.cuts[-1] // slabs for i in range(slabs + 1)])

    def balanced(self, slabs: int, work: Array) -> "Partition":
        """Give the slabs equal shares of the positive `work` (cells along the first axis,)."""
        if not np.ptp(work):
            return self.even(slabs)
        total, numbers = np.r_[0, work.cumsum()], np.arange(slabs + 1)
        cuts = np.interp(numbers * total[-1] / slabs, total, np.arange(len(total))).round()
        # Each slab keeps a cell.
        spare = np.maximum.accumulate(cuts - numbers).clip(max=len(work) - slabs)
        return self.cut((numbers + spare).astype(int).tolist())

    def aligned_counts(self) -> list[int]:
        """The numbers of even slabs that are each one patch wide."""
        return [self.cuts[-1] >> power for power in range(1, self.patch.bit_length())]

    def halved(self, overlap: int, patch: int) -> "Partition":
        """Cut near the middle, between such patches. With an `overlap` of so many cells that gives
        two double slabs, and without, one."""
        cells = self.cuts[-1]
        first = -((overlap - cells) // (2 * patch)) * patch
        return self.cut(sorted({0, first, first + overlap, cells}))

    @property
    def open(self) -> bool:
        """Whether the double slabs have cuts that absorb, rather than Dirichlet ones."""
        return bool(self.outgoing and self.sides(0))

    @property
    def slabs(self) -> int:
        return len(self.cuts) - 1

    @property
    def interfaces(self) -> int:
        return self.slabs - (not self.periodic)

    @property
    def doubles(self) -> int:
        return max(self.interfaces, 1)

    def cells(self, single: int) -> range:
        return range(self.cuts[single], self.cuts[single + 1])

    @property
    def crossed(self) -> range:
        """The single slabs whose widths say how much passes from one interface to the next."""
        return range(1, 2) if self.slabs == 3 and not self.periodic else range(self.slabs)

    def singles(self, double: int) -> tuple[int, ...]:
        return (double, (double + 1) % self.slabs) if self.interfaces else (0,)

    def kept(self, doubles: range) -> range:
        """The single slabs whose solution these double slabs answer for."""
        if not doubles:
            return range(self.slabs, self.slabs)
        return range(doubles.start, self.slabs if doubles.stop == self.doubles else doubles.stop)

    def width(self, double: int) -> int:
        return self.widths[double]

    @cached_property
    def widths(self) -> list[int]:
        """Of the double slabs, in cells."""
        own = [stop - start for start, stop in pairwise(self.cuts)]
        return list(map(add, own, own[1:] + own[: self.periodic])) or own

    def sides(self, double: int) -> tuple[int, ...]:
        """Which of its two faces, 0 and 1, are interfaces."""
        inner = (double > 0, double < self.doubles - 1)
        return tuple(side for side in (0, 1) if self.periodic or inner[side])

    def grid(self, problem: Problem, single: int) -> Grid:
        return Grid.of(problem).part(self.cells(single), self.patch)

    def box(self, double: int, problem: Problem, mixed: bool) -> Box:
        """That of a double slab. `mixed` is as for a scheme's stencil."""
        stencil = scheme_of(problem).stencil(self.grid(problem, 0), mixed)

        def side(axis: int, end: int) -> Side:
            if axis == 0 and end in self.sides(double):
                return Side.OWN if self.open else Side.KNOWN
            if problem.domain.periodic[axis]:
                return Side.PERIODIC
            return Side.KNOWN if is_dirichlet(problem.boundary[axis, end]) else Side.OWN

        cells = (self.width(double), *problem.discretization.cells[1:])
        sides = tuple((side(axis, 0), side(axis, 1)) for axis in range(len(cells)))
        centre = len(self.cells(double)) // self.patch if self.interfaces else None
        return Box(stencil, tuple(count // self.patch for count in cells), sides, centre)

    def single_box(self, single: int, problem: Problem, mixed: bool) -> Box:
        """That of a single slab with both its faces known."""
        box, cells = self.box(0, problem, mixed), self.grid(problem, single).patches
        return Box(box.stencil, cells, ((Side.KNOWN, Side.KNOWN), *box.sides[1:]))

    def inner(self, single: int) -> bool:
        """Whether a single slab lies between two interfaces."""
        return self.periodic or 0 < single < self.slabs - 1

    def avoiding(self, resonant: Callable[[int], bool]) -> "Partition":
        """The most similar partition with no slab of a resonant width between interfaces.

        Returns this one if there is none.
        """
        cells = self.cuts[-1]
        usual = 2 * cells / self.slabs
        for width in sorted(range(2, 2 * cells + 1), key=lambda width: abs(width - usual)):
            for other in self._of_width(width):
                widths = {other.width(j) for j in range(other.doubles) if other.sides(j)}
                widths |= {len(other.cells(i)) for i in range(other.slabs) if other.inner(i)}
                if not any(map(resonant, widths)):
                    return other
        return self

    def _of_width(self, width: int) -> Iterator["Partition"]:
        """Partitions whose double slabs are this wide, but for the last."""
        cells = self.cuts[-1]
        for widths in ((width // 2, width - width // 2), (width - width // 2, width // 2)):
            cuts = [0, *(cut for cut in accumulate(islice(cycle(widths), cells)) if cut < cells)]
            yield self.cut([*cuts, cells])
            if len(cuts) > 1:
                yield self.cut([*cuts[:-1], cells])
