"""The control variate with which control-limit policies are tuned, if wear is independent."""

import numpy as np

from cbm_baselines.heuristic_policies.control_limits import by_option, first_rows
from cbm_envs.interface import NOTHING, Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled

SWEEPS = 300


class AdditiveControlVariate:
    """A `ControlVariate` whose h is the sum of rough value functions of the single components.

    It cancels most of the variance due to wear, rare failures included.
    """

    def __init__(self, model: ComponentModel) -> None:
        values, ahead = zip(
            *(_single_component_values(model, kind) for kind in model.kinds), strict=True
        )
        self._values, self._ahead = np.hstack(values), by_option(list(ahead))
        self._first = first_rows(model)

    def now(self, levels: Array) -> Array:
        return _sum_values(self._first, self._values, levels)

    def ahead(self, levels: Array, actions: Array) -> Array:
        """The `actions` must keep to any capacity, as those of control-limit policies do."""
        return _sum_expectations(self._first, self._ahead, levels, actions)


def _single_component_values(model: ComponentModel, kind: Component) -> tuple[Array, Array]:
    """Value iteration for one component that pays half of the set-up costs.

    Returns the values `[level]`, and their expectations `[level, option, choice]` a step later.
    A choice is the inspect bit or the inspection interval.
    """
    levels, table = np.arange(kind.n_levels), kind.actions
    choices = np.arange(max(len(model.durations), 1 + kind.inspected))
    targets, probabilities = model.wear_of(kind).rows(choices[:, None], 0, levels, levels[-1])
    group_setup, group_inspection_setup = model.group_setups[:, kind.group]
    option_costs = table.costs + (table.taken != NOTHING) * (model.setup_cost + group_setup) / 2
    inspection = kind.inspection_cost + (model.inspection_setup_cost + group_inspection_setup) / 2
    costs = kind.running_cost + model.step_cost / 2 + kind.inspected * inspection * choices[:, None]
    costs[0, kind.must_inspect] = np.inf
    discounts = 0.99 ** (model.durations / np.median(model.durations))[:, None]
    values = np.zeros(kind.n_levels)
    for _ in range(SWEEPS):
        ahead = (probabilities * values[targets]).sum(axis=-1)
        post_decision = (costs + discounts * ahead).min(axis=0)
        maintained = (table.probabilities * post_decision[table.targets]).sum(axis=-1)
        values = (option_costs + maintained).min(axis=1)
    ahead = (probabilities * values[targets]).sum(axis=-1)
    return values, np.einsum("xok,cxok->xoc", table.probabilities, ahead[:, table.targets])


@compiled
def _sum_values(first: Array, values: Array, levels: Array) -> Array:
    totals = np.zeros(len(levels))
    for copy in range(len(levels)):
        for i in range(len(first)):
            totals[copy] += values[first[i] + levels[copy, i]]
    return totals


@compiled
def _sum_expectations(first: Array, ahead: Array, levels: Array, actions: Array) -> Array:
    n, totals = len(first), np.zeros(len(levels))
    for copy, action in enumerate(actions):
        for i in range(n):
            row = first[i] + levels[copy, i]
            # Its own inspect bit, or else the interval that ends the action, if there is either.
            choice = int(action[min(n + i, len(action) - 1)]) if len(action) > n else 0
            totals[copy] += ahead[row, int(action[i]), choice]
    return totals
