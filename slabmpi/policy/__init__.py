"""How a problem is to be solved, and what is done when that fails. Nothing here knows MPI."""
