"""Fitting a gamma or inverse Gaussian process: from paths, by likelihood, to a checked result."""
