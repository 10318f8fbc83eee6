"""A control variate for simulating components that wear independently.

For any h, `cost + E h(next state) - h(state)` has the same long-run rate as the cost. With h the
sum of the components' own relative values, the luck of wear cancels from it, rare failures
included. Mostly the luck of sharing common costs is left.
"""

from collections.abc import Callable

import numpy as np

from cbm_baselines.bounds.shares import relax
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator, System


def steadied_costs(system: System) -> Callable[[Array, Array], Array]:
    """A function of observations and actions that stands in for the cost of a step."""
    model, values = system.laws, relax(system).values
    assert isinstance(model, ComponentModel)
    simulator = ComponentSimulator(model)
    choices = np.arange(2 if model.inspected else len(model.durations))[:, None]
    ahead = {}
    for kind, own in values.items():
        levels = np.arange(kind.n_levels)
        targets, chances = model.wear_of(kind).rows(choices, 0, levels, levels[-1])
        ahead[kind] = (chances * own[targets]).sum(axis=-1)

    def costs(observations: Array, actions: Array) -> Array:
        levels = simulator.restore(observations)
        made = simulator.decide(levels, actions)
        chosen, total = made.inspect + made.wait[:, None], made.outcome[0]
        for kind, at in model.kinds.items():
            change = ahead[kind][chosen[:, at], made.levels[:, at]] - values[kind][levels[:, at]]
            total += change.sum(axis=1)
        return np.asarray(total)

    return costs
