"""Lower bounds by Lagrangian decomposition into blocks of components."""
