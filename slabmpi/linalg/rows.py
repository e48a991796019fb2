"""Products that read some rows of an array and write others, as on the way down through cells."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.kernels import Argument, Structures, kernels_for
from slabmpi.linalg.products import times


class RowProduct(NamedTuple):
    """For each of some items, a matrix times some `rows`, which goes to some `places`."""

    matrices: Array  # (items or one for all, m, n)
    rows: Array  # (items, n)
    places: Array  # (items, m)
    sign: int = 1
    aside: bool = False  # the places are in a second array


class RowProducts:
    """Some of one type, prepared for any number of arrays. If they go `in_turn`, each item passes
    through all of them, and finds in the cache what the last one wrote."""

    def __init__(self, products: Sequence[RowProduct], in_turn: bool = False) -> None:
        self.products, self._in_turn, self._structure = products, in_turn, Structures()
        (self._dtype,) = {one.matrices.dtype for one in products} or {np.dtype(float)}
        assert not in_turn or len({len(one.rows) for one in products}) == 1
        self._longest = max((sum(one.matrices.shape[1:]) for one in products), default=0)

    @cached_property
    def _table(self) -> Array:
        return np.array([self._compiled(*one) for one in self.products], np.intp)

    def _compiled(self, matrices: Array, rows: Array, places: Array, *rest: int) -> Array:
        (count, height, width), items, lists = matrices.shape, len(rows), list[Argument]()
        assert count in (1, items) and (rows.shape, places.shape) == (
            (items, width),
            (items, height),
        )
        for numbers in rows, places:
            if numbers.dtype == np.intp and numbers[0].flags.c_contiguous:  # as in a wider array
                lists += [numbers.ctypes.data, numbers.strides[0] // numbers.itemsize]
            else:
                lists += [np.ascontiguousarray(numbers, np.intp), numbers.shape[1]]
        sizes = items, height, width, count > 1
        return self._structure(np.ascontiguousarray(matrices), *sizes, *lists, *rest)

    def apply(
        self, values: Array, aside: Array | None = None, addends: Sequence[Array | None] = ()
    ) -> None:
        """To contiguous arrays (rows, columns). The first few products may have `addends` (items or
        one for all, m, columns), which do not take the sign."""
        aside = values if aside is None else aside
        addends = [*addends, *[None] * (len(self.products) - len(addends))]
        kernels = kernels_for(self._dtype)
        if not (kernels and self._dtype in (values.dtype, values.real.dtype)):
            for (matrices, rows, places, sign, apart), addend in zip(self.products, addends):
                found = sign * times(matrices, values[rows])
                (aside if apart else values)[places] = found if addend is None else found + addend
            return
        structure, given = Structures(), list[Array | None]()
        for product, addend in zip(self.products, addends):
            if addend is not None:
                addend = np.broadcast_to(addend, (*product.places.shape, values.shape[1]))
                addend = np.ascontiguousarray(addend, values.dtype)
            given.append(addend)
        columns = values.shape[1] * (values.itemsize // self._dtype.itemsize)
        room = kernels.room(self._longest * columns + kernels.padded(1))
        arrays = columns, values, aside, structure(*given), room
        kernels.call("multiply_rows", len(given), self._table, self._in_turn, *arrays)
