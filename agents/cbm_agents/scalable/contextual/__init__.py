"""How `scalable` reads a context. No weight is tied to a position, so any size will do."""
