"""Lower bounds where wear is continuous, from finite models that cost no more."""
