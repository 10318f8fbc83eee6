"""Ranking many rules at once, by simulating them side by side on the same luck."""

import numpy as np

from cbm_baselines.heuristic_policies.control_limits import Limits, tabulate
from cbm_baselines.heuristic_policies.variance_reduction import CommonRandomNumbers, Control
from cbm_baselines.heuristic_policies.views import BeliefView, LevelView
from cbm_envs.interface import Array

# A score's seed is one whole number, so no score draws from this stream.
STREAM = np.random.SeedSequence(0, spawn_key=(1,))
LENGTH, SHORTEST = 500, 100  # steps of a run


class Trials:
    """A rule is a row of whole numbers: each kind's `Limits` in turn, and then the quorum."""

    def __init__(self, view: LevelView) -> None:
        self.view, self.model, self.simulator = view, view.model, view.simulator
        self.rng = np.random.default_rng(STREAM)
        self.steps = 0
        self._control = None
        if not (isinstance(view, BeliefView) or view.model.total_load):
            self._control = Control(view.model)

    def rates(self, rules: Array, steps: float) -> Array:
        """Each rule's cost rate over about `steps` steps. Each call has fresh luck."""
        limits = rules[:, :-1].reshape(len(rules), -1, len(Limits._fields))
        tables = tabulate(self.model, limits, rules[:, -1])
        copies = max(1, round(steps / LENGTH))
        length = max(SHORTEST, round(steps / copies))
        states, luck = (
            self.simulator.start(len(rules) * copies),
            CommonRandomNumbers(self.rng, len(rules)),
        )
        # After a warm-up, steps fade in and out, which keeps the phase of a cycle out of the rate.
        weights = np.interp(np.arange(length) / length, [1 / 6, 1 / 3, 5 / 6, 1], [0, 1, 1, 0])
        totals = np.zeros((2, len(states)))
        for weight in weights:
            actions = self.view.act(tables, states)
            control = self._control(tables, states, actions) if self._control else 0
            outcome = self.simulator.step(states, actions, luck)  # type: ignore[arg-type]
            outcome[0] += control
            totals += weight * outcome[:2]
        self.steps += len(states) * length
        costs, times = totals.reshape(2, len(rules), copies).sum(axis=2)
        return np.asarray(costs / times)

    def race(self, rules: Array, steps: float, keep: int) -> Array:
        """The best `keep` rules, best first. Each heat takes `steps` in all, and a third go on."""
        sums = np.zeros(len(rules))
        while True:
            sums += self.rates(rules, steps / len(rules)) / len(rules)
            best = np.argsort(sums, kind="stable")[: max(keep, len(rules) // 3)]
            rules, sums = rules[best], sums[best]
            if len(rules) <= keep:
                return rules
