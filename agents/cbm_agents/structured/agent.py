"""Fitted relative value iteration on states after the action."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cbm_agents.agent import Agent
from cbm_agents.structured.effects import Effects
from cbm_agents.structured.experience import Experience
from cbm_agents.structured.network import ValueNetwork
from cbm_agents.structured.search import searcher
from cbm_envs._types import Array
from cbm_envs.system import System


class StructuredAgent(Agent):
    """Learns `W(after) = E[cost - rate * duration + min over a of (price + W(after'))]`.

    It knows the effect and price of an action, and may start the simulator from any state. It never
    reads a transition probability or a solution. So it is told more than PPO and DQN are.
    """

    name = "structured"
    symmetric = True  # identical components share their weights
    network: ValueNetwork

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        super().__init__(system, settings)
        self.effects = Effects(system, settings["ramps"])
        self.network = ValueNetwork(self.effects, settings["width"], settings["head"])

    def act(self, observations: Array) -> Array:
        levels = self.effects.simulator.restore(observations)
        choice = searcher(self.effects, self.network, rounds=4)(levels)
        return self.effects.actions(choice.options, choice.settings)

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        settings, network = self.settings, self.network
        rng = np.random.default_rng(seed)
        experience = Experience(self.effects, network, settings, rng)
        n_rounds = math.ceil(steps / experience.steps_per_round)
        optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
        for done in range(n_rounds):
            rows, chosen, targets, weights = experience.gather()
            pace = min(1, (done + 1) / 5) * (1 - done / n_rounds) ** settings["decay_power"]
            optimiser.param_groups[0]["lr"] = settings["learning_rate"] * pace
            order = np.concatenate([rng.permutation(len(rows)) for _ in range(settings["epochs"])])
            for batch in torch.from_numpy(order).split(settings["batch_size"]):
                values = network(network.total(network.codes(), rows[batch]))
                errors = values.gather(1, chosen[batch, None])[:, 0] - targets[batch]
                optimiser.zero_grad()
                (weights[batch] * errors.square()).mean().backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), settings["max_grad_norm"])
                optimiser.step()
            report((done + 1) * experience.steps_per_round)
