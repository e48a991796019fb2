"""What a field may do on a box that samples would not show: jump, kink, or peak between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.problem import intervals
from slabmpi.problem.domain import Domain
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.intervals import Span
from slabmpi.problem.operations import OPERATIONS
from slabmpi.problem.parameters import blaming
from slabmpi.problem.points import PHYSICAL, REFERENCE, Points

TIME = 1 << 3  # in a set of axes, which has bit i for axis i
NO_DOUBT, NO_AXES = np.zeros(()), np.uint8(0)


class Enclosure(NamedTuple):
    """Arrays broadcast to the boxes' shape. Sets of axes are bit masks."""

    span: Span
    axes: int = 0  # that it depends on
    doubt: Any = NO_DOUBT  # how large a feature may hide in the box
    switching: Any = NO_AXES  # the axes along which that may be a jump or a kink,
    steep: Any = 0  # and those along which it may be a peak or a steep front

    @property
    def is_doubtful(self) -> bool:
        """On any of the boxes."""
        return self.doubt is not NO_DOUBT


@dataclass(frozen=True)
class Boxes:
    """For each axis, the `spans` of its reference coordinate; all broadcast together.

    Samples follow an operation whose steepness is at most `resolution`; without one, only
    `switching` is found, which is quicker. With `heeded`, features count only in parts of an
    expression whose axes it accepts, and the boxes may be so large that nothing is known of
    samples and functions.
    """

    domain: Domain
    spans: Sequence[Span]
    time: Span
    resolution: float = np.inf
    heeded: Callable[[int], bool] | None = None

    def enclose(self, field: Field, of_map: bool = False) -> Enclosure:
        if not isinstance(field, ExpressionField):
            return self._by_corners(field, of_map)

        def leaf(name: str, value: Any) -> Enclosure:
            if not name:
                return Enclosure(Span(value, value))
            if name == "t":
                return Enclosure(self.time, TIME * bool(np.any(self.time.width)))
            if name in PHYSICAL and self.domain.mapped:
                return self._physical[PHYSICAL.index(name)]
            if name in field.external:
                return self.enclose(field.external[name])
            axis = (PHYSICAL if name in PHYSICAL else REFERENCE).index(name)
            return Enclosure(self.spans[axis], 1 << axis)

        with blaming(field.key, field.definition):
            return field.program.fold(leaf, self._apply)

    @cached_property
    def _physical(self) -> list[Enclosure]:
        return [self.enclose(field, of_map=True) for field in self.domain.map_fields]

    def _by_corners(self, field: Field, of_map: bool) -> Enclosure:
        """Exact for samples between their breaks, unless they are cubic; a guess for functions."""
        axes = 2 ** len(self.spans) - 1
        if self.heeded:
            return Enclosure(intervals.UNKNOWN, axes)
        place = Points if of_map else self.domain.points
        count, ndim = len(self.spans), max(np.ndim(end) for span in self.spans for end in span)
        lines = []
        for axis, span in enumerate(self.spans):  # all at once, with an axis in front for each
            ends = np.array(np.broadcast_arrays(*span))
            after = count - 1 - axis + ndim - (ends.ndim - 1)
            lines.append(ends.reshape(*[1] * axis, 2, *[1] * after, *ends.shape[1:]))
        values = np.array(field.unchecked(place(lines, self.time.low)), ndmin=count + ndim)
        corners = [values[index] for index in np.ndindex(values.shape[:count])]
        return Enclosure(intervals.hull(corners), axes)

    def _apply(self, name: str, *arguments: Enclosure) -> Enclosure:
        spans, axes = [one.span for one in arguments], reduce(or_, (one.axes for one in arguments))
        if not axes:  # it depends on the time alone, which is fixed
            value = OPERATIONS[name].apply(*(np.asarray(span.low) for span in spans))
            return Enclosure(Span(value, value))
        span = intervals.bound(name, *spans)
        heeded = name not in "+-*" and (self.heeded is None or self.heeded(axes))
        if self.resolution == np.inf:
            found = [one.switching for one in arguments if one.switching is not NO_AXES]
            if heeded and name in intervals.SWITCHES:
                found.append(np.uint8(axes) * intervals.switches(name, *spans))
            if not found:
                return Enclosure(span, axes)
            return Enclosure(span, axes, switching=reduce(or_, found) * (span.low != span.high))
        doubt: Any = NO_DOUBT
        switching = steep = 0
        for index, argument in enumerate(arguments):
            if argument.is_doubtful:
                passed = argument.doubt * _sensitivity(name, index, spans, span)
                passed = np.where(np.isnan(passed), np.where(argument.doubt, np.inf, 0), passed)
                doubt = doubt + passed
                switching = switching | argument.switching * (passed > 0)
                steep = steep | argument.steep * (passed > 0)
        if heeded:
            jumps = intervals.switches(name, *spans)
            peaks = intervals.steepness(name, *spans) > self.resolution
            if np.any(jumps) or np.any(peaks):
                doubt = np.where(jumps | peaks, np.inf, doubt)
                switching, steep = switching | axes * jumps, steep | axes * peaks
        if doubt is NO_DOUBT or not doubt.any():
            return Enclosure(span, axes)
        doubt = np.minimum(doubt, span.width)
        return Enclosure(span, axes, doubt, switching * (doubt > 0), steep * (doubt > 0))


def may_switch(field: Field) -> bool:
    """Whether an expression has an operation that can jump or kink from one place to another."""
    if not isinstance(field, ExpressionField) or field.constant is not None:
        return False

    def apply(name: str, *arguments: tuple[bool, bool]) -> tuple[bool, bool]:
        varies, switches = map(any, zip(*arguments))
        return varies, switches or (varies and name in (*intervals.SWITCHES, "==", "!="))

    return bool(field.program.fold(lambda name, _: (name not in ("", "t"), False), apply)[1])


def _sensitivity(name: str, index: int, arguments: list[Span], result: Span) -> Array | float:
    """About how much the result changes for each unit of one argument."""
    if name in ("+", "-"):
        return 1.0
    if name == "*":
        return arguments[1 - index].modulus.high
    if name == "/":
        least = arguments[1].modulus.low
        return 1 / least if index == 0 else result.modulus.high / least
    if name == "where" and index:
        return intervals.truth(arguments[0])[index - 1] * 1.0
    if name in ("min", "max"):
        return 1.0 * ~((arguments[index].low > result.high) | (arguments[index].high < result.low))
    return np.where(result.width > 0, result.width / arguments[index].width, 0)
