"""Stepping a batch of copies of a model, and the choice of a simulator for one."""

from cbm_envs.models import ComponentModel, NoisyModel, TableModel
from cbm_envs.models.base import simulator_of
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.simulators.table import TableSimulator

__all__ = ["simulator_of"]

simulator_of.register(ComponentModel, ComponentSimulator)
simulator_of.register(NoisyModel, NoisySimulator)
simulator_of.register(TableModel, TableSimulator)
