"""Integrating data over cells, so that what lies between a scheme's nodes counts for what it is.

A scheme samples its data as it likes. `integrate` finds the cells where samples cannot be trusted,
and gives the Legendre coefficients of the data there, from which every Galerkin integral follows.
"""

from slabmpi.integration.cells import (
    Moments,
    integrate,
    open_grid,
    project,
    typical_size,
    unresolved,
)
from slabmpi.integration.integrand import Integrand

__all__ = [
    "Integrand",
    "Moments",
    "integrate",
    "open_grid",
    "project",
    "typical_size",
    "unresolved",
]
