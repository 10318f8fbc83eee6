"""Any finite decision process, from users' arrays."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.table import TableModel
from cbm_envs.parameters import check_number, parameter
from cbm_envs.system import Case, System
from cbm_envs.systems.tabular_arrays import (
    LAYOUTS,
    normalise,
    read_per_action,
    read_transitions,
    reject,
)

# A machine that is good, worn or broken; action 0 runs it and action 1 renews it first.
EXAMPLE_TRANSITIONS = [
    [[0.8, 0.2, 0.0], [0.8, 0.2, 0.0]],
    [[0.0, 0.7, 0.3], [0.8, 0.2, 0.0]],
    [[0.0, 0.0, 1.0], [0.8, 0.2, 0.0]],
]
EXAMPLE_COSTS = [[0.0, 4.0], [1.0, 4.0], [12.0, 10.0]]


class FreeEndWarning(UserWarning):
    """A table has a closed class without costs, so the average cost ignores all that came before.

    Example:
        >>> import warnings, gymnasium as gym, cbm_envs
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = gym.make("cbm/Tabular-v0", transitions=[[[0, 1]], [[0, 1]]], costs=[[5], [0]])
        >>> caught[-1].category.__name__
        'FreeEndWarning'
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class Tabular(System):
    """A Markov or semi-Markov decision process given as arrays. Without any, a small example.

    Observation: the state's number.
    Action: the action's number.

    Args:
        transitions: `P[s, a, s']`, dense or sparse; or a matrix with a row `s * A + a` per state
            and action; or a matrix `P[s, s']` per action; or as `layout` says.
        costs: `c[s, a]`. `inf` forbids an action, whose transitions and duration are then ignored.
        durations: `t[s, a]`, or one number; by default 1.
        layout: The order of the axes of `transitions`: "state-action-next", "action-state-next"
            or "state-next-action". With "auto", the shape tells.
        start: The state in which episodes start.
        on_forbidden: "raise" makes a forbidden action an error. "first_allowed" takes the state's
            first allowed action instead, for agents that cannot use masks.
        horizon: Time per episode.

    Raises:
        ValueError: If shapes do not agree, or a row of an allowed action is not a distribution.

    Example:
        >>> import gymnasium as gym
        >>> P, c = [[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]], [[0, 3], [5, 3]]
        >>> env = gym.make("cbm_envs:cbm/Tabular-v0", transitions=P, costs=c)
        >>> env.observation_space, env.action_space
        (Discrete(2), Discrete(2))
    """

    transitions: Any = None
    costs: Any = None
    durations: Any = None
    layout: str = parameter("auto", choices=("auto", *LAYOUTS), added=True)
    start: int = parameter(0, whole=True)
    on_forbidden: str = parameter("raise", choices=("raise", "first_allowed"))

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.transitions is None) != (self.costs is None):
            raise ValueError("give both transitions and costs")
        example = self.costs is None
        table = read_transitions(EXAMPLE_TRANSITIONS if example else self.transitions, self.layout)
        shape = table.shape[1], table.shape[0] // table.shape[1]
        given = EXAMPLE_COSTS if example else self.costs
        costs = read_per_action("costs", given, shape, self.layout)
        reject("costs", np.isnan(costs) | (costs == -np.inf), costs, "must be a number or inf")
        allowed = np.isfinite(costs)
        if not allowed.any(axis=1).all():
            raise ValueError(f"costs forbid every action in state {allowed.any(axis=1).argmin()}")
        given = 1.0 if self.durations is None else self.durations
        if np.isscalar(given) or getattr(given, "shape", None) == ():
            given = np.full(shape, given)
        durations = read_per_action("durations", given, shape, self.layout)
        positive = np.isfinite(durations) & (durations > 0)
        durations = np.where(allowed, durations, 1.0)
        reject("durations", allowed & ~positive, durations, "must be positive and finite")
        check_number("start", self.start, below=len(costs))
        normalise(table, allowed)
        if (end := _free_end(table, costs, self.start)) is not None:
            warnings.warn(
                f"from state {end}, which can be reached from the start, there is no way back and "
                "nothing more to pay. Every policy that ends there can have an average cost of 0, "
                "and so a gap of 0, whatever it paid before. Use discount= or horizon= in solve "
                "and evaluate, or lead that state back to the start",
                FreeEndWarning,
                stacklevel=2,
            )
        # What is stored has the standard layout, so a copy must not be read by the given layout.
        stored = {"transitions": table, "costs": costs, "durations": durations, "layout": "auto"}
        for name, value in stored.items():
            object.__setattr__(self, name, value)

    def model(self) -> TableModel:
        allowed = np.isfinite(self.costs)
        fallback = -1 if self.on_forbidden == "raise" else allowed.argmax(axis=1)[:, None]
        stand_ins = np.where(allowed, np.arange(allowed.shape[1]), fallback)
        return TableModel(self.transitions, self.costs, self.durations, stand_ins, self.start)


def _free_end(table: Any, costs: Array, start: int) -> int | None:
    """A state that `start` can reach and never return from, where nothing need be paid again.

    It lies in a closed class. There is none to report if nothing on the way costs anything.
    """
    from scipy import sparse

    n_states, n_actions = costs.shape
    free, starts = costs.min(axis=1) == 0, table.indptr[::n_actions]
    successors = (table.indices[starts[s] : starts[s + 1]] for s in np.flatnonzero(free))
    if n_states < 10**4 and not any(free.take(own).all() for own in successors):
        return None  # the usual case needs no search
    from scipy.sparse import csgraph

    moves = table.data, table.indices, starts
    graph = sparse.csr_array(moves, shape=(n_states, n_states), copy=True)  # under any action
    if not (free & (graph @ ~free == 0)).any():
        return None
    graph.sum_duplicates()
    reached = csgraph.breadth_first_order(graph, start, return_predecessors=False)
    classes = csgraph.connected_components(graph, connection="strong")[1]
    sources, targets = (classes[states] for states in graph.nonzero())
    ruled_out = np.concatenate([sources[sources != targets], classes[~free], [classes[start]]])
    ends = reached[~np.isin(classes[reached], ruled_out)]
    paid = np.nan_to_num(costs[reached], posinf=0).any()
    return int(ends[0]) if len(ends) and paid else None


CASES = [Case("Tabular-v0")]
