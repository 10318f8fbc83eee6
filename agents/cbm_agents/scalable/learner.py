"""PPO for the long-run cost rate: one actor and its critic, round by round."""

import numpy as np
import torch
from torch import Tensor

from cbm_agents.scalable.experience import Batch, Experience
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_agents.scalable.optimiser import Soap
from cbm_envs.interface import Array


class Learner:
    """`cost_rates` has an entry per round. `activity` is how often each component is worked on."""

    def __init__(self, experience: Experience) -> None:
        layout, settings = experience.layout, experience.settings
        self._experience, self._settings, self._rng = experience, settings, experience.rng
        self.actor, self._critic = Actor(layout, settings), Critic(layout, settings)
        self._actor_steps, self._critic_steps = Soap(self.actor), Soap(self._critic)
        self._caution = 0.05
        self.cost_rates: list[float] = []
        self.activity = np.zeros(layout.n)

    def improve(self, length: int, gamma: float, left: float) -> None:
        """Take `length` steps with every copy, and learn from each once, at the pace `left`."""
        settings, n = self._settings, len(self.activity)
        batch = self._experience.gather(self.actor, self._critic, length, gamma)
        self.cost_rates.append(batch.cost_rate)
        self.activity += 0.2 * ((batch.made.actions[:, :n] > 0).mean(axis=0) - self.activity)
        rate = settings["learning_rate"] * min(1, len(self.cost_rates) / 5) * left
        order = self._rng.permutation(len(batch.excess))
        for at in np.array_split(order, max(1, len(order) // settings["batch_size"])):
            loss, moved = self._loss(batch, at, left)
            loss.backward()  # type: ignore[no-untyped-call]
            self._actor_steps.step(rate * self._caution)
            self._critic_steps.step(rate)
        # An actor that outruns its critic swings between doing everything and nothing.
        room = (settings["target_kl"] / (moved + 1e-9)) ** 0.5
        self._caution = min(1.0, self._caution * min(max(room, 0.3), 1.15))

    def _loss(self, batch: Batch, at: Array, left: float) -> tuple[Tensor, float]:
        """The loss on the steps `at`, and how far the actor has moved since it took them.

        The agent is scored on its likeliest action, so exploring fades with the share `left`.
        """
        settings, seen = self._settings, batch.seen.take(at)
        made, excess = Decision(*(part[at] for part in batch.made)), batch.excess[at]
        logs, entropy = self.actor.judge(seen, made, settings["barrier"] * left)
        change = logs - torch.from_numpy(made.logs)
        ratio = change.clamp(max=2).exp()
        clipped = ratio.clamp(1 - settings["clip_range"], 1 + settings["clip_range"])
        losses = torch.maximum(ratio * excess, clipped * excess)
        losses = losses + (self._critic(seen) - batch.targets[at]).square()
        loss = losses.mean() - settings["ent_coef"] * left * entropy
        return loss, float(change.detach().square().mean() / 2)
