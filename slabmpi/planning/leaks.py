"""Where waves can leave a problem's domain, and which of them count as outgoing."""

from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.geometry import Frame
from slabmpi.discretization.layers import medium_of
from slabmpi.problem import Problem


class Leaks(NamedTuple):
    outgoing: int  # the sign s for which the problem's own losses damp exp(i·s·k·distance)
    share: float  # of a wave that is lost on one way across the domain, roughly

    @classmethod
    def of(cls, problem: Problem, lines: list[Array]) -> "Leaks":
        """From samples on the product of these lines."""
        medium, lengths = medium_of(problem), np.ptp(problem.domain.bounds, axis=1)
        plain = medium.without_layers()
        layers = {(one.axis, int(one.end > one.start)): one for one in medium.geometry.layers}

        def at(axis: int, position: float) -> tuple[Array, Array, Frame]:
            """Sample κ and G along an axis, on a plane across it."""
            frame = plain.geometry.frame(
                np.ix_(*lines[:axis], np.array([position]), *lines[axis + 1 :])
            )
            conductivity = plain.conductivity(frame)[axis, axis]
            rate = np.sqrt(-plain.reaction(frame) / conductivity + 0j)
            return rate, conductivity, frame

        rate = at(0, lines[0][len(lines[0]) // 2])[0]
        decay = np.mean(rate.imag * (rate.real > np.abs(rate.imag))) * lengths.mean()
        total = np.sign(decay) * (1 - np.exp(-abs(decay)))
        for (axis, side), condition in problem.boundary.items():
            if layer := layers.get((axis, side)):
                absorbed = np.sign(layer.shift.imag) * (2 * side - 1)
            else:
                rate, conductivity, frame = at(axis, problem.domain.bounds[axis][side])
                own = condition.beta(frame.points) * np.abs(rate.real * conductivity)
                wall = 1j * condition.alpha(frame.points) * frame.area(axis)
                power = np.abs(own) ** 2 + np.abs(wall) ** 2 + 1e-300
                absorbed = np.mean(2 * np.real(wall * np.conj(own)) / power)  # one if they match
            total += absorbed / lengths[axis] / (2 * np.sum(1 / lengths))
        return cls(-1 if total < 0 else 1, min(abs(float(total)), 1.0))
