"""Gymnasium environments for condition-based maintenance. Importing registers the `cbm/` ids."""

import importlib
from typing import TYPE_CHECKING

from cbm_envs.adapters.initial_states import UnknownOptionWarning
from cbm_envs.adapters.unwrapping import IgnoredWrapperWarning
from cbm_envs.adapters.wrappers import CostRateReward, FlatActions, VectorCostRateReward
from cbm_envs.checker import check_system
from cbm_envs.models.actions import Repair
from cbm_envs.models.components import Component, ComponentModel, SharedCost
from cbm_envs.models.noisy import NoisyModel
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear
from cbm_envs.parameters import parameter
from cbm_envs.processes.markov_chain import MarkovChain
from cbm_envs.processes.process import WearProcess
from cbm_envs.registry import register
from cbm_envs.runtime.memory import TooLargeError
from cbm_envs.simulators.base import Simulator
from cbm_envs.system import ModelMismatchWarning, System
from cbm_envs.systems.load_sharing import fleet, mixed_fleet
from cbm_envs.systems.series_file import CoarseGridWarning
from cbm_envs.systems.tabular import FreeEndWarning
from cbm_envs.systems.tabular_arrays import AmbiguousLayoutWarning

__version__ = "0.3.0"
__all__ = [
    "AmbiguousLayoutWarning",
    "CoarseGridWarning",
    "Component",
    "ComponentModel",
    "CostRateReward",
    "FlatActions",
    "FreeEndWarning",
    "IgnoredWrapperWarning",
    "MarkovChain",
    "ModelMismatchWarning",
    "NoisyModel",
    "Repair",
    "SharedCost",
    "Simulator",
    "Sums",
    "System",
    "TooLargeError",
    "UnknownOptionWarning",
    "VectorCostRateReward",
    "Wear",
    "WearProcess",
    "check_system",
    "fleet",
    "mixed_fleet",
    "parameter",
    "register",
]

if not TYPE_CHECKING:  # which would take every misspelt name for an attribute

    def __getattr__(name: str) -> object:
        """`cbm_envs.jax` is imported when it is first used."""
        if name == "jax":
            return importlib.import_module("cbm_envs.jax")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
