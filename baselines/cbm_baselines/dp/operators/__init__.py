"""Listed state spaces with a Bellman backup, one per structure of model."""
