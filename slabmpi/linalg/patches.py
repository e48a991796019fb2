"""Condensing square patches of cells to their surfaces, by merging neighbours in pairs.

A box is known by the map T from the values on its faces to the fluxes through them. Faces come
axis by axis, the low one first. On the face between two boxes the fluxes add up to zero.

A merge takes arrays (patches, *boxes along each axis, face unknowns, columns). One box may stand
for all.
"""

from functools import cache, lru_cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import Kernels, Structures, kernels_for
from slabmpi.linalg.dense import largest, solve, symmetric_part, transpose
from slabmpi.linalg.products import times
from slabmpi.linalg.rows import RowProduct, RowProducts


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
        self._structure, self._pairs, halves = Structures(), lru_cache(4)(self._number_pairs), []
        for _, shared, runs in self._halves:
            table = np.array([(a.start, b.start, a.stop - a.start) for a, b in runs], np.intp)
            halves.append(self._structure(shared.start, len(runs), table))
        self._compiled = self._structure(old[-1], self.between, new[-1], np.array(halves))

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

    def condense(
        self, maps: Array, left: bool, symmetric: bool, is_last: bool
    ) -> tuple[Array, "Joint", float]:
        """The merged boxes' maps; what remains of the merge, with or without its `left`; and how
        much it amplifies. The last maps of `symmetric` equations are made exactly so: symmetric
        factors would not see the rest, and every solve would need a correction."""
        low, high = (half.of(maps)[..., half.shared, half.shared] for half in self._halves)
        if kernels := kernels_for(maps.dtype):
            return self._by_kernels(kernels, maps, _probe(low, high), left, symmetric, is_last)
        pivot = -(low + high)
        right = np.empty((*pivot.shape[:-1], self._size + 1), maps.dtype)
        right[..., -1] = _probe(low, high)
        lower = np.empty((*pivot.shape[:-2], self._size, pivot.shape[-1]), maps.dtype)
        for half in self._halves:
            for own, place in half.runs:
                right[..., place] = half.of(maps)[..., half.shared, own]
                lower[..., place, :] = half.of(maps)[..., own, half.shared]
        # An inverse would be faster, but lose thrice the digits next to a nearly resonant box.
        solved = solve(pivot, right)
        response = solved[..., :-1]
        merged = times(lower, response)
        for half in self._halves:
            part = half.of(maps)
            for rows, row_places in half.runs:
                for columns, column_places in half.runs:
                    target = merged[..., row_places, column_places]
                    target += part[..., rows, columns]
        joint = Joint(response, pivot, lower if left else np.empty(0))
        merged = symmetric_part(merged) if symmetric and is_last else merged
        return merged, joint, largest(solved)

    def _by_kernels(
        self, kernels: Kernels, maps: Array, probes: Array, left: bool, *flags: bool
    ) -> tuple[Array, "Joint", float]:
        pairs = self._pairs(maps.shape[:-2])
        boxes, size, between = pairs.shape[:-1], self._size, self.between
        shapes = (size, size), (between, size), (between, between), (size * left, between)
        merged, *joint = (np.empty((*boxes, *shape), maps.dtype) for shape in shapes)
        given = (np.ascontiguousarray(one, maps.dtype) for one in (maps, probes))
        growths, room = np.empty(boxes), kernels.room_by("room_to_merge", self._compiled)
        found = merged, *joint[:2], joint[2] if left else None, growths
        arguments = prod(boxes), pairs, *given, *flags, *found, room
        kernels.call("merge_boxes", self._compiled, *arguments)
        return merged, Joint(*joint), largest(growths)

    def _number_pairs(self, boxes: tuple[int, ...]) -> Array:
        numbers = np.arange(prod(boxes), dtype=np.intp).reshape(boxes)
        return np.stack([half.of(numbers) for half in self._halves], axis=-1)

    def pass_up(
        self, fluxes: Array, joint: "Joint", scale: Array, transposed: bool
    ) -> tuple[Array, Array]:
        """The merged boxes' fluxes, and the solution between them; as in `Patches.pass_up`."""
        is_symmetric = not (joint.left.size or np.ptp(scale))
        kernels = kernels_for(fluxes.dtype) if joint.pivot.dtype == fluxes.dtype else None
        if kernels and is_symmetric and not transposed:
            return self._pass_up_by_kernels(kernels, fluxes, joint)
        shared = self.shared(fluxes)
        between = shared if transposed else solve(joint.pivot, shared.copy())
        if transposed or is_symmetric:
            passed = times(transpose(joint.response), shared)
        elif joint.left.size:
            passed = joint.left @ between
        else:
            inside, outside = (np.resize(scale, (n, 1)) for n in joint.response.shape[-2:])
            passed = outside * times(transpose(joint.response), shared / inside)
        return self.outer(fluxes) + passed, between

    def _pass_up_by_kernels(
        self, kernels: Kernels, fluxes: Array, joint: "Joint"
    ) -> tuple[Array, Array]:
        pairs, columns = self._pairs(fluxes.shape[:-2]), fluxes.shape[-1]
        boxes, joints = pairs.shape[:-1], prod(joint.pivot.shape[:-2])
        assert joints in (1, prod(boxes))
        given = (np.ascontiguousarray(one) for one in (fluxes, joint.response, joint.pivot))
        merged, between = (
            np.empty((*boxes, rows, columns), fluxes.dtype) for rows in (self._size, self.between)
        )
        room = kernels.room_by("room_to_solve", self.between, columns)
        count, found = prod(boxes), (merged, between, room)
        kernels.call(
            "merge_fluxes", self._compiled, count, pairs, columns, *given, joints > 1, *found
        )
        return merged, between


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

    def condense(self, maps: Array, symmetric: bool, loads: bool) -> Array:
        """The patches' maps, from the cells'. Without `loads`, only the error estimate passes
        fluxes up, for which symmetry is near enough.

        Raises LinAlgError if a box is exactly resonant.
        """
        maps = _boxed(maps, self._cells if len(maps) > 1 else (1,) * len(self._cells))
        for merge in self._merges:
            is_last = merge is self._merges[-1]
            maps, joint, growth = merge.condense(maps, loads and not symmetric, symmetric, is_last)
            self.growth = max(self.growth, growth)
            self._joints.append(joint)
        return _listed(maps)

    def pass_up(self, fluxes: Array, scale: Array, transposed: bool) -> tuple[Array, list[Array]]:
        """The patches' fluxes where their surfaces are zero, from the cells', and what
        a Descent needs of that solution. Maps that were condensed as symmetric need be so only
        once the rows of each cell's face are divided by `scale` (block,)."""
        fluxes, particular = _boxed(fluxes, self._cells), []
        for merge, joint in zip(self._merges, self._joints, strict=True):
            fluxes, between = merge.pass_up(fluxes, joint, scale, transposed)
            particular.append(between)
        return _listed(fluxes), particular

    def descent(self, rows: Array) -> "Descent":
        """Prepare the way down, for values that have the cells' faces in these `rows` (cells, face
        unknowns)."""
        return Descent(self._joints, _numbering(*self._shape), rows)


