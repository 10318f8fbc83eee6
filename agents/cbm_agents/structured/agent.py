"""Fitted relative value iteration on post-decision states.

An action a in state s has an immediate cost C(s, a), and leads at once to the post-decision state
y = f(s, a). The step then incurs a further cost c, lasts a time t, and ends in a random state s'.
The agent fits a network W to samples of the optimality equation for the average cost g,

    W(y) = E[c - g t + min over a of (C(s', a) + W(f(s', a)))],

and takes the action that minimises C + W. Under a discount, the minimum is discounted, and so is
the time t. Neither the fit nor the search for the action has a guarantee.
Source: Powell, Approximate Dynamic Programming (2011), on post-decision states.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cbm_agents.agent import Agent, UnsuitableError
from cbm_agents.problem import Problem
from cbm_agents.structured.effects import Effects
from cbm_agents.structured.experience import Batch, Experience
from cbm_agents.structured.network import ValueNetwork
from cbm_agents.structured.search import searcher
from cbm_envs.interface import Array, System


class StructuredAgent(Agent):
    """It is privileged: it knows C and f, and may start a step from any state.

    It never reads a transition probability or a solution.
    """

    name = "structured"
    model_free = False
    symmetric = True  # `act` never sees in which order identical components come
    network: ValueNetwork

    def __init__(self, system: System | Problem, settings: dict[str, Any]) -> None:
        super().__init__(system, settings)
        if self._problem.instances or self._problem.context:
            raise UnsuitableError(
                "structured is not applicable: it is given the costs of one system, and so takes "
                "neither instances nor a context. Use scalable"
            )
        if self._problem.horizon:
            raise UnsuitableError(
                "structured is not applicable: its values do not depend on the time, so it takes "
                "no horizon. Use scalable"
            )
        self.effects = Effects(self.system, settings["ramps"])
        self.network = ValueNetwork(self.effects, settings["width"], settings["head"])

    def act(self, observations: Array) -> Array:
        # Shared weights are not enough for symmetry: ties and rounding go by the columns' order.
        levels = self.effects.simulator.restore(observations)
        order = self.effects.sorted_columns(levels)
        search = searcher(self.effects, self.network, rounds=4)
        best = search(np.take_along_axis(levels, order, axis=1))
        options = np.empty_like(best.options)
        np.put_along_axis(options, order, best.options, axis=1)
        return self.effects.actions(options, best.choices)

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        settings, network = self.settings, self.network
        rng = np.random.default_rng(seed)
        experience = Experience(self.effects, network, settings, rng, self._problem)
        n_iterations = math.ceil(steps / experience.steps_per_iteration)
        optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
        for done in range(n_iterations):
            batch = experience.collect()
            schedule = min(1, (done + 1) / 5) * (1 - done / n_iterations) ** settings["decay_power"]
            optimiser.param_groups[0]["lr"] = settings["learning_rate"] * schedule
            order = [rng.permutation(len(batch.rows)) for _ in range(settings["epochs"])]
            for at in torch.split(torch.tensor(np.concatenate(order)), settings["batch_size"] // 2):
                optimiser.zero_grad()
                self._loss(Batch(*(part[at] for part in batch))).backward()  # type: ignore[no-untyped-call]
                torch.nn.utils.clip_grad_norm_(network.parameters(), settings["max_grad_norm"])
                optimiser.step()
            report((done + 1) * experience.steps_per_iteration)

    def _loss(self, batch: Batch) -> torch.Tensor:
        """Squared errors of the values, and of the differences between two actions' values.

        Decisions depend on those differences, in which the common sampling noise cancels.
        """
        values = self.network.values(batch.rows.flatten(0, 1))
        values = values.gather(1, batch.choices.view(-1, 1)).view(-1, 2)
        value_loss = batch.weights * (values - batch.targets).square()
        difference_loss = (values[:, 1] - values[:, 0] - batch.differences).square()
        weights = self.settings["contrast"] * batch.weights.amin(dim=1)
        return torch.as_tensor(value_loss.mean() + (weights * difference_loss).mean())
