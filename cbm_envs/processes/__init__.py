"""Continuous wear that only grows: its laws, and a process as `cbm fit` stores it."""
