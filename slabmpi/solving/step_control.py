"""Choosing the length of automatic time steps. A step of level n is the end time over 2ⁿ.

Every new level costs a factorization, so the steps shorten when they must, and lengthen only when
that has been possible for a while and saves many of them. Nothing here is collective.
"""

from math import ceil, floor, log2
from typing import NamedTuple

import numpy as np

from slabmpi.problem import Problem
from slabmpi.solving.timeline import INSTANT, Timeline

SPAN = 4.0  # the radians or e-folds over which the first try lets the errors add up
FASTEST_PACE = 0.15  # radians or e-folds in a step; the estimates fail on longer ones
NOISE = 30  # times the tolerance of the solves, which the differences of the states cannot beat
LAST_LEVEL = 42  # shorter steps drown in the rounding errors of the time
STRETCH = 0.88, 1.15  # of a step over that of its operator, within which the formulas are stable
FULL_ACCURACY = 8  # times shorter than those that see the data, steps follow them closely
PATIENCE = 8  # steps with room to spare, after which they lengthen; it doubles with each regret
LONG_WAIT = 24  # times the patience, after which a mere doubling is worth a factorization
WORTHWHILE = 48  # steps that a factorization must save
LOOK_AHEAD = 24  # steps at a start, in which the data must not ask for shorter ones
LARGEST_GAIN = 3  # levels at once; the extrapolation of close states magnifies their errors


class Course(NamedTuple):
    """What the choice of the next step depends on, beside the time."""

    level: int = 0
    spare_steps: int = 0  # the last ones, in all of which longer steps would have done
    spare_error: float = 0.0  # the largest local error in those
    patience: int = PATIENCE
    lengthened: bool = False  # by the last change
    unwritten: int = 0  # steps since the last snapshot
    rejected: int = 0
    peak: float = 0.0  # the largest norm of the solution so far
    scale: float = 0.0  # what the last step's error was relative to
    snapshot_error: float = 0.0  # the largest norm of the error of any


