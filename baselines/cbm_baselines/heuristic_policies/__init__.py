"""Families of simple policies, and their tuning."""
