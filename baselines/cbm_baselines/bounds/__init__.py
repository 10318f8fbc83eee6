"""Costs that no policy can beat, where the optimum is out of reach."""
