"""Random systems with noisy inspections, and their joint POMDP written out in plain loops."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cbm_envs import Component, NoisyModel, System, Wear, parameter


@dataclass(frozen=True, kw_only=True)
class Noisy(System):
    """Unequal components that use every feature of a NoisyModel."""

    seed: int = parameter(0, whole=True)
    n: int = parameter(2, whole=True)
    observe: str = "belief"
    perfect: bool = False

    def arguments(self):
        rng = np.random.default_rng(self.seed)

        def rows(table):
            return table / table.sum(axis=-1, keepdims=True)

        for size in rng.integers(2, 5, self.n).tolist():
            n_readings, monitored = rng.integers(2, 4), rng.random() < 0.3
            monitoring = rows(rng.random((size, 2)) + 0.5) if monitored else None
            yield {
                "wear": rows(np.triu(rng.random((2, size, size)) + 0.05) + 2 * np.eye(size)),
                "replacement_cost": rng.uniform(3, 10, size),
                "inspection_cost": rng.uniform(0, 1),
                "running_cost": np.sort(rng.uniform(-1, 2, size)),
                "replaced_to": np.arange(size) // 3,
                "repair_chance": rng.uniform(0.6, 1, size),
                "readings": rows(rng.random((size, n_readings)) + 4 * np.eye(size, n_readings)),
                "monitoring": monitoring,
                "start": rows(rng.random(size) * (np.arange(size) < size - 1)),
            } | ({"readings": np.eye(size), "monitoring": np.eye(size)} if self.perfect else {})

    def shared(self):
        rng = np.random.default_rng(self.seed + 1)
        return rng.uniform(0, 4), np.r_[0, np.cumsum(rng.uniform(0, 40, self.n))]

    def model(self):
        made = [Component(**x | {"wear": Wear.from_matrices(x["wear"])}) for x in self.arguments()]
        return NoisyModel(made, *self.shared(), self.observe)


class Joint:
    """`costs[a, s]`, `moves[a, s, s']` and `readings[a][s', z]` over all components at once."""

    def __init__(self, system):
        parts, (setup, penalty) = list(system.arguments()), system.shared()
        self.states = list(itertools.product(*(range(len(x["start"])) for x in parts)))
        self.actions = list(itertools.product(range(3), repeat=len(parts)))
        self.start = np.array(
            [math.prod(x["start"][s] for x, s in zip(parts, at, strict=True)) for at in self.states]
        )
        self.costs = np.zeros((len(self.actions), len(self.states)))
        self.moves = np.zeros((*self.costs.shape, len(self.states)))
        self.readings = []
        for a, action in enumerate(self.actions):
            likelihoods = np.ones((1, 1))
            for x, own in zip(parts, action, strict=True):
                table = x["readings"] if own == 2 else x["monitoring"]
                likelihoods = np.kron(
                    likelihoods, np.ones((len(x["start"]), 1)) if table is None else table
                )
            self.readings.append(likelihoods)
            for s, state in enumerate(self.states):
                row, cost, failed = np.ones(1), setup * any(action), 0
                for x, own, level in zip(parts, action, state, strict=True):
                    works = x["repair_chance"][level] * (own == 1)
                    wear, running = x["wear"][int(own == 2)], x["running_cost"]
                    new = x["replaced_to"][level]
                    row = np.kron(row, works * wear[new] + (1 - works) * wear[level])
                    cost += works * running[new] + (1 - works) * running[level]
                    cost += [0, x["replacement_cost"][level], x["inspection_cost"]][own]
                    failed += level == len(wear) - 1
                self.costs[a, s], self.moves[a, s] = cost + penalty[failed], row

    def tree(self, belief, steps, discount):
        """The least cost over every action and reading to come. `belief` need not sum to 1."""
        if steps == 1:
            return (self.costs @ belief).min()
        return min(
            cost @ belief
            + discount
            * sum(self.tree(belief @ move * z, steps - 1, discount) for z in likelihoods.T)
            for cost, move, likelihoods in zip(self.costs, self.moves, self.readings, strict=True)
        )

    def in_view(self, discount, steps=400):
        """The optimal cost from each state, if the levels were fully observable."""
        values = np.zeros(len(self.states))
        for _ in range(steps):
            values = (self.costs + discount * self.moves @ values).min(axis=0)
        return values
