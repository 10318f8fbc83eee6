"""The exact distribution of a step in which repairs have random outcomes.

Repairs turn out independently, so a component's next level is a mixture over its own outcomes y:

    P(x'_i = z) = sum over y of R_i(y | x_i, option) * W_i(z | y, load of the others)

If an outcome can change a load, or there is a shared running cost, the sum runs over the joint
outcomes of all repairs instead. Their number grows exponentially with the repairs made at once.
"""

from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.base import StepDistribution
from cbm_envs.runtime.memory import require_memory

Rows = tuple[Array, Array]  # levels and their probabilities, both [n, outcome]


def distribution_after_repairs(simulator: Any, levels: Array, actions: Array) -> StepDistribution:
    """`step_distribution` of the model of a `ComponentSimulator`, from `levels`."""
    model = simulator.model
    repaired: list[Rows] = simulator.post_decision_distributions(levels, actions)
    # One possible outcome. The other outcomes differ from it only in their running costs.
    sample = simulator.decide(levels, actions, np.zeros(levels.shape))
    choices, costs = sample.inspect + sample.wait[:, None], sample.outcome[0].copy()
    loads_vary = False
    for component, (after, probabilities), drawn in zip(
        model.components, repaired, sample.levels.T, strict=True
    ):
        running = component.running_cost
        costs += (probabilities * running[after]).sum(axis=1) - running[drawn]
        changed = component.load[after] != component.load[drawn, None]
        loads_vary |= bool((changed & (probabilities > 0)).any())
    if model.running_cost or loads_vary:
        sources, weights, joint = _joint_outcomes(repaired)
    if model.running_cost:
        each = model.running_cost(joint, sample.wait[sources])
        costs += np.bincount(sources, weights * each)
        costs -= model.running_cost(sample.levels, sample.wait)
    if loads_vary:
        worn = model.wear_distributions(joint, choices[sources])
        parts = [_sum_by(sources, weights, *x) for x in zip(worn, model.sizes, strict=True)]
    else:
        parts = _mixtures(model, repaired, sample.levels, choices)
    return StepDistribution(costs, sample.outcome[1], parts, independent=not loads_vary)


def _mixtures(model: Any, repaired: list[Rows], sample: Array, choices: Array) -> list[Rows]:
    loads = [component.load[sample[:, i]] for i, component in enumerate(model.components)]
    total, parts = sum(loads), []
    for i, (component, (after, weights)) in enumerate(zip(model.components, repaired, strict=True)):
        targets, probabilities = model.wear_of(component).rows(
            choices[:, i, None], (total - loads[i])[:, None], after, component.n_levels - 1
        )
        mixed = weights[..., None] * probabilities
        parts.append((targets.reshape(len(after), -1), mixed.reshape(len(after), -1)))
    return parts


def _joint_outcomes(repaired: list[Rows]) -> tuple[Array, Array, Array]:
    """For each joint outcome: the row that it comes from, its probability, and its levels."""
    counts = np.prod([np.count_nonzero(p, axis=1).astype(float) for _, p in repaired], axis=0)
    require_memory(
        int(counts.sum()) * 200 * len(repaired),
        "Listing the joint outcomes of the repairs",
        "Make fewer repairs at once, or use fewer components.",
    )
    sources = np.arange(len(counts))
    weights, levels = np.ones(len(sources)), np.empty((len(sources), 0), np.int64)
    for after, probabilities in repaired:
        old, outcome = probabilities[sources].nonzero()
        sources = sources[old]
        weights = weights[old] * probabilities[sources, outcome]
        levels = np.column_stack([levels[old], after[sources, outcome]])
    return sources, weights, levels


def _sum_by(sources: Array, weights: Array, rows: Rows, n_levels: int) -> Rows:
    dense = np.zeros((sources[-1] + 1, n_levels))
    np.add.at(dense, (sources[:, None], rows[0]), weights[:, None] * rows[1])
    return np.indices(dense.shape)[1], dense
