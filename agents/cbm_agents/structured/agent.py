"""Fitted relative value iteration on states after the action."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cbm_agents.agent import Agent
from cbm_agents.structured.effects import Effects
from cbm_agents.structured.experience import Batch, Experience
from cbm_agents.structured.network import ValueNetwork
from cbm_agents.structured.search import searcher
from cbm_envs.interface import Array, System


class StructuredAgent(Agent):
    """Learns `W(after) = E[cost - rate * duration + min over a of (price + W(after'))]`.

    It knows the effect and price of an action, and may start the simulator from any state. It never
    reads a transition probability or a solution. So it is told more than PPO and DQN are.
    """

    name = "structured"
    model_free = False
    symmetric = True  # `act` never sees in which order identical components come
    network: ValueNetwork

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        super().__init__(system, settings)
        self.effects = Effects(system, settings["ramps"])
        self.network = ValueNetwork(self.effects, settings["width"], settings["head"])

    def act(self, observations: Array) -> Array:
        # Shared weights are not enough for symmetry: ties and rounding go by the columns' order.
        levels = self.effects.simulator.restore(observations)
        order = self.effects.sorted_columns(levels)
        search = searcher(self.effects, self.network, rounds=4)
        choice = search(np.take_along_axis(levels, order, axis=1))
        options = np.empty_like(choice.options)
        np.put_along_axis(options, order, choice.options, axis=1)
        return self.effects.actions(options, choice.settings)

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        settings, network = self.settings, self.network
        rng = np.random.default_rng(seed)
        experience = Experience(self.effects, network, settings, rng)
        n_rounds = math.ceil(steps / experience.steps_per_round)
        optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
        for done in range(n_rounds):
            batch = experience.gather()
            pace = min(1, (done + 1) / 5) * (1 - done / n_rounds) ** settings["decay_power"]
            optimiser.param_groups[0]["lr"] = settings["learning_rate"] * pace
            order = [rng.permutation(len(batch.rows)) for _ in range(settings["epochs"])]
            for at in torch.split(torch.tensor(np.concatenate(order)), settings["batch_size"] // 2):
                optimiser.zero_grad()
                self._loss(Batch(*(part[at] for part in batch))).backward()  # type: ignore[no-untyped-call]
                torch.nn.utils.clip_grad_norm_(network.parameters(), settings["max_grad_norm"])
                optimiser.step()
            report((done + 1) * experience.steps_per_round)

    def _loss(self, batch: Batch) -> torch.Tensor:
        """Decisions rest on differences between actions, in which the shared luck cancels."""
        values = self.network.values(batch.rows.flatten(0, 1))
        values = values.gather(1, batch.settings.view(-1, 1)).view(-1, 2)
        levels = batch.weights * (values - batch.targets).square()
        contrasts = (values[:, 1] - values[:, 0] - batch.differences).square()
        weights = self.settings["contrast"] * batch.weights.amin(dim=1)
        return torch.as_tensor(levels.mean() + (weights * contrasts).mean())
