"""How the faces of the removed cells differ from the surface that `domain.exclude` describes."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from slabmpi.arrays import Array, outer
from slabmpi.discretization.grid import Grid
from slabmpi.integration.features import features_of
from slabmpi.problem import Domain

SAMPLES = 2**20  # taken at a time, and at least so many in the whole grid
RIM = 1e-3  # of a cell's side: samples this near its corners find any flat surface that cuts it
SLIVER = 1e-4  # of a cell's side: a thinner part would be a cell that is too ill conditioned
ROUNDING = 1e-9  # a share of a cell that counts as none
REACH, RAYS = 1.5, {2: 256, 3: 512}  # in cells, of the sphere on which a surface's normal is found
LEAST_COSINE = 0.02  # a face without any area would lose its condition


def misplaced(domain: Domain, grid: Grid) -> Array:
    """Give the share of each cell, (*cells), that lies across the surface from its centre."""
    assert domain.exclude and grid.holes
    planes = features_of(domain.exclude, domain, domain.bounds, 0.0).planes
    count = np.clip((SAMPLES / grid.holes.removed.size) ** (1 / grid.dimension), 1, 64).astype(int)
    fractions = np.r_[RIM, 1 - RIM, np.arange(count) / count]

    def parts(edges: Array, breaks: Array) -> tuple[Array, Array, Array]:
        """The middles of the cells' parts along one axis, their shares, and each one's cell."""
        own = breaks[(edges[0] < breaks) & (breaks < edges[-1])]
        cuts = edges[:-1, None] + np.diff(edges)[:, None] * fractions
        cuts = np.unique(np.r_[cuts.ravel(), own, edges[-1]])
        cells = edges.searchsorted(cuts[:-1], "right") - 1
        return (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / np.diff(edges)[cells], cells

    (first, *rest), found = grid.edges(), np.zeros(grid.cells)
    others = list(map(parts, rest, planes[1:]))
    step = max(1, SAMPLES // (len(fractions) * prod(len(one[0]) for one in others)))
    for start in range(0, len(found), step):
        middles, shares, cells = zip(parts(first[start : start + step + 1], planes[0]), *others)
        live = grid.live[start : start + step][np.ix_(*cells)]
        wrong = (_excluded(domain, np.ix_(*middles)) == live) * outer(shares)
        for axis, own in enumerate(cells):
            wrong = np.add.reduceat(wrong, own.searchsorted(range(own[-1] + 1)), axis)
        found[start : start + step] = wrong
    return found * (found > ROUNDING)


def halved(domain: Domain, edges: Sequence[Array]) -> list[Array]:
    """Give edges that cut each cell in two: on a flat surface of a hole, or else in the middle."""
    assert domain.exclude
    found = []
    for ends, planes in zip(edges, features_of(domain.exclude, domain, domain.bounds, 0.0).planes):
        cuts, cells = (ends[1:] + ends[:-1]) / 2, ends[1:-1].searchsorted(planes)
        inside = np.abs(planes - cuts[cells]) < (0.5 - SLIVER) * np.diff(ends)[cells]
        cuts[cells[inside]] = planes[inside]
        found.append(np.sort(np.r_[ends, cuts]))
    return found


def cosines(domain: Domain, grid: Grid, axis: int, side: int) -> Array:
    """Give, for the cells (*cells) with a bared face on that side, the cosine between it and the
    surface. With these weights a staircase has the area of the slope that it stands for."""
    found = 1.0 * grid.bared(axis, side)
    cells, unit = np.flatnonzero(found), np.eye(grid.dimension)[axis]
    places, widths = np.unravel_index(cells, grid.cells), grid.widths_of(cells)
    lows = np.array([edges[place] for edges, place in zip(grid.edges(), places)])
    centres = lows + widths * (0.5 + (side - 0.5) * unit[:, None])

    def around(faces: Array, offsets: Array) -> Array:
        """Whether it is excluded, (faces, offsets), at these offsets (count, d) in cells."""
        points = centres[:, faces, None] + widths[:, faces, None] * offsets.T[:, None]
        return _excluded(domain, list(map(np.clip, points, *np.transpose(domain.bounds))))

    corners = np.array([*product((RIM - 0.5, 0.5 - RIM), repeat=grid.dimension)]) * (1 - unit)
    outward, rays = (2 * side - 1) * unit, REACH * _directions(grid.dimension)
    for faces in np.array_split(range(len(cells)), 1 + len(cells) * len(rays) // SAMPLES):
        if len(faces):
            inner, outer_side = (around(faces, corners + sign * RIM * outward) for sign in (-1, 1))
            faces = faces[(inner | ~outer_side).any(axis=1)]
        if len(faces):
            # The excluded part of a sphere lies along the normal. Both normals are gradients.
            normals = around(faces, rays) @ rays / widths[:, faces].T
            inverse = np.linalg.inv(domain.jacobian(list(centres[:, faces])))
            normals, own = np.einsum("fi,fik->fk", normals, inverse), outward @ inverse
            lengths = np.linalg.norm(normals, axis=1) * np.linalg.norm(own, axis=1)
            cosine = np.sum(normals * own, axis=1) / np.maximum(lengths, 1e-300)
            found.flat[cells[faces]] = np.where(lengths > 0, np.maximum(cosine, LEAST_COSINE), 1)
    return found


def _excluded(domain: Domain, reference: Sequence[Array]) -> Array:
    assert domain.exclude
    points = domain.points(reference)
    return np.broadcast_to(domain.exclude.unchecked(points) != 0, points.shape)


def _directions(dimension: int) -> Array:
    """Unit vectors (count, d) that are spread evenly, each with its opposite."""
    count = RAYS[dimension] // 2
    heights = (np.arange(count) + 0.5) / count
    if dimension == 2:
        half = np.c_[np.cos(np.pi * heights), np.sin(np.pi * heights)]
    else:
        angles, radii = np.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
        half = np.c_[radii * np.cos(angles), radii * np.sin(angles), heights]
    return np.r_[half, -half]
