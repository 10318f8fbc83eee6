"""Copies of the system that mostly follow the agent, and the targets sampled along their way."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbm_agents.structured.sampling import SpreadNoise
from cbm_agents.structured.search import Choice, Search
from cbm_envs._types import Array


class Experience:
    """Each step tries two actions per copy, its own and a near miss, with `draws` outcomes each."""

    def __init__(self, search: Search, settings: dict[str, Any], rng: np.random.Generator) -> None:
        self.search, self.effects, self.settings, self.rng = search, search.effects, settings, rng
        self.n, self.k = settings["n_envs"], settings["draws"]
        self.steps_per_round = 2 * self.n * self.k * settings["length"]
        self.noise = SpreadNoise(rng, self.k, settings["tail"])
        self.levels = self.effects.simulator.start(self.n)
        self._hash = rng.integers(2**62, size=len(self.effects.first))
        # Some copies put off what the agent would do, and so show what lies beyond its thresholds.
        # Some go on from the near miss, a few of them often.
        self._sloth = np.linspace(-1, 1, self.n).clip(0) * settings["sloth"]
        self._wander = rng.permutation(np.geomspace(0.01, 1, self.n)) * settings["wander"]

    def gather(self) -> tuple[Tensor, Tensor, Tensor]:
        """Rows after an action, its setting, and a target for their value."""
        network, n = self.search.network, self.n
        codes = network.codes()
        choice = self.search.best(self.levels, codes, rounds=1)
        records, links = [], []
        for _ in range(self.settings["length"]):
            record, link, choice = self._step(choice, codes)
            records.append(record)
            links.append(link)
        rows, settings, values, errors, times = (torch.stack(x) for x in zip(*records, strict=True))
        # The rate is whatever makes the errors balance, so the values cannot drift as a whole.
        errors -= times * errors.sum() / times.sum()
        # An error also corrects the steps that led to it. Each is a mean over draws, so this
        # carries news across a long life without the noise of a simulated return.
        for t in reversed(range(len(errors) - 1)):
            going = links[t] >= 0
            errors[t, links[t][going]] += self.settings["trace"] * errors[t + 1, :n][going]
        return rows.flatten(0, 1), settings.flatten(), (values + errors).flatten()

    def _step(self, choice: Choice, codes: Tensor) -> tuple[tuple[Tensor, ...], Array, Choice]:
        effects, search, n, k, rng = self.effects, self.search, self.n, self.k, self.rng
        levels = np.tile(self.levels, (2, 1))
        asked, settings = self._variants(choice)
        bits, rows, price = search.apply(levels, asked)
        values = search.network(search.network.total(codes, rows))[np.arange(2 * n), settings]
        states = levels.repeat(k, axis=0)
        actions = effects.actions(bits.numpy(), settings).repeat(k, axis=0)
        outcome = effects.simulator.step(states, actions, self.noise)  # type: ignore[arg-type]

        # Copies go on from the last draw, which is never moved into the tail, or start anywhere.
        link = np.arange(n) + n * (rng.random(n) < self._wander)
        self.levels = states[link * k + k - 1]
        restart = rng.random(n) < self.settings["restart"]
        age = rng.random((int(restart.sum()), 1)) ** 0.5
        self.levels[restart] = rng.random((len(age), len(effects.sizes))) * age * effects.sizes
        link[restart] = -1

        states = np.vstack([states, self.levels])
        _, firsts, back = np.unique(states @ self._hash, return_index=True, return_inverse=True)
        back, onward = back[:-n], back[-n:]
        ahead = search.best(states[firsts], codes, rounds=1)
        costs = outcome[0]
        if effects.before:  # a cost of the state itself belongs to the step that led there
            idle = np.zeros((len(firsts), actions.shape[1]))
            arrival = effects.simulator.step(states[firsts], idle, rng)[effects.before]
            costs = costs - outcome[effects.before] + arrival[back]
        backups = (costs / search.unit + ahead.totals.numpy()[back]).reshape(-1, k)
        errors = backups - (price + values).numpy()[:, None]
        means = [(self.noise.weights * x).mean(axis=1) for x in (errors, outcome[1].reshape(-1, k))]
        record = rows, torch.from_numpy(settings), values, *torch.tensor(np.array(means)).float()
        return record, link, Choice(*(part[onward] for part in ahead))

    def _variants(self, choice: Choice) -> tuple[Tensor, Array]:
        """Each copy's own action, then a near miss: the search must know those values too."""
        n, rng = self.n, self.rng
        own = choice.bits.numpy().copy()
        own[rng.random(n) < self._sloth] = False
        other, settings = own.copy(), np.tile(choice.settings.numpy(), 2)
        kind = rng.random(n)
        if self.effects.n_settings > 1:
            settings[n:] = rng.integers(self.effects.n_settings, size=n)
        else:
            kind /= 2
        flip, swap = np.flatnonzero(kind < 0.25), (kind >= 0.25) & (kind < 0.5)
        if self.effects.together:
            other[kind < 0.25] ^= True
        else:
            other[(flip, *(rng.integers(size, size=len(flip)) for size in own.shape[1:]))] ^= True
            # Nothing for something; else the most worn components, down to a random level.
            worn = self.levels / self.effects.sizes >= rng.random((n, 1))
            other[swap] = (worn[:, None] & ~own.any(axis=(1, 2), keepdims=True))[swap]
        return torch.from_numpy(np.concatenate([own, other])), settings
