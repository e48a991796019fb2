"""Benchmarks: `cases` say what to compare, and `workers` are the programs that are timed."""
