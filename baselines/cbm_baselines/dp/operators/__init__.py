"""Bellman operators on numbered states, one for each structure of model."""
