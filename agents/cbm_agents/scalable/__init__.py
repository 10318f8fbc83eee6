"""The agent `scalable`: PPO with a Deep Sets network, whose weights all components share."""
