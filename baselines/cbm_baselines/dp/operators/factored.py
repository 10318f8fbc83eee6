"""The backup of a model of components, without listing the joint actions.

Let x be the levels before maintenance, and y the post-decision levels. An action has an *option*
per component, from its action table, and a *mode*: the set of components to inspect, or the
inspection interval. Then

    stay(y) = min over inspections of (their cost + running costs(y) + discount * E[v | y])
    act(x)  = min over options of (their costs + stay(the levels y to which they lead))
    T v(x)  = state cost(x) + min(stay(x), set-up cost + act(x))

The options' costs add up over the components, so the minimum in `act` is taken one component at a
time. That is exact because each option has a certain outcome. If there are several inspection
intervals, all three lines are computed for each, and the least residual is kept. A capacity or a
random repair needs the minimum of `joint_options` instead.
"""

import abc
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import lesser
from cbm_baselines.dp.operators.base import NO_DECISIONS, BellmanOperator, Best, Criterion, chunks
from cbm_envs.interface import Array, Component, ComponentModel, ComponentSimulator, by_count
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.runtime.threads import over_range

EMPTY = np.empty(0)
LEVELS_AT_ONCE = 2**17
RUN = 1024  # states that stay in the processor's first cache


class StateCosts(NamedTuple):
    """The cost of state s is `table[indices[s]]`, or `table[s]` if there are no `indices`."""

    table: Array
    indices: Array


class Interval(NamedTuple):
    """What turns the totals of one inspection interval into residuals."""

    setup_cost: Any
    weight: Any
    is_first: bool


