"""Reading and writing: solution files, probes, checkpoints and reports."""
