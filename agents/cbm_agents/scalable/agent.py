"""PPO for the long-run cost rate, with an actor and a critic that are shared across components."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from cbm_agents.agent import Agent
from cbm_agents.scalable.experience import Batch, Experience
from cbm_agents.scalable.layout import Layout
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_agents.scalable.optimiser import Soap
from cbm_envs.faces.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array, System
from cbm_envs.parameters import check_number

COUNTS = "n_envs", "n_steps", "batch_size", "width", "ramps"
SHARES = "initial_gamma", "gamma", "gae_lambda", "value_lambda", "clip_range", "restart"
LIMITS: dict[str, dict[str, Any]] = {
    **{name: {"at_least": 1, "whole": True} for name in COUNTS},
    **{name: {"at_most": 1} for name in SHARES},
    **{name: {"above": 0} for name in ("learning_rate", "target_kl", "gamma_fraction")},
    **{name: {} for name in ("ent_coef", "barrier", "individuality")},
    "initial_logit": {"at_least": None},
}


class ScalableAgent(Agent):
    """Model-free: it sees observations, costs and durations, and is told its `Layout`.

    It has its own loop, since Stable-Baselines3 has no gated actions and takes longer over a step
    than this whole agent does. It never takes more steps than it is given.
    """

    name = "scalable"
    network: Actor

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        super().__init__(system, settings)
        for name, limits in LIMITS.items():
            settings[name] = check_number(name, settings[name], **limits)
        self.layout = Layout(system, settings["ramps"])
        self.network = Actor(self.layout, settings)

    def act(self, observations: Array) -> Array:
        return self.network.decide(self.layout.see(observations), _likeliest).actions

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        settings, actor, rng = self.settings, self.network, np.random.default_rng(seed)
        critic = Critic(self.layout, settings)
        length = min(settings["n_steps"], steps)
        n_envs = min(settings["n_envs"], steps // length)
        envs = MaintenanceVectorEnv(self.system, n_envs, autoreset_mode=AutoresetMode.DISABLED)
        experience = Experience(envs, self.layout, settings, rng)
        actor_steps, critic_steps = Soap(actor), Soap(critic)
        size, caution = n_envs * length, 0.05
        n_rounds = steps // size
        for done in range(n_rounds):
            left = 1 - done / n_rounds
            batch = experience.gather(actor, critic, length, self._discount(1 - left))
            rate = settings["learning_rate"] * min(1, (done + 1) / 5) * left
            for at in np.array_split(rng.permutation(size), max(1, size // settings["batch_size"])):
                loss, moved = self._loss(critic, batch, at, left)
                loss.backward()  # type: ignore[no-untyped-call]
                actor_steps.step(rate * caution)
                critic_steps.step(rate)
            # An actor that outruns its critic swings between doing everything and nothing.
            room = (settings["target_kl"] / (moved + 1e-9)) ** 0.5
            caution = min(1.0, caution * min(max(room, 0.3), 1.15))
            report((done + 1) * size)

    def _discount(self, done: float) -> float:
        """Short sight at first gives up components that barely pay, and long sight revives them.

        The other way round is a trap. One random replacement shows a whole life of a component,
        but no single step shows life without it.
        """
        first, last = (1 - self.settings[name] for name in ("initial_gamma", "gamma"))
        share = min(1.0, done / self.settings["gamma_fraction"])
        return float(1 - first ** (1 - share) * last**share)

    def _loss(self, critic: Critic, batch: Batch, at: Array, left: float) -> tuple[Tensor, float]:
        """The loss on the steps `at`, and how far the actor has moved since it took them.

        The agent is scored on its likeliest action, so exploring fades with the share `left`.
        """
        settings, seen = self.settings, batch.seen.take(at)
        made, excess = Decision(*(part[at] for part in batch.made)), batch.excess[at]
        logs, entropy = self.network.judge(seen, made, settings["barrier"] * left)
        change = logs - torch.from_numpy(made.logs)
        ratio = change.clamp(max=2).exp()
        clipped = ratio.clamp(1 - settings["clip_range"], 1 + settings["clip_range"])
        losses = torch.maximum(ratio * excess, clipped * excess)
        losses = losses + (critic(seen) - batch.targets[at]).square()
        loss = losses.mean() - settings["ent_coef"] * left * entropy
        return loss, float(change.detach().square().mean() / 2)


def _likeliest(logits: Tensor) -> tuple[Array, Array]:
    return logits.numpy().argmax(axis=0), np.zeros(logits.shape[1])
