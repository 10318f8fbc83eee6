"""Continuous wear: its increment distributions, a fitted process, and the structure of a system."""
