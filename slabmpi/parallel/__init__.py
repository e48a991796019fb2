"""Ownership of slabs, messages between ranks, and the Krylov engines."""