class Control:
    """`limit` is the relative error that a step may make."""

    def __init__(self, problem: Problem, timeline: Timeline, halvings: int) -> None:
        assert problem.time is not None and problem.time.accuracy is not None
        self._settings = settings = problem.time
        self._timeline, self._order, self._end = timeline, settings.order, settings.end
        self._share, power = 2.0**-halvings, settings.order + 1
        # In p radians a step errs by pᵏ⁺¹ / (k + 1).
        pace = min((power * problem.time.accuracy / SPAN) ** (1 / self._order), FASTEST_PACE)
        self._noise = NOISE * problem.solver.tolerance
        self.limit = max((pace * self._share) ** power / power, self._noise)
        self.at_its_finest = self.limit == self._noise
        self._pace = (power * self.limit) ** (1 / power)
        instant = INSTANT * self._end
        inner = [time for time in settings.write_at if instant < time < self._end - instant]
        self._outputs = np.array([*inner, self._end])

    def length(self, level: int) -> float:
        return float(self._end * 2.0**-level)

    def start_length(self, level: int) -> float:
        """Of the Euler steps that start the formula, all together."""
        return (self._order + 1) * self.length(level) / self._settings.leading_coefficient

    def next_stop(self, time: float) -> tuple[float, bool, bool]:
        """The next time that a step must land on; whether it is written, and whether a switch."""
        instant = INSTANT * self._end
        output, switch = (
            float(times[min(times.searchsorted(time + instant), len(times) - 1)])
            for times in (self._outputs, self._timeline.switches)
        )
        if switch < output - instant:
            return switch, False, True
        return output, True, switch <= output + instant

    def next_time(self, time: float, level: int) -> float | None:
        """The end of the first of equal steps to the next stop; None if they are too unlike those
        of the level."""
        stop, length = self.next_stop(time)[0], self.length(level)
        count = max(floor((stop - time) / length + 0.35), 1)
        if level < LAST_LEVEL and not STRETCH[0] <= (stop - time) / count / length <= STRETCH[1]:
            return None
        return stop if count == 1 else time + (stop - time) / count

    def first_level(self, time: float) -> int:
        """That to try after a switch."""
        return min(ceil(log2(2 * self._end / (self._pace * (self._end - time)))), LAST_LEVEL)

    def fitting(
        self, time: float, level: int, stable: float, starts: bool, excused: bool, used: list[int]
    ) -> int:
        """The first level from this one on whose step is `stable`, sees the data, and lands. A
        start takes the latest of those `used` instead that costs few more steps."""
        while level < LAST_LEVEL and not self._fits(time, level, stable, starts, excused):
            level += 1
        steps = (self.next_stop(time)[0] - time) / self.length(level)
        for other in reversed(used if starts else []):
            cheap = 0 <= steps * (2.0 ** (other - level) - 1) <= WORTHWHILE
            if cheap and self._fits(time, other, stable, starts, excused):
                return other
        return level

    def _fits(
        self, time: float, level: int, stable: float, starts: bool, excused: bool, ahead: int = 1
    ) -> bool:
        length, stop = self.length(level), self.next_stop(time)[0]
        begun = time + starts * self.start_length(level)
        if stop - begun < STRETCH[0] * length or self.next_time(begun, level) is None:
            return False
        # A start looks well ahead, lest the steps shorten again at once.
        ahead = LOOK_AHEAD if starts else ahead
        seen = self._timeline.longest_step(time, min(begun + ahead * STRETCH[1] * length, stop))
        return length <= self._share * min(stable, seen / (FULL_ACCURACY if excused else 1))

    def excuses(self, error: float, origin: float, time: float, course: Course) -> bool:
        """Whether the error of a step soon after a start may be that of rough values, which
        diffusion removes before the next snapshot. Such errors fall with a power of the steps."""
        length, age = self.length(course.level), time - origin
        output = self._outputs[self._outputs.searchsorted(time - INSTANT * self._end)]
        horizon = min(output - origin, 4 / self._pace * length)
        if every := self._settings.write_every:
            horizon = min(horizon, age + (every - course.unwritten - 1) * length)
        return bool(error * (age / horizon) ** (self._order + 3) <= self.limit)

    def shortened(self, course: Course, error: float, sudden: bool) -> Course:
        """After a step whose error was too large. One that became so of a `sudden` will go on
        growing, unless the steps had lengthened too far."""
        levels = ceil(log2(2 * min(error, 1) / self.limit) / (self._order + 1))
        return course._replace(
            level=min(
                course.level + max(levels, 1 + (sudden and not course.lengthened)), LAST_LEVEL
            ),
            spare_steps=0,
            spare_error=0.0,
            patience=course.patience * (1 + course.lengthened),
            lengthened=False,
            rejected=course.rejected + 1,
        )

    def continued(self, course: Course, error: float, time: float, stable: float) -> Course:
        """After a step to this time that was accepted."""
        if self._gain(error) < 1:
            return course._replace(spare_steps=0, spare_error=0.0)
        steps, waited = course.spare_steps + 1, course.spare_steps % course.patience + 1
        error = max(error, course.spare_error * (waited > 1))
        course = course._replace(spare_steps=steps, spare_error=error)
        if waited < course.patience:
            return course
        switches = self._timeline.switches
        left = switches[min(switches.searchsorted(time), len(switches) - 1)] - time
        for gain in range(self._gain(error), 0 if steps >= LONG_WAIT * waited else 1, -1):
            level, saved = course.level - gain, left / self.length(course.level) * (1 - 2.0**-gain)
            if saved >= WORTHWHILE and self._fits(time, level, stable, False, False, PATIENCE):
                return course._replace(level=level, spare_steps=0, lengthened=True)
        return course

    def _gain(self, error: float) -> int:
        """By how many levels the steps could lengthen, and still have half of the limit spare."""
        levels = log2(self.limit / 2 / max(error, 1e-300)) / (self._order + 1)
        return min(floor(levels), LARGEST_GAIN)
