"""Small systems as sparse arrays, for other people's solvers."""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.plan import plan
from cbm_envs.adapters.wrappers import unflatten_actions
from cbm_envs.interface import Array, TableModel, problem_of
from cbm_envs.runtime.memory import format_count, require_memory


class Arrays(NamedTuple):
    """A system in the terms of `cbm/Tabular-v0`. `start` is the likeliest first state.

    `transitions` is a CSR array with row `s * A + a`. `costs` and `durations` are `[S, A]`.
    `observations[s]` and `actions[a]` are what the numbers stand for in the system's own env.
    """

    transitions: Any
    costs: Array
    durations: Array
    start: int
    observations: Array
    actions: Array


def to_arrays(env: Any) -> Arrays:
    """List every joint state and action. Random costs and durations become their expectations."""
    system = problem_of(env, "to_arrays")
    model, simulator = system.cached_model, system.cached_simulator
    if system.fidelity == "none":
        raise ValueError("this system has no finite model, because part of its state is hidden")
    if isinstance(model, TableModel):
        states, actions = map(np.arange, model.costs.shape)
        tables = model.transitions.copy(), model.costs.copy(), model.durations.copy()
        return Arrays(*tables, model.start, states, actions)
    n, n_actions = model.n_states, math.prod(simulator.action_sizes.tolist())
    what, advice = f"Exporting {format_count(n)} states", "Use fewer components or levels."
    require_memory(n * n_actions * 32 * (4 + len(simulator.observation_sizes)), what, advice)
    operator = plan(model, counts=False).make()
    shown = operator.observations(np.arange(n))
    actions = unflatten_actions(np.arange(n_actions), simulator.action_sizes)
    post_states, costs, durations = operator.outcome(
        shown.repeat(n_actions, axis=0), np.tile(actions, (n, 1))
    )
    sample = np.random.default_rng(0).choice(post_states, 32)
    require_memory(36 * len(post_states) * operator.rows(sample).nnz // len(sample), what, advice)
    distinct, back = np.unique(post_states, return_inverse=True)
    table = operator.rows(distinct)[back]
    table.sum_duplicates()
    return Arrays(
        table, costs.reshape(n, -1), durations.reshape(n, -1), operator.start, shown, actions
    )
