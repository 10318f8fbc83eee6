"""What can be computed for a system whose wear is continuous or hidden."""

from collections.abc import Callable

import numpy as np

from cbm_baselines.bounds.continuous.policies import for_hidden_wear
from cbm_baselines.bounds.continuous.series import level_probabilities
from cbm_baselines.dp.solution import Solution
from cbm_baselines.simulation.rollouts import Steps
from cbm_envs.interface import Array, ComponentSimulator, System
from cbm_envs.systems.series import Series

hidden_wear_policies = for_hidden_wear


def hidden_wear_control_variate(
    system: System,
    discount: float | None,
    optimum: Callable[[System, float | None], Solution | None],
) -> Callable[[Steps], Array] | None:
    """The control variate of the grid's optimal values, expected from the true wear."""
    if type(system) is not Series or system.cached_model.n_states > 2_000:
        return None
    grid, simulator = optimum(system, discount), system.cached_simulator
    if grid is None or not isinstance(simulator, ComponentSimulator):
        return None
    sizes = simulator.observation_sizes.tolist()
    values = grid.value(np.indices(sizes).reshape(len(sizes), -1).T).reshape(sizes)
    values -= values.flat[0]

    def costs(steps: Steps) -> Array:
        wear = steps.states * (simulator.decide(steps.shown, steps.actions).levels > 0)
        ahead = np.broadcast_to(values.ravel(), (len(wear), values.size))
        for i, size in enumerate(sizes):
            probabilities = level_probabilities(system, i, wear[:, i], steps.durations)
            ahead = np.einsum("ni,nij->nj", probabilities, ahead.reshape(len(wear), size, -1))
        keep = (1 if discount is None else discount) ** steps.durations
        return np.asarray(steps.costs + keep * ahead[:, 0] - values[*steps.shown.T])

    return costs
