"""The vector entry point that every spec names. Saved specs hold this address, so it stays."""

from cbm_envs.adapters.vector import MaintenanceVectorEnv

__all__ = ["MaintenanceVectorEnv"]
