"""The equilibrium system on the interfaces, and its solvers."""
