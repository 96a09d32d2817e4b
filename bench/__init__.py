"""Benchmarks. Run them from the clone with `python -m bench`."""
