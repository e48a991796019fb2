"""Telling the error around point sources, where u is singular, from that elsewhere."""

from dataclasses import replace

import numpy as np

from slabmpi.discretization.grid import Grid
from slabmpi.problem import Domain, Problem
from slabmpi.problem.holes import Holes

# In cells, how far a source's own error reaches: into the nearer neighbour, or for a few nodes.
LEAST_REACH, NODES = 0.49, 2.0
MOST = 0.5  # of the cells; if more are beside a source, too few are left to tell anything


def away_from_sources(problem: Problem) -> Domain | None:
    """Give the domain without the cells around its point sources, if it has any."""
    domain, grid = problem.domain, Grid.of(problem)
    if not len(sources := problem.source_places):
        return None
    edges, near = grid.edges(), np.zeros(grid.cells, bool)
    reach = max(LEAST_REACH, NODES / (grid.order - 1))
    counted = [np.interp(x, ends, range(len(ends))) for x, ends in zip(sources.T, edges)]
    for place in np.transpose(counted):
        spans = (np.arange(np.floor(at - reach), at + reach).astype(int) for at in place)
        along = zip(spans, grid.cells, domain.periodic)
        near[np.ix_(*(i % n if wraps else i.clip(0, n - 1) for i, n, wraps in along))] = True
    if (near & grid.live).sum() > MOST * np.broadcast_to(grid.live, near.shape).sum():
        return None
    return replace(domain, holes=Holes(near | ~grid.live, edges, domain.periodic))


def nearest_source(problem: Problem, place: tuple[float, ...]) -> tuple[float, ...]:
    """Both are in reference coordinates."""
    sources = problem.source_places
    distances = np.linalg.norm((sources - place) / np.ptp(problem.domain.bounds, axis=1), axis=1)
    return tuple(sources[distances.argmin()].tolist())
