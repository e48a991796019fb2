"""The experiments of paper.py. Each takes `toy` and yields the lines of a table."""
