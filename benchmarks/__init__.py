"""Measurements behind docs/performance.md and docs/accuracy.md. Run `python -m benchmarks`."""
