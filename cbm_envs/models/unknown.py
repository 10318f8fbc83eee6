"""What stands in for the model of a system that is only a simulator."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.base import M, Model, StepDistribution


@dataclass(frozen=True)
class UnknownModel(Model):
    """It answers what simulation and model-free agents ask, and refuses the rest by name."""

    system_name: str

    is_known = False
    components = ()
    durations = np.ones(1)  # only to plan simulations, which then count the time that steps report
    n_states = 0
    step_length = None
    structure = "simulator"
    longest_life = 1.0
    settling_steps = 10_000  # nothing tells how slowly it wears, so runs are few and long

    def require(self, caller: str) -> NoReturn:
        raise ValueError(
            f"{caller} needs a model, and {self.system_name} has only a simulator. Give it a "
            "method model(), or score policies with evaluate(), which needs none"
        )

    def expect(self, kind: type[M]) -> M:
        self.require(f"a method for a {kind.__name__}")

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        self.require("the distribution of a step")

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        self.require("render, unless the system has a method condition(),")
