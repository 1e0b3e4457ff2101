"""Benchmarks: `launch/python -m bench`. See docs/benchmarks.md."""
