"""Copies of the system that follow the actor, and how much better or worse each step went."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.scalable.layout import Layout, Seen
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_envs.adapters.vector import ContinuingVectorEnv
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

FOLLOW = 0.1  # how quickly the units follow the costs, per round


class Batch(NamedTuple):
    """A round's steps, `[step * copy, ...]`."""

    seen: Seen
    made: Decision
    excess: Tensor  # how much more it cost than expected, in units of the usual spread
    targets: Tensor  # for the critic
    cost_rate: float


class Experience:
    """Copies run on across rounds, and a few start again."""

    def __init__(
        self,
        envs: ContinuingVectorEnv,
        layout: Layout,
        settings: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self.envs, self.layout, self.settings, self.rng = envs, layout, settings, rng
        envs.reset(seed=int(rng.integers(2**32)))
        self._unit = self._spread = 0.0

    @torch.no_grad()
    def gather(self, actor: Actor, critic: Critic, length: int, gamma: float) -> Batch:
        """Take `length` steps with every copy."""
        settings, see = self.settings, self.layout.see
        again = self.rng.random(self.envs.num_envs) < settings["restart"] * length
        path, decisions, outcomes = [self.envs.reset(options={"reset_mask": again})[0]], [], []
        for _ in range(length):
            decisions.append(actor.decide(see(path[-1]), self._sample))
            observations, *_, info = self.envs.step(decisions[-1].actions)
            path.append(observations)
            outcomes.append((info["cost"], info["duration"]))
        costs, durations = np.swapaxes(outcomes, 0, 1)
        seen = see(np.concatenate(path))

        before, cost_rate = self._unit, float(costs.sum() / durations.sum())
        self._unit = _follow(before, costs - cost_rate * durations)
        critic.rescale(before / self._unit if before else 1.0)
        parts = np.array_split(np.arange(len(seen.rows)), 1 + costs.size // settings["batch_size"])
        values = np.hstack([critic(seen.take(part)) for part in parts]).reshape(len(path), -1)
        values -= values.mean()
        errors = costs / self._unit + gamma * values[1:] - values[:-1]
        # Time is credited at the rate that makes the errors balance, so unequal steps compare.
        errors -= durations * errors.sum() / durations.sum()
        excess = _traced(errors, gamma * settings["gae_lambda"])
        targets = values[:-1] + _traced(errors, gamma * settings["value_lambda"])
        self._spread = _follow(self._spread, excess)
        return Batch(
            seen,
            Decision(*map(np.concatenate, zip(*decisions, strict=True))),
            torch.from_numpy(excess.ravel() / self._spread).float(),
            torch.from_numpy(targets.ravel()).float(),
            cost_rate,
        )

    def _sample(self, logits: Tensor) -> tuple[Array, Array]:
        return _draw(logits.softmax(0).numpy(), self.rng.random(logits.shape[1:], np.float32))


def _follow(unit: float, deviations: Array) -> float:
    """A running standard deviation, which is never 0."""
    now = float(deviations.std()) or unit or 1.0
    return unit + FOLLOW * (now - unit) if unit else now


def _traced(errors: Array, decay: float) -> Array:
    """Each step's error plus the later ones, fading by `decay` a step."""
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decay * sums[step + 1]
    return sums


@compiled
def _draw(probabilities: Array, noise: Array) -> tuple[Array, Array]:
    taken, logs = np.zeros(noise.shape, np.int64), np.zeros(len(noise), np.float32)
    for sample in range(len(noise)):
        product = 1.0
        for entry in range(noise.shape[1]):
            option, left = 0, noise[sample, entry]
            for k in range(len(probabilities) - 1):
                left -= probabilities[k, sample, entry]
                option += left >= 0
            taken[sample, entry] = option
            product *= max(probabilities[option, sample, entry], 1e-30)
            if product < 1e-200 or entry == noise.shape[1] - 1:  # logarithms are slow
                logs[sample] += np.log(product)
                product = 1.0
    return taken, logs
