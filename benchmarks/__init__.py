"""Comparisons with other samplers, and the studies of the paper. See docs/benchmarks.md."""
