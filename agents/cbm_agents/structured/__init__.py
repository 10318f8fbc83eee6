"""The agent `structured`: it learns post-decision values, and searches over actions."""
