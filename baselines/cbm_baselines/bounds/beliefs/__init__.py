"""Brackets on the optimum of a `NoisyModel` whose levels are hidden."""
