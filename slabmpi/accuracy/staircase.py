"""What making holes of whole cells costs: other holes, whose solution shows the error."""

from math import prod
from typing import NamedTuple

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.staircase import misplaced
from slabmpi.parallel.chain import share as own_share
from slabmpi.parallel.team import Team
from slabmpi.problem import EXCLUDED, Problem
from slabmpi.problem.entries import mistake
from slabmpi.problem.holes import Holes


class Staircase(NamedTuple):
    cut: int  # cells
    place: tuple[float, ...]  # the centre of the one that is cut worst
    holes: Holes  # wider by a cell, where the surface cuts
    share: float  # of the change that those make, which is the error

    @classmethod
    def of(cls, problem: Problem, team: Team) -> "Staircase | None":
        """None if the surface follows the cells' faces. Collective."""
        domain = problem.domain
        if not (holes := domain.holes) or not (shares := _shares(problem, team)).any():
            return None

        from scipy.ndimage import binary_dilation

        removed, cut, block = holes.removed, shares > 0, np.ones([3] * domain.dimension)
        # A part of a hole, or of the body, that lies between the centres: it may act in full.
        lost = cut & ~(binary_dilation(removed, block) & binary_dilation(~removed, block))
        changed = lost | ~removed & (cut | binary_dilation(cut & removed))
        changed[holes.cells_of(problem.source_places)] = False
        volumes = np.broadcast_to(prod(Grid.of(problem).widths), cut.shape)
        share = np.sum(shares * volumes) / (volumes[changed].sum() or 1)
        place = holes.centre(int((shares + lost).argmax()))
        wider = Holes(removed ^ changed, holes.edges, domain.periodic)
        return cls(int(cut.sum()), place, wider, 1.0 if lost.any() else min(float(share), 1.0))


def check_holes(problem: Problem, team: Team) -> list[str]:
    """Refuse a hole that has a condition but removes no cell, unless an accuracy will refine the
    cells until it does. Give the warning for an `exclude` that is zero everywhere. Collective."""
    domain = problem.domain
    if not (domain.exclude and (holes := domain.holes)):
        return []
    condition, refined = problem.conditions[EXCLUDED], "cells" in problem.discretization.free
    acts = any(field.constant != 0 for field in (condition.alpha, *condition.value))
    if holes.removed.any() and (refined or not acts):
        return []
    shares, lost = _shares(problem, team), "so boundary.excluded would act on nothing"
    if not (holes.removed.any() or shares.any()):
        complaint = "it was zero wherever it was sampled, and removes no cell"
        remedy = "check the units, or put cell edges around a very small hole"
        if not acts:
            return [f"domain.exclude has no effect, since {complaint}: {remedy}"]
        raise mistake("domain.exclude", domain.exclude.definition, f"{complaint}, {lost}; {remedy}")
    if refined or not acts:
        return []
    others = Holes(~(holes.removed | (shares > 0)), holes.edges, domain.periodic)
    pieces = others.pieces(by_corners=True)
    if (missed := shares * ~np.isin(pieces, pieces[holes.removed])).any():
        place = domain.points(list(np.array(holes.centre(int(missed.argmax()))))).describe(0)
        complaint = (
            f"the hole near {place} covers no cell's centre and removes no cell, {lost} there; "
            "make discretization.cells smaller than the hole, as by listing edges around it, or "
            "give discretization.accuracy instead"
        )
        raise mistake("domain.exclude", domain.exclude.definition, complaint)
    return []


def _shares(problem: Problem, team: Team) -> Array:
    """Give the share of each cell, (*cells), that is on the wrong side. Collective."""
    grid = Grid.of(problem)
    shares, own = np.zeros(grid.cells), own_share(grid.cells[0], team.size, team.rank)
    with team.together():
        if own:
            shares[own] = misplaced(problem.domain, grid.part(own))
    return np.asarray(team.sum(shares))
