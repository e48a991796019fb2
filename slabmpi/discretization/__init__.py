"""Finite differences and HPS behind one protocol."""
