"""Backward differentiation with a fixed leading coefficient, on unequal steps.

With P the polynomial through the last states, a step to the time t solves

    (m + L) u = f + m (P(t) - P'(t) / m)

This is the usual formula if the steps are equal, and of the same order if they are not. So one
factorization serves for steps a little longer or shorter than its own, which can land anywhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.interface.slabs import Volume


def interpolation(nodes: Array, times: Array) -> Array:
    """The weights (times, nodes) of the polynomial through the nodes."""
    same = np.eye(len(nodes), dtype=bool)
    ratios = (times[:, None, None] - nodes) / np.where(same, 1, nodes[:, None] - nodes)
    return np.asarray(np.where(same, 1, ratios).prod(axis=-1))


class Formula(NamedTuple):
    """Weights of the last states, the latest first."""

    history: Array
    convected: Array
    predicted: Array
    # The exact solution exceeds its history by this multiple of what it exceeds its prediction by.
    truncation: float

    @classmethod
    def of(cls, times: Sequence[float], time: float, mass: float) -> "Formula":
        """For a step to a time, from states one more than its order."""
        nodes, at = (np.array(times) - time) * mass, np.zeros(1)
        (predicted,), (convected,) = interpolation(nodes, at), interpolation(nodes[:-1], at)
        closeness = -1 / nodes
        slopes = predicted * (closeness.sum() - closeness)
        return cls(predicted - slopes, convected, predicted, float(1 - closeness.sum()))


def deferred_corrections(count: int) -> Array:
    """The weights (count, count + 1) of the states at the ends of so many Euler steps, the first
    one first, that give the truncation error of each step."""
    nodes = np.arange(count + 1.0)
    powers = np.vander(nodes, increasing=True)
    slopes = (powers[:, :-1] * nodes[1:]) @ np.linalg.inv(powers)[1:]
    return np.asarray(np.diff(np.eye(count + 1), axis=0) - slopes[1:])


def combined(weights: Sequence[float] | Array, volumes: Sequence[Volume]) -> Volume:
    """A weighted sum of the first volumes."""
    return {
        i: np.asarray(sum(weight * volume[i] for weight, volume in zip(weights, volumes)))
        for i in volumes[0]
    }
