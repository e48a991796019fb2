"""Random problems with solutions in closed form, on which the error estimate is tried."""
