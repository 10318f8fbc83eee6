"""Threshold and control-limit policies, and their tuning."""
