"""Evaluating a solution, in memory or in a file: values, integrals, fluxes and pictures."""

from slabmpi.solution.solution import Solution
from slabmpi.solution.stored import read

__all__ = ["Solution", "read"]
