"""Small systems as sparse arrays, for other people's solvers."""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, TableModel, problem_of
from cbm_envs.runtime.memory import format_count, require_memory


class Arrays(NamedTuple):
    """A system with S states and A actions, as the arrays that `cbm/Tabular-v0` takes.

    Attributes:
        transitions: A CSR array `[S * A, S]`. Row `s * A + a` is the distribution of the next
            state after action `a` in state `s`.
        costs: The expected cost of each step, `[S, A]`.
        durations: The expected duration of each step, `[S, A]`.
        start: The likeliest first state.
        observations: The observation that each state stands for in the system's own env.
        actions: Likewise the action that each action number stands for.
    """

    transitions: Any
    costs: Array
    durations: Array
    start: int
    observations: Array
    actions: Array


def to_arrays(env: Any) -> Arrays:
    """List every joint state and action of a system, for use with another solver.

    Random costs and durations become their expectations. Identical components are not lumped.

    Args:
        env: One of the suite's envs, or its `System`.

    Returns:
        A named tuple of `transitions` (a CSR array with row `s * A + a`), `costs` and `durations`
            (both `[S, A]`), the likeliest `start` state, and the env's own `observations` and
            `actions` that the numbers stand for.

    Raises:
        ValueError: If part of the state is hidden, so that there is no finite model.
        TooLargeError: If the arrays would not fit in memory.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import to_arrays
        >>> arrays = to_arrays(gym.make("cbm/LoadSharing-v0"))
        >>> arrays.costs.shape, arrays.transitions.shape
        ((36, 4), (144, 36))
        >>> arrays.actions.tolist()
        [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    system = problem_of(env, "to_arrays")
    model, simulator = system.cached_model, system.cached_simulator
    model.require("to_arrays")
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
    _, repeated, tiled = operator.state_actions(np.arange(n))
    post_states, costs, durations = operator.outcome(repeated, tiled)
    shown, actions = repeated[::n_actions].copy(), tiled[:n_actions].copy()
    sample = np.random.default_rng(0).choice(post_states, 32)
    require_memory(36 * len(post_states) * operator.rows(sample).nnz // len(sample), what, advice)
    distinct, back = np.unique(post_states, return_inverse=True)
    table = operator.rows(distinct)[back]
    table.sum_duplicates()
    costs, durations = costs.reshape(n, -1), durations.reshape(n, -1)
    return Arrays(table, costs, durations, operator.start, shown, actions)
