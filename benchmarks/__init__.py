"""Benchmarks of the graphcube binary. docs/performance.md has their method and results."""
