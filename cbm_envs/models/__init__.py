"""The structures in which a system can state its costs and transition probabilities."""

from cbm_envs.models.base import Model
from cbm_envs.models.components import ComponentModel
from cbm_envs.models.noisy import NoisyModel
from cbm_envs.models.renewal import RenewalModel
from cbm_envs.models.table import TableModel

__all__ = ["ComponentModel", "Model", "NoisyModel", "RenewalModel", "TableModel"]
