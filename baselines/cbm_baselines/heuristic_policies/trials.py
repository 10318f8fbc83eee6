"""Ranking many control-limit policies at once, by simulation with common random numbers."""

import numpy as np

from cbm_baselines.heuristic_policies.control_limits import tabulate
from cbm_baselines.heuristic_policies.control_variate import AdditiveControlVariate
from cbm_baselines.heuristic_policies.views import LevelView
from cbm_baselines.simulation.control_variate import controlled_cost
from cbm_baselines.simulation.estimators import weighted_totals
from cbm_envs.interface import Array

# A score's seed is one whole number, so no score draws from this stream.
STREAM = np.random.SeedSequence(0, spawn_key=(1,))
LENGTH, SHORTEST = 500, 100  # steps of a run


class Trials:
    """A policy is a row of integers: each kind's `Limits` in turn, and then the quorum."""

    def __init__(self, view: LevelView) -> None:
        self.view, self.rng, self.steps = view, np.random.default_rng(STREAM), 0
        self._controlled = None
        if not (view.on_beliefs or view.model.total_load):
            control = AdditiveControlVariate(view.model)
            self._controlled = lambda levels, actions, costs, _: controlled_cost(
                costs, control.ahead(levels, actions), control.now(levels)
            )

    def rates(self, rules: Array, steps: float) -> Array:
        """Each policy's average cost over about `steps` steps. Each call draws new noise."""
        limits = rules[:, :-1].reshape(len(rules), len(self.view.model.kinds), -1)
        tables = tabulate(self.view.model, limits, rules[:, -1])
        n_runs = max(1, round(steps / LENGTH))
        length = max(SHORTEST, round(steps / n_runs))
        # After a warm-up, a tapered window, which favours no phase of a replacement cycle.
        weights = np.interp(np.arange(length) / length, [1 / 6, 1 / 3, 5 / 6, 1], [0, 1, 1, 0])

        def policy(states: Array, _: int) -> Array:
            return self.view.act(tables, states)

        costs, times = weighted_totals(
            self.view.simulator, policy, weights, n_runs, self.rng, self._controlled, len(rules)
        ).sum(axis=2)
        self.steps += len(rules) * n_runs * length
        return np.asarray(costs / times)

    def race(self, rules: Array, steps: float, n_best: int) -> Array:
        """The `n_best` policies, best first, by successive elimination.

        Each round takes `steps` in all, and the best third go on to the next.
        """
        sums = np.zeros(len(rules))
        while True:
            sums += self.rates(rules, steps / len(rules)) / len(rules)
            best = np.argsort(sums, kind="stable")[: max(n_best, len(rules) // 3)]
            rules, sums = rules[best], sums[best]
            if len(rules) <= n_best:
                return rules
