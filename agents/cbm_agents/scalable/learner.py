"""PPO (Schulman et al., 2017) in costs: an actor, its critic, and their updates."""

import numpy as np
import torch
from torch import Tensor

from cbm_agents.scalable.experience import Batch, Experience
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_agents.scalable.optimiser import Soap
from cbm_envs.interface import Array


class Learner:
    """One run of PPO.

    Attributes:
        cost_rates: The average cost of each rollout.
        activity: The recent share of the steps in which each component was worked on.
    """

    def __init__(self, experience: Experience) -> None:
        layout, settings = experience.layout, experience.settings
        self._experience, self._settings = experience, settings
        self.actor, self._critic = Actor(layout, settings), Critic(layout, settings)
        for network in (self.actor, self._critic):
            network.coder.standardise(layout.encode(experience.copies.first_observations))
        self._actor_optimiser, self._critic_optimiser = Soap(self.actor), Soap(self._critic)
        self._actor_lr_factor = 0.05
        self.cost_rates: list[float] = []
        self.activity = np.zeros(layout.n)

    def improve(self, length: int, gamma: float, anneal: float) -> None:
        """One iteration: take `length` steps with every copy, then one epoch of updates.

        `anneal` scales the learning rate and the exploration bonus.
        """
        settings, n = self._settings, len(self.activity)
        batch = self._experience.collect(self.actor, self._critic, length, gamma)
        self.cost_rates.append(batch.cost_rate)
        self.activity += 0.2 * ((batch.decision.actions[:, :n] > 0).mean(axis=0) - self.activity)
        learning_rate = settings["learning_rate"] * min(1, len(self.cost_rates) / 5) * anneal
        order = self._experience.in_order(length, shuffled=True)
        for minibatch in np.array_split(order, max(1, len(order) // settings["batch_size"])):
            loss, approx_kl = self._loss(batch, minibatch, anneal)
            loss.backward()  # type: ignore[no-untyped-call]
            self._actor_optimiser.step(learning_rate * self._actor_lr_factor)
            self._critic_optimiser.step(learning_rate)
        # An actor that outruns its critic swings between doing everything and nothing.
        change = (settings["target_kl"] / (approx_kl + 1e-9)) ** 0.5
        self._actor_lr_factor = min(1.0, self._actor_lr_factor * min(max(change, 0.3), 1.15))

    def _loss(self, batch: Batch, minibatch: Array, anneal: float) -> tuple[Tensor, float]:
        """The clipped loss, and an estimate of the KL divergence from the rollout's policy.

        The agent is scored on its most probable action, so the exploration bonus anneals to zero.
        """
        settings, encoded = self._settings, batch.encoded.take(minibatch)
        decision = Decision(*(part[minibatch] for part in batch.decision))
        advantages, barrier = batch.advantages[minibatch], settings["barrier"] * anneal
        log_probs, entropy = self.actor.evaluate_actions(encoded, decision, barrier)
        log_ratio = log_probs - torch.from_numpy(decision.log_probs)
        ratio = log_ratio.clamp(max=2).exp()
        clipped = ratio.clamp(1 - settings["clip_range"], 1 + settings["clip_range"])
        policy_loss = torch.maximum(ratio * advantages, clipped * advantages)
        errors = self._critic(encoded) - batch.returns[minibatch]
        value_loss = (batch.weights[minibatch] * errors).square()
        loss = (policy_loss + value_loss).mean() - settings["ent_coef"] * anneal * entropy
        return loss, float(log_ratio.detach().square().mean() / 2)