class Descent:
    """From the values on the patches' surfaces to those on all faces of their cells."""

    def __init__(self, joints: list[Joint], numbering: "Numbering", rows: Array) -> None:
        self._joints, self._surfaces, products = joints[::-1], rows, []
        if joints:
            rows = rows.reshape(-1, numbering.cells.size)
            places = np.empty((len(rows), numbering.size), np.intp)
            places[:, numbering.cells.ravel()] = rows
            self._surfaces = places[:, : numbering.merges[0][1].start]
        for joint, (outer, own) in zip(self._joints, numbering.merges):
            response = _listed(joint.response)
            around = places.take(outer, 1).reshape(-1, response.shape[2])
            products.append(RowProduct(response, around, places[:, own].reshape(len(around), -1)))
        self._products = RowProducts(products)

    def hand_down(
        self, surfaces: Array, particular: list[Array], transposed: bool, values: Array
    ) -> None:
        """Write the `values` (any, columns). `particular` is from `pass_up`, or empty."""
        values[self._surfaces], particular = surfaces, list(map(_listed, particular[::-1]))
        if not transposed:
            self._products.apply(values, addends=particular)
            return
        levels = zip(self._joints, self._products.products, particular)
        for (_, pivot, left), own, between in levels:
            loads = transpose(_listed(left)) @ values[own.rows] + between
            values[own.places] = np.linalg.solve(transpose(_listed(pivot)), loads)


class Numbering(NamedTuple):
    """Of all unknowns on the faces in a patch: its surface first, and then merge by merge, from
    the last."""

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
    return Numbering(size, merges, numbers[0, ..., 0])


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
