"""The ranks: ownership of slabs, messages, the Krylov engines, clocks and progress."""
