"""Condensing square patches of cells to their surfaces, by merging neighbours in pairs.

A box is known by the map T from the values on its faces to the fluxes through them. Faces come
axis by axis, the low one first. On the face between two boxes the fluxes add up to zero.

A merge takes arrays (patches, *boxes along each axis, face unknowns, columns). One box may stand
for all.
"""

from functools import cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.linalg.dense import largest, solve, transpose


class Half(NamedTuple):
    """One of the two boxes of a merge."""

    boxes: tuple[slice, ...]  # every other one along the axis
    shared: slice  # its unknowns on the face between them
    runs: list[tuple[slice, slice]]  # its other faces, and their places in the merged box

    def of(self, values: Array) -> Array:
        return values if values.shape[len(self.boxes) - 1] == 1 else values[self.boxes]


class Merge:
    """Joins pairs of boxes along an axis. `sizes` are the unknowns on a face across each axis."""

    def __init__(self, sizes: list[int], axis: int) -> None:
        self._axis, self.between = axis, sizes[axis]
        self.sizes = [size * (1 if other == axis else 2) for other, size in enumerate(sizes)]
        old, new = ([0, *accumulate(np.repeat(each, 2).tolist())] for each in (sizes, self.sizes))
        self._old_size, self._size = old[-1], new[-1]
        self._halves = []
        for half in (0, 1):
            faces = [slice(start, stop) for start, stop in zip(old, old[1:])]
            shared, runs = faces[2 * axis + 1 - half], []
            for index, face in enumerate(faces):
                start = new[index] + (index // 2 != axis) * half * sizes[index // 2]
                if face != shared:
                    runs.append((face, slice(start, start + sizes[index // 2])))
            self._halves.append(
                Half((*[slice(None)] * (1 + axis), slice(half, None, 2)), shared, runs)
            )

    def outer(self, values: Array) -> Array:
        """The rows that lie on the merged boxes' surfaces."""
        *boxes, _, columns = self._halves[0].of(values).shape
        merged = np.empty((*boxes, self._size, columns), values.dtype)
        for half in self._halves:
            for rows, place in half.runs:
                merged[..., place, :] = half.of(values)[..., rows, :]
        return merged

    def shared(self, values: Array) -> Array:
        """The sum of the two boxes' rows on the face between them."""
        low, high = (half.of(values)[..., half.shared, :] for half in self._halves)
        return low + high

    def split(self, outer: Array, shared: Array) -> Array:
        """The values on the two boxes' surfaces, from those on the merged one and between them."""
        *boxes, _, columns = outer.shape
        boxes[1 + self._axis] *= 2
        values = np.empty((*boxes, self._old_size, columns), outer.dtype)
        for half in self._halves:
            values[half.boxes][..., half.shared, :] = shared
            for rows, place in half.runs:
                values[half.boxes][..., rows, :] = outer[..., place, :]
        return values

    def condense(self, maps: Array) -> tuple[Array, "Joint", float]:
        """The merged boxes' maps, what is left of the merge, and how much it amplifies."""
        low, high = (half.of(maps)[..., half.shared, half.shared] for half in self._halves)
        pivot = -(low + high)
        right = np.empty((*pivot.shape[:-1], self._size + 1), maps.dtype)
        right[..., -1] = _probe(low, high)
        left = np.empty((*pivot.shape[:-2], self._size, pivot.shape[-1]), maps.dtype)
        for half in self._halves:
            for own, place in half.runs:
                right[..., place] = half.of(maps)[..., half.shared, own]
                left[..., place, :] = half.of(maps)[..., own, half.shared]
        # An inverse would be faster, but lose thrice the digits next to a nearly resonant box.
        solved = solve(pivot, right)
        response = solved[..., :-1]
        merged = left @ response
        for half in self._halves:
            part = half.of(maps)
            for rows, row_places in half.runs:
                for columns, column_places in half.runs:
                    target = merged[..., row_places, column_places]
                    target += part[..., rows, columns]
        return merged, Joint(response, pivot, left), largest(solved)


class Joint(NamedTuple):
    """What is left of the face between two boxes."""

    response: Array  # its values, from those on the merged box's surface
    pivot: Array  # these two serve loads alone
    left: Array  # empty if the transpose of `response` is to stand in for it


class Patches:
    """Of `width` cells a side, a power of two. A cell has `block` unknowns on each face.

    Arrays are (patches or cells, face unknowns, columns), with the cells listed patch by patch.
    """

    def __init__(self, dimension: int, block: int, width: int) -> None:
        self._shape, self._cells = (dimension, block, width), (width,) * dimension
        self._merges = _merges(*self._shape)
        self._joints: list[Joint] = []
        self.growth = 0.0  # how much a merge amplifies; huge for a nearly singular box

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for joint in self._joints for array in joint)

    def outer(self, values: Array) -> Array:
        """Of the cells' rows, those on the patches' surfaces."""
        values = _boxed(values, self._cells)
        for merge in self._merges:
            values = merge.outer(values)
        return _listed(values)

    def condense(self, maps: Array, symmetric: bool) -> Array:
        """The patches' maps, from the cells'.

        Raises LinAlgError if a box is exactly resonant.
        """
        maps = _boxed(maps, self._cells if len(maps) > 1 else (1,) * len(self._cells))
        for merge in self._merges:
            maps, joint, growth = merge.condense(maps)
            self.growth = max(self.growth, growth)
            self._joints.append(joint._replace(left=np.empty(0)) if symmetric else joint)
        return _listed(maps)

    def pass_up(self, fluxes: Array, scale: Array, transposed: bool) -> tuple[Array, list[Array]]:
        """The patches' fluxes where their surfaces are zero, from the cells', and what
        `hand_down` needs of that solution. Maps that were condensed as symmetric need be so only
        once the rows of each cell's face are divided by `scale` (block,)."""
        fluxes, particular = _boxed(fluxes, self._cells), []
        for merge, joint in zip(self._merges, self._joints, strict=True):
            shared = merge.shared(fluxes)
            particular.append(shared if transposed else solve(joint.pivot, shared.copy()))
            if transposed or not (joint.left.size or np.ptp(scale)):
                passed: Array = transpose(joint.response) @ shared
            elif joint.left.size:
                passed = joint.left @ particular[-1]
            else:
                inside, outside = (np.resize(scale, (n, 1)) for n in joint.response.shape[-2:])
                passed = outside * (transpose(joint.response) @ (shared / inside))
            fluxes = merge.outer(fluxes) + passed
        return _listed(fluxes), particular

    def hand_down(self, values: Array, particular: list[Array], transposed: bool) -> Array:
        """The values on the cells' faces, from those on the patches'."""
        if not self._merges:
            return values
        (count, size, columns), numbering = values.shape, _numbering(*self._shape)
        known = np.empty((count, numbering.size, columns), values.dtype)
        known[:, :size] = values
        for level in reversed(range(len(self._merges))):
            (response, pivot, left), (outer, rows) = self._joints[level], numbering.merges[level]
            values = known.take(outer, 1)
            shared = known[:, rows].reshape(*values.shape[:-2], -1, columns)
            if transposed:
                loads = transpose(left) @ values + particular[level]
                shared[:] = np.linalg.solve(transpose(pivot), loads)
            else:
                np.matmul(response, values, out=shared)
                if particular:
                    shared += particular[level]
        return _listed(known.take(numbering.cells, 1))


class Numbering(NamedTuple):
    """Of all unknowns on the faces in a patch: its surface first, and then merge by merge."""

    size: int
    merges: list[tuple[Array, slice]]  # those on the merged boxes' surfaces, and those between them
    cells: Array  # those on each cell's


@cache
def _numbering(dimension: int, block: int, width: int) -> Numbering:
    size = 2 * dimension * block * width ** (dimension - 1)
    numbers, merges = _boxed(np.arange(size)[None, :, None], (1,) * dimension), []
    for merge in reversed(_merges(dimension, block, width)):
        shape = (*numbers.shape[:-2], merge.between, 1)
        rows = slice(size, size := size + prod(shape))
        merges.append((numbers[0, ..., 0], rows))
        numbers = merge.split(numbers, np.arange(rows.start, rows.stop).reshape(shape))
    return Numbering(size, merges[::-1], numbers[0, ..., 0])


def _probe(low: Array, high: Array) -> Array:
    """A load on the face between two boxes, with a solution below one if their union is sound.

    The response to the surface does not show a trap that the surface hardly reaches.
    """
    sizes = np.minimum(*(np.abs(block.diagonal(0, -1, -2)) for block in (low, high)))
    count = sizes.shape[-1]
    return sizes * np.cos(np.arange(count) ** 2) ** 2 / count


@cache
def _merges(dimension: int, block: int, width: int) -> list[Merge]:
    merges, sizes = [], [block] * dimension
    for axis in list(range(dimension)) * (width.bit_length() - 1):
        merges.append(Merge(sizes, axis))
        sizes = merges[-1].sizes
    return merges


def _boxed(values: Array, boxes: tuple[int, ...]) -> Array:
    return values.reshape(-1, *boxes, *values.shape[1:])


def _listed(values: Array) -> Array:
    return values.reshape(-1, *values.shape[-2:])
