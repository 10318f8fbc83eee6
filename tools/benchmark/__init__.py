"""Speed and accuracy measurements: `python -m tools.benchmark`."""
