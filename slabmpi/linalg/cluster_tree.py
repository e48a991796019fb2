"""A perfect binary tree of compact clusters of points."""

import numpy as np

from slabmpi.arrays import Array


class ClusterTree:
    """Halves points (count, d) across their longest extent, again and again.

    One tree serves every depth, since a deeper tree only sorts within the leaves of this one.
    """

    def __init__(self, points: Array) -> None:
        self.size = len(points)
        self._order = np.arange(self.size)
        for depth in range(max(self.size // 4, 1).bit_length()):
            starts = self._starts(depth)
            cluster = np.repeat(np.arange(2**depth), np.diff(starts))
            ordered = points[self._order]
            low, high = (end.reduceat(ordered, starts[:-1]) for end in (np.minimum, np.maximum))
            longest = np.argmax(high - low, axis=1)[cluster]
            along = ordered[np.arange(self.size), longest]
            self._order = self._order[np.lexsort((*ordered.T, along, cluster))]

    def _starts(self, depth: int) -> Array:
        return np.arange(2**depth + 1) * self.size // 2**depth

    def leaves(self, depth: int) -> Array:
        """The points (2**depth, width) of each leaf; a short leaf is padded with `size`."""
        starts = self._starts(depth)
        places = starts[:-1, None] + np.arange(np.diff(starts).max())
        return np.where(places < starts[1:, None], self._order.take(places, mode="clip"), self.size)
