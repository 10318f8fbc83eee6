"""Speed and accuracy measurements: `python -m cbm_experiments.benchmark`."""
