"""The absorbing condition that closes the cuts of an open slab.

Beyond a cut, a wave's outward flux is i G √(κ² + Δ) u, with κ its wavenumber along the first axis
and Δ the Laplacian along the cut. The condition takes that root to first order in Δ. G and κ
include the stretch of absorbing layers. Any such condition gives the same solution; a good one
gives it in few iterations.
"""

from collections.abc import Sequence

import numpy as np

from slabmpi.arrays import Array
from slabmpi.discretization.grid import Grid
from slabmpi.discretization.medium import Medium

# Of √(1 - s) ≈ LEVEL - SLOPE s. Taylor's 1 and 1/2 neither suit oblique waves nor damp evanescent
# ones, and take a quarter more iterations.
LEVEL, SLOPE = 0.95, 0.47 - 0.2j


def impedance_terms(
    medium: Medium, grid: Grid, side: int, across: Sequence[Array], outgoing: int
) -> list[Array]:
    """Sample the condition flux + z₀ u - Σ ∂ₜ(zₜ ∂ₜu) = 0 on one end of a slab.

    Gives z₀ and each zₜ on the product of the lines `across`. An outgoing wave is
    exp(i `outgoing` κ x).
    """
    first = grid.axes[0]
    inside = first.edges[-side] + (0.5 - side) * first.widths[-side] / (grid.order - 1)
    frame = medium.geometry.frame(np.ix_([inside], *across))
    conductivity, turn = medium.conductivity(frame), 1j * outgoing
    # A little damping keeps the condition absorbing where there are no waves.
    squared = turn / (first.high - first.low) ** 2 - medium.reaction(frame) / conductivity[0, 0]
    rate = np.sqrt(squared / turn) * np.sqrt(turn)  # the root that travels or decays outward
    level, slope = (np.conj(x) if outgoing < 0 else x for x in (LEVEL, SLOPE))
    terms = [-turn * level * rate * conductivity[0, 0]]
    terms += [turn * slope / rate * conductivity[t, t] for t in range(1, grid.dimension)]
    return [np.broadcast_to(term, frame.points.shape)[0] for term in terms]
