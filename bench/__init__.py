"""Benchmarks and Monte Carlo studies. Run them from the root: python -m bench --help."""
