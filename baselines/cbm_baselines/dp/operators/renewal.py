"""The lattice form of a renewal model."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import NO_POST_STATES, BellmanOperator, Best, Criterion, chunks
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, RenewalModel, renewal_step
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import over_range


class RenewalOperator(BellmanOperator):
    """Every event leads to a higher number. A post is `setting * n_states + state`."""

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
        post_state, costs, durations = renewal_step(self.model, observations, actions)
        return (
            actions[:, 1].astype(np.int64) * self.n_states + self.index(post_state),
            costs,
            durations,
        )

    def actions(self, observations: Array, post_states: Array) -> Array:
        settings, states = np.divmod(post_states.astype(np.int64), self.n_states)
        return np.column_stack([(states == 0) & observations.any(axis=1), settings])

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
        self, values: Array, criterion: Criterion, residual: Array, post_states: Array | None = None
    ) -> None:
        model = self.model
        lattice = _Lattice(
            self._next,
            self._features,
            self._forced,
            model.probabilities,
            model.costs,
            model.durations,
            model.replacement_cost,
            math.log(criterion.discount),
        )
        found = Best(residual, NO_POST_STATES if post_states is None else post_states)
        over_range(partial(_backup, values, lattice, found), self.n_states, self.n_post_states)


class _Lattice(NamedTuple):
    successors: Array  # [state, event]
    features: Array  # [state, feature]
    forced: Array  # [state]
    probabilities: Array  # [setting, event]
    costs: Array  # [setting, feature]
    durations: Array  # [setting, feature]
    replacement_cost: float
    log_discount: float


@compiled
def _backup(values: Array, lattice: _Lattice, found: Best, start: int, stop: int) -> None:
    """The least of (cost + E v' - v) / duration, over settings and over keeping or replacing."""
    n_settings = len(lattice.probabilities)
    totals, times = np.empty((2, n_settings)), np.empty((2, n_settings))  # [kept or new, setting]
    for setting in range(n_settings):
        total, times[1, setting] = _run_from(values, lattice, 0, setting)
        totals[1, setting] = total + lattice.replacement_cost
    for s in range(start, stop):
        for setting in range(n_settings):
            totals[0, setting], times[0, setting] = _run_from(values, lattice, s, setting)
        best, post_state = np.inf, 0
        for new in range(int(lattice.forced[s]), 2):
            for setting in range(n_settings):
                rate = (totals[new, setting] - values[s]) / times[new, setting]
                if rate < best:
                    best, post_state = rate, setting * len(values) + (0 if new else s)
        found.totals[s] = best
        if len(found.post_states):
            found.post_states[s] = post_state


@inlined
def _run_from(values: Array, lattice: _Lattice, s: int, setting: int) -> tuple[float, float]:
    """The expected cost plus next value, and the expected duration, of running from state `s`."""
    cost = time = ahead = 0.0
    for f in range(lattice.features.shape[1]):
        cost += lattice.features[s, f] * lattice.costs[setting, f]
        time += lattice.features[s, f] * lattice.durations[setting, f]
    for event in range(lattice.successors.shape[1]):
        ahead += lattice.probabilities[setting, event] * values[lattice.successors[s, event]]
    if lattice.log_discount:
        ahead *= math.exp(lattice.log_discount * time)
    return cost + ahead, time
