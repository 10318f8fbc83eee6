"""Fitting a model of interacting tubes to condition readings."""
