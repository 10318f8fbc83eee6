"""The Bellman operator of a renewal model, whose states count events since the last replacement.

An action is whether to replace, and a *setting* under which the system runs until the next event.
Expected costs and durations are linear in features of the state. Each event raises one count, so a
backup reads only a few successors per state.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import lesser
from cbm_baselines.dp.operators.base import NO_DECISIONS, BellmanOperator, Best, Criterion, chunks
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, RenewalModel
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.memory import require_memory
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
        self._next = np.empty((self.n_states, model.probabilities.shape[1]), np.uint32)
        self._features = np.empty((self.n_states, model.costs.shape[1]))
        self._forced = np.empty(self.n_states, bool)
        # The states are a product of the runs' own, which are few. So those are listed first.
        own = [run.vectors(np.arange(run.size)) for run in self._runs]
        for part in chunks(self.n_states):
            places = np.unravel_index(np.arange(part.start, part.stop), [len(x) for x in own])
            counts = np.hstack([x.take(at, axis=0) for x, at in zip(own, places, strict=True)])
            self._features[part], self._forced[part] = model.features(counts), model.forced(counts)
        stride, first = self.n_states, 0
        for run, counts in zip(self._runs, own, strict=True):
            stride //= run.size
            states = np.arange(self.n_states).reshape(-1, run.size, stride)
            for event, step in enumerate(np.eye(run.length, dtype=np.int64), first):
                reached = run.rank_of_sums(np.minimum((counts + step).cumsum(axis=1), run.cap))
                rises = (reached - np.arange(run.size)) * stride
                self._next[:, event] = (states + rises[:, None]).ravel()
            first += run.length

    @cached_property
    def durations(self) -> Array:  # type: ignore[override]
        return _extreme_durations(self._tables(Criterion()))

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

        n_bytes = len(post_states) * (150 + 40 * self._next.shape[1])  # which the plan leaves out
        require_memory(n_bytes, "Listing its chain", "Use fewer failure types or lower caps.")
        settings, states = np.divmod(post_states.astype(np.int64), self.n_states)
        starts = np.arange(len(post_states) + 1) * self._next.shape[1]
        entries = (
            self.model.probabilities[settings].ravel(),
            self._next[states].ravel().astype(np.int64),
            starts,
        )
        rows = csr_array(entries, (len(post_states), self.n_states))
        rows.eliminate_zeros()
        return rows

    def successors(self, post_states: Array) -> Array:
        settings, states = np.divmod(post_states.astype(np.int64), self.n_states)
        reached = self._next[states][self.model.probabilities[settings] > 0]
        return np.unique(reached).astype(np.int64)

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> None:
        found = Best(residual, NO_DECISIONS if decisions is None else decisions)
        task = partial(_backup, values, self._tables(criterion), found)
        over_range(task, self.n_states, self.n_post_states)

    def solve_backwards(self, values: Array, most_passes: int) -> int:
        """Propose optimal `values` for the average cost, and return the number of passes.

        Charge each unit of time the rate g. One backward pass then gives the least total f(g) from
        a replacement to the next, and its expected duration. The optimal average cost is the root
        of f, which Newton's method finds from above (Dinkelbach 1967).
        """
        tables, times = self._tables(Criterion()), np.empty(self.n_states)
        new = self._features[0]
        rate = ((tables.replacement_cost + new @ tables.costs) / (new @ tables.durations)).min()
        for done in range(1, most_passes + 1):
            fall = -_backward_pass(tables, rate, values, times) / times[0]
            rate -= fall
            if not fall > 1e-13 * abs(rate):
                return done
        return most_passes

    def _tables(self, criterion: Criterion) -> "_Tables":
        model = self.model
        return _Tables(
            self._next,
            self._features,
            self._forced,
            model.probabilities.T.copy(),
            model.costs.T.copy(),
            model.durations.T.copy(),
            float(model.replacement_cost),
            math.log(criterion.discount),
        )


class _Tables(NamedTuple):
    """Settings are the last axis, along which the loops vectorise."""

    successors: Array  # [state, event]
    features: Array  # [state, feature]
    forced: Array  # [state]
    probabilities: Array  # [event, setting]
    costs: Array  # [feature, setting]
    durations: Array  # [feature, setting]
    replacement_cost: float
    log_discount: float


@compiled
def _backup(values: Array, tables: _Tables, found: Best, start: int, stop: int) -> None:
    """The least of (cost + E v' - v) / duration, over settings and over keeping or replacing."""
    n_settings = tables.costs.shape[1]
    totals, times = np.empty((2, n_settings)), np.empty((2, n_settings))  # [kept or new, setting]
    rates = np.empty((2, n_settings))
    _run_from(values, tables, 0, totals[1], times[1])
    totals[1] += tables.replacement_cost
    kept_totals, kept_times, flat = totals[0], times[0], rates.ravel()
    for s in range(start, stop):
        first = int(tables.forced[s])
        if not first:
            _run_from(values, tables, s, kept_totals, kept_times)
        for new in range(first, 2):
            for setting in range(n_settings):
                rates[new, setting] = (totals[new, setting] - values[s]) / times[new, setting]
        decision = _first_least(flat, first * n_settings)
        found.totals[s] = flat[decision]
        if len(found.decisions):
            found.decisions[s] = decision


@compiled
def _backward_pass(tables: _Tables, rate: float, values: Array, remaining: Array) -> float:
    """Each state's least total of cost - rate * time, up to and with the next replacement.

    `remaining` gets the expected time until then. Returns the total of a new unit that is run.
    """
    n_settings = tables.costs.shape[1]
    totals, net_costs = np.empty(n_settings), tables.costs - rate * tables.durations
    for s in range(len(values) - 1, -1, -1):
        values[s], remaining[s] = tables.replacement_cost, 0.0
        if tables.forced[s]:
            continue
        totals[:] = 0
        for f in range(len(net_costs)):
            _add_multiple(tables.features[s, f], net_costs, f, totals)
        for event in range(len(tables.probabilities)):
            _add_multiple(values[tables.successors[s, event]], tables.probabilities, event, totals)
        setting = _first_least(totals, 0)
        if s and totals[setting] >= tables.replacement_cost:
            continue
        values[s] = totals[setting]
        for f in range(len(net_costs)):
            remaining[s] += tables.features[s, f] * tables.durations[f, setting]
        for event in range(len(tables.probabilities)):
            ahead = remaining[tables.successors[s, event]]
            remaining[s] += tables.probabilities[event, setting] * ahead
    return float(values[0])


@compiled
def _extreme_durations(tables: _Tables) -> Array:
    """The shortest and the longest expected duration of each setting."""
    n_settings = tables.costs.shape[1]
    least, times = np.full((2, n_settings), np.inf), np.empty(n_settings)
    for s in range(len(tables.forced)):
        if not tables.forced[s]:
            times[:] = 0
            for f in range(len(tables.durations)):
                _add_multiple(tables.features[s, f], tables.durations, f, times)
            for setting in range(n_settings):
                least[0, setting] = lesser(times[setting], least[0, setting])
                least[1, setting] = lesser(-times[setting], least[1, setting])
    return np.abs(least.T.copy().ravel())


@inlined
def _run_from(values: Array, tables: _Tables, s: int, totals: Array, times: Array) -> None:
    """Each setting's expected cost plus next value, and its expected duration, from state `s`."""
    for setting in range(len(totals)):
        totals[setting] = times[setting] = 0
    for f in range(len(tables.costs)):
        _add_multiple(tables.features[s, f], tables.durations, f, times)
    for event in range(len(tables.probabilities)):
        _add_multiple(values[tables.successors[s, event]], tables.probabilities, event, totals)
    for setting in range(len(totals) if tables.log_discount else 0):
        totals[setting] *= math.exp(tables.log_discount * times[setting])
    for f in range(len(tables.costs)):
        _add_multiple(tables.features[s, f], tables.costs, f, totals)


@inlined
def _add_multiple(factor: float, table: Array, row: int, sums: Array) -> None:
    for setting in range(np.uint64(len(sums))):
        sums[setting] += factor * table[np.uint64(row), setting]


@inlined
def _first_least(numbers: Array, first: int) -> int:
    least, at = numbers[first], first
    for k in range(np.uint64(first + 1), np.uint64(len(numbers))):
        if numbers[k] < least:
            least, at = numbers[k], np.int64(k)  # type: ignore[assignment]
    return at
