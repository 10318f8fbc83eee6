"""What it takes to learn from copies that run different instances.

Each instance has an average cost of its own, which its TD errors must not contain. And a gap is
relative, so a cheap instance matters as much as a costly one.
"""

import numpy as np

from cbm_envs.interface import Array

WINDOW = 500  # steps, over which a copy's statistics are averaged


class InstanceBalance:
    """Running statistics of each copy, since it drew its instance."""

    def __init__(self, n: int) -> None:
        self._rollouts, self._rates, self._mean_costs, self._variances = np.zeros((4, n))

    def update(self, is_new: Array, errors: Array, costs: Array, durations: Array) -> Array:
        """Centre each copy's `errors [step, copy]` in place, and return its weight in the loss.

        The weight lies halfway, geometrically, between one over the mean cost, as the gap asks, and
        one over the standard deviation of the errors, which keeps noisy instances from ruling.
        """
        self._rollouts = np.where(is_new, 0, self._rollouts) + 1
        least_step, is_first = len(errors) / WINDOW, self._rollouts == 1
        rates = errors.sum(axis=0) / durations.sum(axis=0)
        self._rates += np.maximum(1 / self._rollouts, least_step) * (rates - self._rates)
        errors -= durations * self._rates

        # Weights come from earlier rollouts, since one that saw these errors would bias them.
        mean_costs, variances = abs(costs).mean(axis=0), errors.var(axis=0)
        self._mean_costs[is_first], self._variances[is_first] = mean_costs.mean(), variances.mean()
        weights: Array = ((self._mean_costs + 1e-9) * np.sqrt(self._variances + 1e-12)) ** -0.5
        step = np.maximum(1 / (self._rollouts + 1), least_step)
        self._mean_costs += step * (mean_costs - self._mean_costs)
        self._variances += step * (variances - self._variances)
        return np.asarray(weights / weights.mean())
