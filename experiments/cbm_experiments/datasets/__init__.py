"""Datasets for offline RL: the behaviour policy, its cost, its episodes and their storage."""
