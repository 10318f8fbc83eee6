"""The Bellman operator of a renewal model, whose states count events since the last replacement.

An action is whether to replace, and a *setting* under which the system runs until the next event.
Expected costs and durations are linear in features of the state. Each event raises one count, so a
backup reads only a few successors per state.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import NO_DECISIONS, BellmanOperator, Best, Criterion, chunks
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, RenewalModel
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import over_range


class RenewalOperator(BellmanOperator):
    """Every event leads to a higher state number.

    A post-decision state is `setting * n_states + state after any replacement`.
    """

    sparse = True
    start = 0

    def __init__(self, model: RenewalModel) -> None:
        self.model = model
        self._runs = [Simplex(length, cap) for length, cap in model.caps]
        self.n_states = math.prod(run.size for run in self._runs)
        self.n_post_states = self.n_states * len(model.probabilities)
        self.action_sizes = np.array([2, len(model.probabilities)])
        n_events = model.probabilities.shape[1]
        self._next = np.zeros((self.n_states, n_events), np.int32)
        self._features = np.empty((self.n_states, model.costs.shape[1]))
        self._forced = np.empty(self.n_states, bool)
        for part in chunks(self.n_states):
            counts = self.observations(np.arange(part.start, part.stop))
            self._features[part], self._forced[part] = model.features(counts), model.forced(counts)
            for event, step in enumerate(np.eye(n_events, dtype=np.int64)):
                self._next[part, event] = self.index(counts + step)

    @cached_property
    def durations(self) -> Array:  # type: ignore[override]
        free = self._features[~self._forced]
        return np.array([f(free @ row) for row in self.model.durations for f in (np.min, np.max)])

    def index(self, observations: Array) -> Array:
        states = np.zeros(len(observations), np.int64)
        for run, (counts, cap) in zip(self._runs, self.model.runs(observations), strict=True):
            # Counts beyond a cap cannot occur. Like those at the cap, they force a replacement.
            states = states * run.size + run.rank_of_sums(np.minimum(counts.cumsum(axis=1), cap))
        return states

    def observations(self, states: Array) -> Array:
        parts = np.unravel_index(states, [run.size for run in self._runs])
        return np.hstack([run.vectors(part) for run, part in zip(self._runs, parts, strict=True)])

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        after, costs, durations = self.model.decide(observations, actions)
        return actions[:, 1].astype(np.int64) * self.n_states + self.index(after), costs, durations

    def decisions(self, observations: Array, actions: Array) -> Array:
        replaced = actions[:, 0] | self.model.forced(observations)
        return super().decisions(observations, np.column_stack([replaced, actions[:, 1]]))

    def rows(self, post_states: Array) -> Any:
        from scipy.sparse import csr_array

        settings, states = np.divmod(post_states.astype(np.int64), self.n_states)
        starts = np.arange(len(post_states) + 1) * self._next.shape[1]
        entries = self.model.probabilities[settings].ravel(), self._next[states].ravel(), starts
        rows = csr_array(entries, (len(post_states), self.n_states))
        rows.eliminate_zeros()
        return rows

    def successors(self, post_states: Array) -> Array:
        settings, states = np.divmod(post_states.astype(np.int64), self.n_states)
        return np.unique(self._next[states][self.model.probabilities[settings] > 0])

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> None:
        model = self.model
        tables = _Tables(
            self._next,
            self._features,
            self._forced,
            model.probabilities,
            model.costs,
            model.durations,
            model.replacement_cost,
            math.log(criterion.discount),
        )
        found = Best(residual, NO_DECISIONS if decisions is None else decisions)
        over_range(partial(_backup, values, tables, found), self.n_states, self.n_post_states)


class _Tables(NamedTuple):
    successors: Array  # [state, event]
    features: Array  # [state, feature]
    forced: Array  # [state]
    probabilities: Array  # [setting, event]
    costs: Array  # [setting, feature]
    durations: Array  # [setting, feature]
    replacement_cost: float
    log_discount: float


@compiled
def _backup(values: Array, tables: _Tables, found: Best, start: int, stop: int) -> None:
    """The least of (cost + E v' - v) / duration, over settings and over keeping or replacing."""
    n_settings = len(tables.probabilities)
    totals, times = np.empty((2, n_settings)), np.empty((2, n_settings))  # [kept or new, setting]
    for setting in range(n_settings):
        total, times[1, setting] = _run_from(values, tables, 0, setting)
        totals[1, setting] = total + tables.replacement_cost
    for s in range(start, stop):
        for setting in range(n_settings):
            totals[0, setting], times[0, setting] = _run_from(values, tables, s, setting)
        best, decision = np.inf, 0
        for new in range(int(tables.forced[s]), 2):
            for setting in range(n_settings):
                rate = (totals[new, setting] - values[s]) / times[new, setting]
                if rate < best:
                    best, decision = rate, new * n_settings + setting
        found.totals[s] = best
        if len(found.decisions):
            found.decisions[s] = decision


@inlined
def _run_from(values: Array, tables: _Tables, s: int, setting: int) -> tuple[float, float]:
    """The expected cost plus next value, and the expected duration, of running from state `s`."""
    cost = time = ahead = 0.0
    for f in range(tables.features.shape[1]):
        cost += tables.features[s, f] * tables.costs[setting, f]
        time += tables.features[s, f] * tables.durations[setting, f]
    for event in range(tables.successors.shape[1]):
        ahead += tables.probabilities[setting, event] * values[tables.successors[s, event]]
    if tables.log_discount:
        ahead *= math.exp(tables.log_discount * time)
    return cost + ahead, time
