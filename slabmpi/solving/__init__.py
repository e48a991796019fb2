"""The clients of a factorization: its repair, the shift, the null space and time stepping."""
