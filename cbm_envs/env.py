"""The entry point that every spec names. Saved specs hold this address, so it stays."""

from cbm_envs.adapters.single import MaintenanceEnv

__all__ = ["MaintenanceEnv"]
