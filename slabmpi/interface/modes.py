"""The modes that cross a slab without decaying: the leading singular vectors of a block row."""

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.plane import Plane
from slabmpi.interface.plane_waves import Bands
from slabmpi.interface.transfer import Block, Blocks, Transfer
from slabmpi.linalg.dense import adjoint, orthonormalize
from slabmpi.linalg.slab_solver import Sides
from slabmpi.policy.strategy import Selection, Trial

SPARE = 8  # trial functions beyond the expected number


class ModeFinder:
    """An SVD in the plane's L² product, on a trial space of the longest waves.

    The singular values decay slowly, so random trial vectors would need several power steps to
    come as close as these do with none.
    """

    def __init__(self, plane: Plane, selection: Selection) -> None:
        self._plane, self._selection = plane, selection
        self._roots = np.sqrt(plane.weights)[:, None]
        self._known: dict[tuple[int, np.dtype], Array] = {}
        self._bands: dict[np.dtype, Bands] = {}

    def __call__(self, row: Transfer, sides: Sides) -> tuple[Array, Blocks]:
        """Give Z and Z*K, where Z* is the adjoint of Z in that product."""
        selection, size = self._selection, self._plane.size
        weights = self._plane.weights[:, None].astype(np.finfo(row.dtype).dtype)
        width = min(selection.modes + selection.modes // 16 + SPARE, size)
        while True:
            basis = self._waves(width, row.dtype)
            if selection.trial is Trial.TRANSFERRED:
                # Unequal on the two sides, or a wave that twists as it travels could cancel.
                traces = np.concatenate([basis, basis / 2][: len(sides)])
                basis = self._basis(row.transfer(sides, traces))
            elif selection.trial is Trial.POWER_STEP:
                image = row.transfer_adjoint(sides, weights * basis)
                basis = self._basis(row.transfer(sides, image / np.tile(weights, (len(sides), 1))))
            image = row.transfer_adjoint(sides, weights * basis)
            weighted = image / np.tile(self._roots, (len(sides), 1))
            squares, vectors = np.linalg.eigh(adjoint(weighted) @ weighted)
            if selection.threshold is None:
                count = min(selection.modes, width)
                break
            if (squares < selection.threshold**2).sum() >= SPARE // 2 or width == size:
                # Those a little below the threshold are paid for already.
                count = int((squares > selection.threshold**2 / 4).sum())
                break
            width = min(width + max(width // 2, SPARE), size)
        # Plain waves all stay: they share a basis, and a neighbour may need those that decay here.
        if selection.trial is Trial.PLAIN and selection.threshold:
            bands = self._bands.get(row.dtype) or Bands(self._plane, row.dtype)
            self._bands[row.dtype] = bands
            blocks: list[Block] = [*map(bands.block, np.split(image, len(sides)))]
            return basis, Blocks(dict(zip(sides, blocks)), image.dtype)
        if count < width:
            leading = vectors[:, width - count :].astype(row.dtype)
            basis, image = basis @ leading, image @ leading
        return basis, Blocks.from_adjoint(sides, image)

    def _waves(self, count: int, dtype: np.dtype) -> Array:
        if (count, dtype) not in self._known:
            self._known[count, dtype] = self._basis(self._plane.waves(count).astype(dtype))
        return self._known[count, dtype]

    def _basis(self, vectors: Array) -> Array:
        roots = self._roots.astype(vectors.real.dtype)
        return np.ascontiguousarray(orthonormalize((roots * vectors)[None])[0] / roots)
