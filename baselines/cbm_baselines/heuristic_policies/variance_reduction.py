"""Two ways to keep luck out of a comparison of rules."""

import math

import numpy as np

from cbm_baselines.heuristic_policies.control_limits import Tables
from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled

SWEEPS = 300


class CommonRandomNumbers:
    """Stands in for a generator, and gives every rule's copies the same numbers."""

    def __init__(self, rng: np.random.Generator, n_rules: int) -> None:
        self._rng, self._n_rules = rng, n_rules

    def random(self, shape: tuple[int, ...]) -> Array:
        drawn = self._rng.random((1, math.prod(shape) // self._n_rules))
        return drawn.repeat(self._n_rules, axis=0).reshape(shape)


class Control:
    """`E h(next levels) - h(levels)`, for components that wear independently.

    For any h this adds nothing to a long-run rate. With h the sum of rough values of the lone
    components, it cancels most of the luck of wear, rare failures included.
    """

    def __init__(self, model: ComponentModel) -> None:
        values, ahead = zip(*(_lone_values(model, kind) for kind in model.kinds), strict=True)
        self._values, self._ahead = np.hstack(values), np.hstack(ahead)

    def __call__(self, tables: Tables, levels: Array, actions: Array) -> Array:
        return _changes(tables.first, tables.renewed, self._values, self._ahead, levels, actions)


def _lone_values(model: ComponentModel, kind: Component) -> tuple[Array, Array]:
    """Its values `[level]` with half the set-up costs, and their expectations `[choice, level]`."""
    levels, choices = (
        np.arange(kind.n_levels),
        np.arange(max(len(model.durations), 1 + kind.inspected)),
    )
    targets, probabilities = model.wear_of(kind).rows(choices[:, None], 0, levels, levels[-1])
    repair, visit = model.group_setups[:, kind.group]
    price = kind.replacement_cost + (model.setup_cost + repair) / 2
    look = kind.inspection_cost + (model.inspection_setup_cost + visit) / 2
    costs = kind.running_cost + model.step_cost / 2 + kind.inspected * look * choices[:, None]
    costs[0, kind.must_inspect] = np.inf
    discounts = 0.99 ** (model.durations / np.median(model.durations))[:, None]
    values = np.zeros(kind.n_levels)
    for _ in range(SWEEPS):
        ahead = (probabilities * values[targets]).sum(axis=-1)
        kept = (costs + discounts * ahead).min(axis=0)
        renewed = np.where(kind.replaceable, price + kept[kind.replaced_to], np.inf)
        values = np.where(kind.forced, renewed, np.minimum(kept, renewed))
    return values, (probabilities * values[targets]).sum(axis=-1)


@compiled
def _changes(
    first: Array, renewed: Array, values: Array, ahead: Array, levels: Array, actions: Array
) -> Array:
    n, changes = len(first), np.zeros(len(levels))
    for copy, action in enumerate(actions):
        for i in range(n):
            row = first[i] + levels[copy, i]
            # Its own inspect bit, or else the wait that ends the action, if there is either.
            choice = int(action[min(n + i, len(action) - 1)]) if len(action) > n else 0
            changes[copy] += ahead[choice, renewed[row] if action[i] else row] - values[row]
    return changes
