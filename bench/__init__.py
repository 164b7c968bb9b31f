"""Benchmarks against other solvers. Run `python -m bench --help` from the checkout."""
