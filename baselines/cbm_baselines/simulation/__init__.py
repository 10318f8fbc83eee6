"""Monte Carlo estimates of what a given policy costs."""
