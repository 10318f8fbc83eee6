"""Rollouts of the actor, with generalised advantage estimation (Schulman et al., 2016).

Everything is in costs, so a positive advantage is bad. With the step's cost c and duration t, the
TD error is c - g t + gamma V(s') - V(s). The average cost g is set so that the TD errors of a
rollout sum to zero, which makes steps of unequal length comparable. Under a discounted objective,
gamma and t follow from the duration as `Problem.discounting` says.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.problem import EPISODE_SPAN
from cbm_agents.scalable.balance import InstanceBalance
from cbm_agents.scalable.copies import Copies
from cbm_agents.scalable.layout import Encoded, Layout
from cbm_agents.scalable.network import Actor, Critic, Decision
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

SCALE_STEP = 0.1  # the step size of the running standard deviations, per rollout


class Batch(NamedTuple):
    """A rollout's steps, `[step * copy, ...]`."""

    encoded: Encoded
    decision: Decision
    advantages: Tensor  # divided by their running standard deviation
    returns: Tensor  # lambda-returns, the critic's targets
    weights: Tensor  # of the critic's errors
    cost_rate: float


class Experience:
    """The copies run on from one rollout to the next, but for a few that are reset."""

    def __init__(
        self, copies: Copies, layout: Layout, settings: dict[str, Any], rng: np.random.Generator
    ) -> None:
        self.copies, self.layout, self.settings, self.rng = copies, layout, settings, rng
        problem, self._restart = copies.problem, settings["restart"]
        self._balance = InstanceBalance(copies.n) if problem.instances else None
        if problem.discount is not None and not (problem.instances or problem.horizon):
            self._restart = max(self._restart, (1 - max(problem.discount, 0.9)) / EPISODE_SPAN)
        self._cost_scale = self._advantage_scale = 0.0

    @torch.no_grad()
    def collect(self, actor: Actor, critic: Critic, length: int, gamma: float) -> Batch:
        """Take `length` steps with every copy."""
        settings, resets = self.settings, self.rng.random(self.copies.n) < self._restart * length
        encoded, decision, costs, durations = self._roll_out(actor, resets, length)
        factors, times = self.copies.problem.discounting(gamma, durations)

        before, cost_rate = self._cost_scale, float(costs.sum() / times.sum())
        self._cost_scale = _running_std(before, costs - cost_rate * times)
        critic.rescale(before / self._cost_scale if before else 1.0)
        values = np.empty(len(encoded.rows), np.float32)
        n_parts = 1 + costs.size // settings["batch_size"]
        for part in np.array_split(self.in_order(length + 1), n_parts):
            values[part] = critic(encoded.take(part)).numpy()
        values = (values - values.mean()).reshape(length + 1, -1)
        errors = costs / self._cost_scale + factors * values[1:] - values[:-1]
        errors -= times * errors.sum() / times.sum()
        weights = np.ones(self.copies.n)
        if self._balance:
            weights = self._balance.update(resets, errors, costs, times)
        advantages = weights * _discounted_sums(errors, factors * settings["gae_lambda"])
        returns = values[:-1] + _discounted_sums(errors, factors * settings["value_lambda"])
        self._advantage_scale = _running_std(self._advantage_scale, advantages)
        targets = advantages / self._advantage_scale, returns, np.tile(weights, length)
        advantage, target, weight = (torch.from_numpy(x.ravel()).float() for x in targets)
        return Batch(encoded, decision, advantage, target, weight, cost_rate)

    def in_order(self, length: int, shuffled: bool = False) -> Array:
        """The samples of a rollout. An instance's stay together, so its context is encoded once."""
        arrange, n = self.rng.permutation if shuffled else np.arange, self.copies.n
        if not self._balance:
            return np.asarray(arrange(length * n))
        return np.asarray(arrange(n)[:, None] + n * np.arange(length)).ravel()

    def _roll_out(
        self, actor: Actor, resets: Array, length: int
    ) -> tuple[Encoded, Decision, Array, Array]:
        """All observations, with those after the last step; decisions; costs and durations."""
        encode, path = self.layout.encode, [self.copies.restart(resets)]
        embed, decisions, outcomes = actor.coder.for_rollout(encode(path[0])), [], []
        for _ in range(length):
            decisions.append(actor.decide(encode(path[-1]), self._sample, embed))
            observations, *outcome = self.copies.step(self.layout.for_env(decisions[-1].actions))
            path.append(observations)
            outcomes.append(outcome)
        costs, durations = np.swapaxes(outcomes, 0, 1)
        decision = Decision(*map(np.concatenate, zip(*decisions, strict=True)))
        costs = costs / self.layout.cost_units(path[0])
        return encode(np.concatenate(path)), decision, costs, durations

    def _sample(self, logits: Tensor) -> tuple[Array, Array]:
        return _draw(logits.softmax(0).numpy(), self.rng.random(logits.shape[1:], np.float32))


def _running_std(scale: float, deviations: Array) -> float:
    """A running standard deviation, which is never 0."""
    now = float(deviations.std()) or scale or 1.0
    return scale + SCALE_STEP * (now - scale) if scale else now


def _discounted_sums(errors: Array, decay: Array | float) -> Array:
    """Each step's error plus the later ones, discounted by `decay` per step."""
    sums, decays = errors.copy(), np.broadcast_to(decay, errors.shape)
    for step in reversed(range(len(sums) - 1)):
        sums[step] += decays[step] * sums[step + 1]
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
