"""Rollouts of the actor, with generalised advantage estimation (Schulman et al., 2016).

Everything is in costs, so a positive advantage is bad. With the step's cost c and duration t, the
TD error is c - g t + gamma V(s') - V(s). The average cost g is set so that the TD errors of a
rollout sum to zero, which makes steps of unequal length comparable.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.scalable.layout import Encoded, Layout
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_envs.adapters.vector import ContinuingVectorEnv
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

SCALE_STEP = 0.1  # the step size of the running standard deviations, per rollout


class Batch(NamedTuple):
    """A rollout's steps, `[step * copy, ...]`."""

    encoded: Encoded
    decision: Decision
    advantages: Tensor  # divided by their running standard deviation
    returns: Tensor  # lambda-returns, the critic's targets
    cost_rate: float


class Experience:
    """The copies run on from one rollout to the next, but for a few that are reset."""

    def __init__(
        self,
        envs: ContinuingVectorEnv,
        layout: Layout,
        settings: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self.envs, self.layout, self.settings, self.rng = envs, layout, settings, rng
        envs.reset(seed=int(rng.integers(2**32)))
        self._cost_scale = self._advantage_scale = 0.0

    @torch.no_grad()
    def collect(self, actor: Actor, critic: Critic, length: int, gamma: float) -> Batch:
        """Take `length` steps with every copy."""
        settings, encode = self.settings, self.layout.encode
        resets = self.rng.random(self.envs.num_envs) < settings["restart"] * length
        path, decisions, outcomes = [self.envs.reset(options={"reset_mask": resets})[0]], [], []
        for _ in range(length):
            decisions.append(actor.decide(encode(path[-1]), self._sample))
            observations, *_, info = self.envs.step(self.layout.for_env(decisions[-1].actions))
            path.append(observations)
            outcomes.append((info["cost"], info["duration"]))
        costs, durations = np.swapaxes(outcomes, 0, 1)
        encoded = encode(np.concatenate(path))

        before, cost_rate = self._cost_scale, float(costs.sum() / durations.sum())
        self._cost_scale = _running_std(before, costs - cost_rate * durations)
        critic.rescale(before / self._cost_scale if before else 1.0)
        n_parts = 1 + costs.size // settings["batch_size"]
        parts = np.array_split(np.arange(len(encoded.rows)), n_parts)
        values = np.hstack([critic(encoded.take(part)) for part in parts]).reshape(len(path), -1)
        values -= values.mean()
        errors = costs / self._cost_scale + gamma * values[1:] - values[:-1]
        errors -= durations * errors.sum() / durations.sum()
        advantages = _discounted_sums(errors, gamma * settings["gae_lambda"])
        returns = values[:-1] + _discounted_sums(errors, gamma * settings["value_lambda"])
        self._advantage_scale = _running_std(self._advantage_scale, advantages)
        return Batch(
            encoded,
            Decision(*map(np.concatenate, zip(*decisions, strict=True))),
            torch.from_numpy(advantages.ravel() / self._advantage_scale).float(),
            torch.from_numpy(returns.ravel()).float(),
            cost_rate,
        )

    def _sample(self, logits: Tensor) -> tuple[Array, Array]:
        return _draw(logits.softmax(0).numpy(), self.rng.random(logits.shape[1:], np.float32))


def _running_std(scale: float, deviations: Array) -> float:
    """A running standard deviation, which is never 0."""
    now = float(deviations.std()) or scale or 1.0
    return scale + SCALE_STEP * (now - scale) if scale else now


def _discounted_sums(errors: Array, decay: float) -> Array:
    """Each step's error plus the later ones, discounted by `decay` per step."""
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decay * sums[step + 1]
    return sums


@compiled
def _draw(probabilities: Array, noise: Array) -> tuple[Array, Array]:
    """Sample an option for each entry by inversion, and sum each sample's log-probabilities."""
    taken, log_probs = np.zeros(noise.shape, np.int64), np.zeros(len(noise), np.float32)
    for sample in range(len(noise)):
        product = 1.0
        for entry in range(noise.shape[1]):
            option, left = 0, noise[sample, entry]
            for k in range(len(probabilities) - 1):
                left -= probabilities[k, sample, entry]
                option += left >= 0
            while option and probabilities[option, sample, entry] == 0:  # reached by rounding
                option -= 1
            taken[sample, entry] = option
            product *= max(probabilities[option, sample, entry], 1e-30)
            if product < 1e-200 or entry == noise.shape[1] - 1:  # logarithms are slow
                log_probs[sample] += np.log(product)
                product = 1.0
    return taken, log_probs
