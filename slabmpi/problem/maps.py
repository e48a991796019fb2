"""Maps from the box of reference coordinates to a curved domain."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slabmpi.arrays import Array
from slabmpi.problem.entries import listed, mistake
from slabmpi.problem.fields import ExpressionField, Field
from slabmpi.problem.points import PHYSICAL, REFERENCE, Bounds, Points, place
from slabmpi.problem.reader import FieldReader, is_field_table

SLACK = 1e-9  # what counts as rounding, relative to the size of the domain

_STENCIL = 9
_STEPS = 1024  # differences take steps of this fraction of an axis
_SAMPLES = {2: (97, 61), 3: (37, 19, 17)}  # unlike the usual grids, and unlike each other
_START_POINTS = 8000
_STARTS = 24
_NEWTON_STEPS = 30


class Map:
    """x(s), with its Jacobian and its inverse."""

    def __init__(self, value: Any, reader: FieldReader) -> None:
        self._bounds: Bounds = reader.bounds
        self._low, self._high = np.array(reader.bounds).T
        axes = range(reader.dimension)
        self.definition: Any
        if callable(value) or (is_field_table(value) and "file" not in value):
            self.components = [reader.function("domain.map", value, axis) for axis in axes]
            self.definition = self.components[0].definition
        else:
            entries = listed("domain.map", value, len(axes), "expressions, one a coordinate")
            self.components = [_component(f"domain.map[{i}]", entries[i], reader) for i in axes]
            self.definition = [component.definition for component in self.components]
        self.available = all(component.available for component in self.components)
        if any(component.uses_time for component in self.components):
            raise self._mistake("uses t, but the domain cannot change with time")
        self._slopes = {
            (row, axis): component.derivative(REFERENCE[axis])
            for row, component in enumerate(self.components)
            for axis in axes
            if isinstance(component, ExpressionField)
        }

    def _mistake(self, complaint: str) -> Exception:
        return mistake("domain.map", self.definition, complaint)

    def _real(self, field: Field, reference: Sequence[Array]) -> Array:
        points = Points(reference, names=REFERENCE)
        values = field(points)
        if np.iscomplexobj(values):
            where = points.describe(values.imag != 0)
            raise self._mistake(f"complex at {where}; take real() or imag()")
        return values

    def __call__(self, reference: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(self._real(component, reference) for component in self.components)

    def _stacked(self, reference: Sequence[Array]) -> Array:
        """The physical points, shape (*shape, d)."""
        return np.stack(np.broadcast_arrays(*self(reference), *reference)[: len(reference)], -1)

    def jacobian(self, reference: Sequence[Array]) -> Array:
        points, dimension = Points(reference), len(reference)
        jacobian = np.empty((*points.shape, dimension, dimension))
        for row, axis in np.ndindex(dimension, dimension):
            if slope := self._slopes.get((row, axis)):
                jacobian[..., row, axis] = self._real(slope, reference)
            else:
                jacobian[..., row, axis] = self._difference(row, axis, points.reference)
        return jacobian

    def _difference(self, row: int, axis: int, reference: Sequence[Array]) -> Any:
        """Eighth-order differences; near a bound the stencil shifts so as to stay inside."""
        low, high = self._bounds[axis]
        step, position = (high - low) / _STEPS, reference[axis]
        own = np.minimum(_STENCIL // 2, np.floor((position - low) / step))
        own = np.maximum(own, _STENCIL - 1 - np.floor((high - position) / step))
        own = np.clip(own, 0, _STENCIL - 1).astype(int)
        component, weights = self.components[row], _difference_weights()
        centre, total, moved = self._real(component, reference), 0.0, list(reference)
        for node in range(_STENCIL):
            moved[axis] = np.clip(position + (node - own) * step, low, high)
            total = total + weights[own, node] * (self._real(component, moved) - centre)
        return total / step

    def _sample(self) -> list[Array]:
        counts = _SAMPLES[len(self._bounds)]
        lines = [np.linspace(*ends, n) for ends, n in zip(self._bounds, counts, strict=True)]
        return list(np.meshgrid(*lines, indexing="ij", sparse=True))

    def _place(self, sample: Sequence[Array], mask: Array) -> str:
        reference = Points(sample, names=REFERENCE).describe(mask)
        return f"{reference}, which is {Points(sample, transform=self).describe(mask)}"

    @cached_property
    def orientation(self) -> int:
        """The sign of det J. Refuses a map that folds or degenerates on a sample of points."""
        sample = self._sample()
        jacobian = self.jacobian(sample)
        # Measured against the map's own scales, so that neither units nor thin shells matter.
        lengths = np.linalg.norm(jacobian, axis=-2)
        collapsed = lengths <= SLACK * lengths.reshape(-1, len(sample)).max(axis=0)
        volume = np.linalg.det(jacobian / np.where(collapsed, np.inf, lengths)[..., None, :])
        sign = 1 if np.sign(volume).sum() >= 0 else -1
        if (folded := sign * volume < -SLACK).any():
            where = self._place(sample, folded)
            raise self._mistake(
                f"folds over at {where}; change it or the bounds so that it does not"
            )
        if (flat := sign * volume <= SLACK).any():
            where = self._place(sample, flat)
            raise self._mistake(f"degenerate (det J = 0) at {where}; keep the bounds clear of it")
        return sign

    def check(self, periodic: Sequence[int]) -> None:
        """Refuse a fold, a degenerate point, an overlap, or an open seam along these axes."""
        _ = self.orientation
        for axis in periodic:
            self._check_seam(axis)
        self._check_overlap()

    def _lattice(self, fractions: Sequence[ArrayLike]) -> Array:
        """The grid of points at these fractions of the axes, shape (count, d)."""
        grid = np.stack(np.meshgrid(*fractions, indexing="ij"), -1).reshape(-1, len(fractions))
        return np.minimum(self._low + grid * (self._high - self._low), self._high)

    def _check_overlap(self) -> None:
        """det J does not show a map that winds over itself: look for second preimages."""
        targets = self._lattice([(0.002, 0.47, 0.998)] * len(self._bounds))
        starts = self._lattice([(0.05, 0.35, 0.65, 0.95)] * len(self._bounds))
        own, starts = np.repeat(targets, len(starts), 0), np.tile(starts, (len(targets), 1))
        physical = self._stacked(list(own.T))
        other = self._newton(physical, starts)
        twice = (np.abs(other - own) > 1e-3 * (self._high - self._low)).any(axis=1)
        if twice.any():
            first = twice.argmax()
            raise self._mistake(
                f"overlaps itself: {place(own[first], REFERENCE)} and "
                f"{place(other[first], REFERENCE)} both give {place(physical[first])}; "
                "narrow the bounds (angles are in radians)"
            )

    def _check_seam(self, axis: int) -> None:
        """The two faces of a periodic axis must coincide, or be one translation apart."""
        sample = self._sample()
        physical = self._stacked(sample)
        gap = physical.take([-1], axis) - physical.take([0], axis)
        misfit = np.linalg.norm(gap - gap.reshape(-1, len(sample))[0], axis=-1)
        size = np.ptp(physical.reshape(-1, len(sample)), axis=0).max()
        if misfit.max() > SLACK * size + 8 * np.spacing(np.abs(physical).max()):
            distance = np.linalg.norm(gap, axis=-1)
            worst = distance == distance.max()
            start, end = list(sample), list(sample)
            start[axis], end[axis] = sample[axis].take([0], axis), sample[axis].take([-1], axis)
            raise self._mistake(
                f"the periodic seam along {PHYSICAL[axis]} does not close: "
                f"{self._place(start, worst)}, is {distance.max():.3g} from its partner "
                f"{Points(end, transform=self).describe(worst)}; the two faces must coincide or "
                'be one translation apart (write "2*pi" in full)'
            )

    @cached_property
    def _starts(self) -> tuple[Array, Any]:
        from scipy.spatial import KDTree

        # Evenly spaced in the domain itself, or a thin shell's neighbours all lie across it.
        sample = self._sample()
        speeds = np.linalg.norm(self.jacobian(sample), axis=-2).reshape(-1, len(sample))
        lengths, counts = speeds.mean(axis=0) * (self._high - self._low), [2] * len(sample)
        while math.prod(counts) < _START_POINTS:
            coarsest = int(np.argmax(lengths / counts))
            counts[coarsest] += 1 + counts[coarsest] // 4
        grid = self._lattice([np.linspace(0, 1, count) for count in counts])
        return grid, KDTree(self._stacked(list(grid.T)))

    def invert(self, physical: Array) -> Array:
        """Reference coordinates, shape (count, d); NaN for a point outside the domain."""
        starts, tree = self._starts
        found = np.full(physical.shape, np.nan)
        # The nearest sample can lie across a seam or a gap, so the next ones get their turn.
        for rank in range(1, _STARTS + 1):
            missing = np.flatnonzero(np.isnan(found[:, 0]))
            if missing.size == 0:
                break
            nearest = tree.query(physical[missing], k=[rank])[1][:, 0]
            found[missing] = self._newton(physical[missing], starts.take(nearest, 0, mode="clip"))
        return found

    def _newton(self, physical: Array, guess: Array) -> Array:
        extent = self._high - self._low
        found = np.full(physical.shape, np.nan)
        active = np.arange(len(physical))
        for _ in range(_NEWTON_STEPS):
            target, columns = physical[active], list(guess.T)
            residual = target - self._stacked(columns)
            jacobian = self.jacobian(columns) * extent
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(len(extent))
            step = np.linalg.solve(jacobian, residual[..., None])[..., 0]
            moved = np.clip(guess + extent * np.clip(step, -0.125, 0.125), self._low, self._high)
            rounding = 8 * np.spacing(np.abs(target).max(axis=1))
            done = (np.abs(step) <= SLACK).all(axis=1) | (np.abs(residual).max(axis=1) <= rounding)
            found[active[done]] = moved[done]
            going = ~done & (np.abs(moved - guess) > 1e-3 * SLACK * extent).any(axis=1)
            active, guess = active[going], moved[going]
            if active.size == 0:
                break
        return found


def _component(key: str, value: Any, reader: FieldReader) -> Field:
    if isinstance(value, dict) and "file" in value:
        raise mistake(key, value, "a map cannot come from samples; use an expression or a function")
    field = reader.field(key, value)
    if isinstance(field, ExpressionField) and (others := field.inputs - set(REFERENCE)):
        allowed = ", ".join(REFERENCE[: reader.dimension])
        raise mistake(key, value, f"uses {min(others)}, but a map may depend only on {allowed}")
    return field


def _difference_weights() -> Array:
    """[i, j]: the weight of node j in the derivative at node i, for nodes one apart."""
    nodes = np.arange(_STENCIL)
    barycentric = np.array(
        [(-1) ** node * math.comb(_STENCIL - 1, node) for node in range(_STENCIL)]
    )
    distance = nodes[:, None] - nodes + np.eye(_STENCIL)
    # The diagonal multiplies a difference that is zero.
    return barycentric / barycentric[:, None] / distance * (1 - np.eye(_STENCIL))
