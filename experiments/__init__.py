"""Benchmarks and the paper's experiments. Run one as `python -m experiments.FOLDER.NAME`."""