class FactoredOperator(BellmanOperator):
    """A Bellman operator whose states are the cells of a tensor.

    A post-decision state is `mode * n_states + cell`. A decision is `code * len(modes) + mode`,
    where the code, below `n_codes`, says which options are taken. Each subclass has its own code,
    in which 0 stands for no maintenance.
    """

    def __init__(self, model: ComponentModel, shape: tuple[int, ...], n_codes: int) -> None:
        self.model, self.shape, self._n_codes = model, shape, n_codes
        self.simulator = ComponentSimulator(model)
        self.n_states = math.prod(shape)
        self.durations, self.action_sizes = model.durations, self.simulator.action_sizes
        n = len(model.components)
        # modes[mode, component]: the inspect bit or interval that selects the component's wear.
        if model.inspected:
            self.modes = np.array(list(itertools.product((0, 1), repeat=n)))
        else:
            self.modes = np.arange(len(self.durations))[:, None].repeat(n, axis=1)
        self.n_post_states = len(self.modes) * self.n_states
        self.low_memory = len(self.modes) == 1
        self.start = int(self.cells(np.zeros((1, n), np.int64))[0])
        self._buffers: dict[tuple[int, str], Array] = {}

    @abc.abstractmethod
    def cells(self, levels: Array) -> Array:
        """The cell of each row of levels."""

    @abc.abstractmethod
    def levels(self, cells: Array) -> Array:
        """The levels `[n, component]` of each cell. Lumped components come in ascending order."""

    @abc.abstractmethod
    def encode(self, levels: Array, options: Array) -> Array:
        """The code of each row of `options [n, component]`, taken at `levels`."""

    @abc.abstractmethod
    def decode(self, levels: Array, codes: Array) -> Array:
        """The options `[n, component]` that each code stands for at `levels`."""

    @abc.abstractmethod
    def expect(self, values: Array, mode: int, out: Array, scratch: Array = EMPTY) -> None:
        """Write the expected `values` after wear, from every cell. It may overwrite `scratch`."""

    @abc.abstractmethod
    def push(self, mass: Array, mode: int, out: Array) -> None:
        """Add to `out` the distribution of `mass` after wear: the transpose of `expect`."""

    @abc.abstractmethod
    def minimise(self, best: Best, group: int) -> None:
        """Lower `best` to its minimum over the options of one set-up group, at their own costs.

        The options that are chosen are added to the codes in `best.decisions`.
        """

    @property
    def n_decisions(self) -> int:
        return self._n_codes * len(self.modes)

    def index(self, observations: Array) -> Array:
        return self.cells(self.simulator.restore(observations))

    def observations(self, states: Array) -> Array:
        return self.simulator.observe(self.levels(states))

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        decided = self.simulator.decide(self.simulator.restore(observations), actions.astype(float))
        post_states = self._modes_of(decided) * self.n_states + self.cells(decided.levels)
        return post_states, decided.outcome[0], decided.outcome[1]

    def _modes_of(self, decided: Any) -> Array:
        if self.model.inspected:
            return np.asarray(decided.inspect @ 2 ** np.arange(decided.inspect.shape[1])[::-1])
        return np.asarray(decided.wait)

    def decisions(self, observations: Array, actions: Array) -> Array:
        levels = self.simulator.restore(observations)
        # The mode is the same for every outcome of a repair, so any noise will do.
        decided = self.simulator.decide(levels, actions.astype(float), np.zeros(levels.shape))
        codes = self.encode(levels, self.simulator.options(levels, actions))
        return np.asarray(codes * len(self.modes) + self._modes_of(decided))

    def actions(self, observations: Array, decisions: Array) -> Array:
        codes, modes = np.divmod(decisions.astype(np.int64), len(self.modes))
        columns = [self.decode(self.simulator.restore(observations), codes)]
        if self.model.inspected:
            columns.append(self.modes[modes])
        if self.model.waits is not None:
            columns.append(modes[:, None])
        return np.hstack(columns).astype(np.int64)

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        expected = np.empty((len(self.modes), self.n_states))
        missing, lock = set(range(len(expected))), threading.Lock()

        def look(post_states: Array) -> Array:
            # A policy may use few of the modes, so each is worked out when first asked for.
            with lock:
                asked = missing
                if len(missing) > 1:
                    asked = set(np.bincount(post_states.ravel() // self.n_states).nonzero()[0])
                for mode in missing & asked:
                    self.expect(values, int(mode), expected[mode])
                    missing.remove(mode)
            return np.asarray(expected.ravel()[post_states])

        return look

    def post_states_from(self, states: Array) -> Array:
        found = np.zeros(self.n_states, bool)
        found[states] = True
        found = self._cells_from(found)
        allowed = True if self.mode_costs is None else np.isfinite(self.mode_costs)
        return np.flatnonzero(np.broadcast_to(found & allowed, (len(self.modes), len(found))))

    def _cells_from(self, states: Array) -> Array:
        """Given a mask of `states`, that of the cells to which any options lead."""
        found = states.copy()
        for i, component in enumerate(self.model.components):
            cells, by_option = np.flatnonzero(found), component.actions.next_levels.T
            for part, after in itertools.product(self._chunks(len(cells)), by_option[1:]):
                levels = self.levels(cells[part])
                levels[:, i] = after[levels[:, i]]
                found[self.cells(levels)] = True
        return found

    def successors(self, post_states: Array) -> Array:
        if self.sparse:
            return super().successors(post_states)
        return np.flatnonzero(self._spread(post_states))

    def rows(self, post_states: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array(np.array([self._spread(one) for one in post_states[:, None]]))

    def _spread(self, post_states: Array) -> Array:
        """The sum of the next state's distributions from the distinct `post_states`."""
        modes, cells = np.divmod(post_states, self.n_states)
        reached = np.zeros(self.n_states)
        for mode in np.flatnonzero(np.bincount(modes)).tolist():
            mass = np.zeros(self.n_states)
            mass[cells[modes == mode]] = 1
            self.push(mass, mode, reached)
        return reached

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> Array | None:
        found = Best(residual, NO_DECISIONS if decisions is None else decisions)
        stay = Best(self.buffer("stay"), np.empty_like(found.decisions))
        act, weights = found, EMPTY
        if len(self.durations) > 1:
            act = Best(self.buffer("act"), np.empty_like(found.decisions))
            weights = self.buffer("weights")
        for i, duration in enumerate(self.durations.tolist()):
            self._stay(values, i, criterion.discount_factor(duration), stay, act.totals)
            over_range(partial(_copy, stay, act), len(values), len(values))
            self._act(act)
            setup, weight = map(self.precision, (self.model.setup_cost, criterion.weight(duration)))
            terms = Interval(setup, weight, i == 0)
            task = partial(finish, values, stay, act, self.state_costs, terms, found, weights)
            over_range(task, len(values), len(values))
        return weights if len(weights) else None

    def release(self) -> None:
        self._buffers.clear()
        for name in ("state_costs", "mode_costs"):
            vars(self).pop(name, None)

    def buffer(self, name: str, size: int | None = None) -> Array:
        """Memory that is kept between calls. Threads share operators, so each has its own."""
        size = self.n_states if size is None else size
        key = threading.get_ident(), name
        found = self._buffers.get(key)
        if found is None or len(found) < size:
            found = self._buffers[key] = np.empty(size)
        return found.view(self.precision)[: len(found)]

    def _stay(self, values: Array, interval: int, factor: float, stay: Best, spare: Array) -> None:
        """Write stay(y). Its decisions are the modes alone, as doing nothing has the code 0."""
        self._after_wear(values, interval, factor, stay.totals, spare)
        stay.decisions[:] = interval
        for mode in range(1, len(self.modes) if self.model.inspected else 0):
            self._after_wear(values, mode, factor, spare, EMPTY)
            _take_lower(stay, spare, mode)

    def _after_wear(
        self, values: Array, mode: int, factor: float, out: Array, spare: Array
    ) -> None:
        self.expect(values, mode, out, spare)
        if factor != 1:
            out *= self.precision(factor)
        if self.mode_costs is not None:
            out += self.mode_costs[mode]

    def _act(self, act: Best) -> None:
        """Turn stay(y) into act(x). A group's set-up cost is paid only if it is maintained."""
        for group, setup in enumerate(self.model.group_setup_cost):
            within = (
                Best(act.totals + self.precision(setup), act.decisions.copy()) if setup else act
            )
            self.minimise(within, group)
            if setup:
                _take_lower(act, *within)

    def _chunks(self, length: int) -> list[slice]:
        return chunks(length, 1 + LEVELS_AT_ONCE // len(self.model.components))

    def all_levels(self) -> Iterator[tuple[slice, Array]]:
        """The levels of every cell, in chunks."""
        for part in self._chunks(self.n_states):
            yield part, self.levels(np.arange(part.start, part.stop))

    @abc.abstractmethod
    def add_up(self, terms: dict[Component, Array]) -> Array:
        """For each cell, the sum of each component's term `[level]`, which must fit in a byte."""

    @cached_property
    def state_costs(self) -> StateCosts:
        """The cost of each state, in one byte per state if it takes at most 256 values."""
        cost, no_indices = self.model.state_cost, np.empty(0, np.uint8)
        if cost is None:
            return StateCosts(EMPTY, no_indices)
        if self.n_states < LEVELS_AT_ONCE:
            return StateCosts(np.concatenate([cost(x) for _, x in self.all_levels()]), no_indices)
        if (counted := by_count(self.model, cost, 1)) and counted[1].size <= 256:
            return StateCosts(counted[1][0], self.add_up(counted[0]))
        known: dict[float, int] = {}
        table, indices = EMPTY, np.zeros(self.n_states, np.uint8)
        for part, levels in self.all_levels():
            costs = cost(levels)
            if len(indices):
                distinct = np.unique(costs)
                own = np.array([known.setdefault(x, len(known)) for x in distinct.tolist()])
                if len(known) <= 256:
                    indices[part] = own[distinct.searchsorted(costs)]
                    continue
                table, indices = np.array(list(known))[indices], no_indices
            table[part] = costs
        return StateCosts(np.array(list(known)) if len(indices) else table, indices)

    @cached_property
    def mode_costs(self) -> Array | None:
        """The costs after maintenance, `[mode, cell]`; None if there are none.

        They are infinite where a forced replacement or inspection has been left out.
        """
        model, simulator = self.model, self.simulator
        if not has_mode_costs(model):
            return None
        before = model.state_cost.name if model.state_cost else None
        parts = [2 + i for i, name in enumerate(simulator.parts) if name != before]
        table = np.empty((len(self.modes), self.n_states))
        for part, levels in self.all_levels():
            actions = np.zeros((len(levels), len(simulator.action_sizes)))
            forced = simulator.flags("forced", levels).any(axis=1)
            for mode, choice in enumerate(self.modes):
                rest = actions[:, levels.shape[1] :]
                rest[:] = choice[: rest.shape[1]]
                decided = simulator.decide(levels, actions)
                barred = forced | (decided.inspect > choice).any(axis=1)
                table[mode, part] = np.where(barred, np.inf, decided.outcome[parts].sum(axis=0))
        return table


def _copy(source: Best, out: Best, start: int, stop: int) -> None:
    out.totals[start:stop] = source.totals[start:stop]
    out.decisions[start:stop] = source.decisions[start:stop]


def _take_lower(best: Best, totals: Array, decisions: Array | int) -> None:
    if len(best.decisions):
        np.copyto(best.decisions, decisions, where=totals < best.totals)
    np.minimum(best.totals, totals, out=best.totals)


def has_mode_costs(model: ComponentModel) -> bool:
    own = any(kind.forced.any() or kind.running_cost.any() for kind in model.kinds)
    return bool(own or model.inspected or model.step_cost or model.running_cost)


@compiled_in_place
def finish(
    values: Array,
    stay: Best,
    act: Best,
    costs: StateCosts,
    terms: Interval,
    found: Best,
    weights: Array,
    start: int,
    stop: int,
) -> None:
    """Write the residual (T v - v) / weight into `found`, wherever it is the least so far."""
    for first in range(start, stop, RUN):
        last = np.uint64(min(first + RUN, stop))
        _take_cheaper(stay, act, costs, terms.setup_cost, np.uint64(first), last)
        _record_least(values, act, terms, found, weights, np.uint64(first), last)


@inlined
def _take_cheaper(
    stay: Best, act: Best, costs: StateCosts, setup_cost: float, first: np.uint64, last: np.uint64
) -> None:
    """Turn `act` into T v. Each term has a loop of its own, so that it vectorises."""
    if len(act.decisions):
        for s in range(first, last):
            if stay.totals[s] <= act.totals[s] + setup_cost:
                act.decisions[s] = stay.decisions[s]
    for s in range(first, last):
        act.totals[s] = lesser(stay.totals[s], act.totals[s] + setup_cost)
    if len(costs.indices):
        for s in range(first, last):
            act.totals[s] += costs.table[costs.indices[s]]
    elif len(costs.table):
        for s in range(first, last):
            act.totals[s] += costs.table[s]


@inlined
def _record_least(
    values: Array,
    act: Best,
    terms: Interval,
    found: Best,
    weights: Array,
    first: np.uint64,
    last: np.uint64,
) -> None:
    """With a single interval there are no `weights`, and `found` is `act` itself."""
    for s in range(first, last):
        act.totals[s] = (act.totals[s] - values[s]) / terms.weight
    for s in range(first, last if len(weights) else first):
        if terms.is_first or act.totals[s] < found.totals[s]:
            found.totals[s], weights[s] = act.totals[s], terms.weight
            if len(found.decisions):
                found.decisions[s] = act.decisions[s]
