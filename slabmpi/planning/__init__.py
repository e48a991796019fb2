"""Choosing what the user left on "auto", and what a run will cost. Nothing here allocates."""

from slabmpi.planning.plan import Plan, plan

__all__ = ["Plan", "plan"]
