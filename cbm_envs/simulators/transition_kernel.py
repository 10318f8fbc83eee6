"""The exact law of single steps, read straight from any model."""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models import ComponentModel, Model, NoisyModel, RenewalModel
from cbm_envs.models.beliefs import expected_cost, forecast
from cbm_envs.simulators.components import ComponentSimulator


class StepDistribution(NamedTuple):
    """Expected costs and durations `[n]`, and the laws of the independent parts of the next state.

    Each part is a pair `[n, outcome]` of values and their chances, in which a value may repeat.
    The parts are a component model's levels, a table's state, or which counter of a renewal rises.
    """

    costs: Array
    durations: Array
    parts: list[tuple[Array, Array]]


def wear_distributions(
    model: ComponentModel, levels: Array, choices: Array
) -> list[tuple[Array, Array]]:
    """Each component's next levels and their chances, from `levels` after the action."""
    loads = [component.load[levels[:, i]] for i, component in enumerate(model.components)]
    total = sum(loads)
    return [
        model.wear_of(part).rows(choices[:, i], total - loads[i], levels[:, i], part.n_levels - 1)
        for i, part in enumerate(model.components)
    ]


def renewal_step(model: RenewalModel, counts: Array, actions: Array) -> tuple[Array, Array, Array]:
    """The counts after any replacement, and the step's expected cost and duration."""
    replaced = (actions[:, 0] > 0) | model.forced(counts)
    post_state, setting = counts * ~replaced[:, None], actions[:, 1].astype(np.int64)
    features = model.features(post_state)
    costs = replaced * model.replacement_cost + (features * model.costs[setting]).sum(axis=1)
    return post_state, costs, (features * model.durations[setting]).sum(axis=1)


def reading_distribution(model: NoisyModel, beliefs: Array, actions: Array) -> StepDistribution:
    """A step from `beliefs`, whose parts are the components' next readings."""
    probabilities = forecast(model, beliefs, actions).probabilities.swapaxes(0, 1)
    parts = [(np.indices(law.shape)[1], law) for law in probabilities]
    return StepDistribution(expected_cost(model, beliefs, actions), np.ones(len(beliefs)), parts)


def step_distribution(model: Model, observations: Array, actions: Array) -> StepDistribution:
    """What `model` says of checked actions in the states that show `observations`."""
    if isinstance(model, ComponentModel):
        simulator = ComponentSimulator(model)
        decision = simulator.decide(simulator.restore(observations), actions)
        laws = wear_distributions(model, decision.levels, decision.inspect + decision.wait[:, None])
        return StepDistribution(decision.outcome[0], decision.outcome[1], laws)
    if isinstance(model, NoisyModel):
        if model.hidden:
            raise ValueError("these levels are hidden, so an observation is not a state")
        return reading_distribution(model, np.eye(max(model.sizes))[observations], actions)
    if isinstance(model, RenewalModel):
        _, costs, durations = renewal_step(model, observations, actions)
        probabilities = model.probabilities[actions[:, 1].astype(np.int64)]
        return StepDistribution(
            costs, durations, [(np.indices(probabilities.shape)[1], probabilities)]
        )
    rows = model.taken(observations[:, 0], actions[:, 0].astype(np.int64))
    table = model.transitions
    first, lengths = table.indptr[rows], np.diff(table.indptr)[rows]
    steps = np.arange(lengths.max())
    at = first[:, None] + np.minimum(steps, lengths[:, None] - 1)
    law = table.indices[at], table.data[at] * (steps < lengths[:, None])
    return StepDistribution(model.costs.ravel()[rows], model.durations.ravel()[rows], [law])
