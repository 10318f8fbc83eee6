"""What the product and count forms share: a backup that never lists the sets of replacements.

    stay(y) = min over inspections of (their cost + running costs(y) + keep * E[v | y])
    act(x)  = min over y that replacements lead to from x of (their prices + stay(y))
    T v(x)  = state cost(x) + min(stay(x), set-up cost + act(x))

The minimum in `act` is taken one component at a time. With waits, all of it is done for each wait.
"""

import abc
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import NO_POST_STATES, BellmanOperator, Best, Criterion, chunks
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.runtime.threads import over_range

NOTHING = np.empty(0)
LEVELS_AT_ONCE = 2**17
RUN = 1024  # states that stay in the processor's first cache


class CodedCosts(NamedTuple):
    """The cost of state s is `prices[codes[s]]`, or `prices[s]` if there are no codes."""

    prices: Array
    codes: Array


class Wait(NamedTuple):
    """What turns one wait's totals into residuals."""

    setup_cost: float
    weight: float
    is_first: bool


class FactoredOperator(BellmanOperator):
    """States are the cells of a tensor. A post is `mode * n_states + cell`.

    A mode is the rest of an action once replacements are made: a wait, or a set of inspections.
    """

    def __init__(self, model: ComponentModel, shape: tuple[int, ...]) -> None:
        self.model, self.shape = model, shape
        self.simulator = ComponentSimulator(model)
        self.n_states = math.prod(shape)
        self.durations, self.action_sizes = model.durations, self.simulator.action_sizes
        n = len(model.components)
        # modes[mode, component] selects the component's wear.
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
        """Levels `[n, component]` of each cell. Counted components come in rising order."""

    @abc.abstractmethod
    def replaced(self, levels: Array, cells: Array) -> Array:
        """Which components to replace to get from `levels` to `cells`."""

    @abc.abstractmethod
    def expect(self, values: Array, mode: int, out: Array, scratch: Array = NOTHING) -> None:
        """Write the expected `values` after wear, from every cell. `scratch` is memory to spare."""

    @abc.abstractmethod
    def push(self, mass: Array, mode: int, out: Array) -> None:
        """Add to `out` where wear takes `mass`: the transpose of `expect`."""

    @abc.abstractmethod
    def relax(self, best: Best, group: int) -> None:
        """Lower `best` to its minimum over all replacements in a group, at their own prices."""

    def index(self, observations: Array) -> Array:
        return self.cells(self.simulator.restore(observations))

    def observations(self, states: Array) -> Array:
        return self.simulator.observe(self.levels(states))

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        made = self.simulator.decide(self.simulator.restore(observations), actions.astype(float))
        modes = made.wait
        if self.model.inspected:
            modes = made.inspect @ 2 ** np.arange(made.inspect.shape[1])[::-1]
        return modes * self.n_states + self.cells(made.levels), made.outcome[0], made.outcome[1]

    def actions(self, observations: Array, post_states: Array) -> Array:
        modes, cells = np.divmod(post_states.astype(np.int64), self.n_states)
        columns = [self.replaced(self.simulator.restore(observations), cells)]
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
        for i, component in enumerate(self.model.components):
            after = np.arange(component.n_levels)
            after = np.where(component.replaceable, component.replaced_to, after)
            cells = np.flatnonzero(found)
            for part in self._chunks(len(cells)):
                levels = self.levels(cells[part])
                levels[:, i] = after[levels[:, i]]
                found[self.cells(levels)] = True
        allowed = True if self.mode_costs is None else np.isfinite(self.mode_costs)
        return np.flatnonzero(np.broadcast_to(found & allowed, (len(self.modes), len(found))))

    def successors(self, post_states: Array) -> Array:
        return (
            super().successors(post_states)
            if self.sparse
            else np.flatnonzero(self._spread(post_states))
        )

    def rows(self, post_states: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array(
            np.array([self._spread(post_state) for post_state in post_states[:, None]])
        )

    def _spread(self, post_states: Array) -> Array:
        modes, cells = np.divmod(post_states, self.n_states)
        reached = np.zeros(self.n_states)
        for mode in np.flatnonzero(np.bincount(modes)).tolist():
            mass = np.zeros(self.n_states)
            mass[cells[modes == mode]] = 1
            self.push(mass, mode, reached)
        return reached

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, post_states: Array | None = None
    ) -> Array | None:
        found = Best(residual, NO_POST_STATES if post_states is None else post_states)
        stay = Best(self.buffer("stay"), np.empty_like(found.post_states))
        act, pace = found, NOTHING
        if len(self.durations) > 1:
            act, pace = (
                Best(self.buffer("act"), np.empty_like(found.post_states)),
                self.buffer("pace"),
            )
        for wait, duration in enumerate(self.durations.tolist()):
            self._stay(values, wait, criterion.keep(duration), stay, act.totals)
            act.totals[:] = stay.totals
            if post_states is not None:
                act.post_states[:] = stay.post_states
            self._act(act)
            terms = Wait(float(self.model.setup_cost), criterion.weight(duration), wait == 0)
            task = partial(finish, values, stay, act, self.state_costs, terms, found, pace)
            over_range(task, len(values), len(values))
        return pace if len(pace) else None

    def release(self) -> None:
        self._buffers.clear()
        for name in ("state_costs", "mode_costs"):
            vars(self).pop(name, None)

    def buffer(self, name: str, size: int | None = None) -> Array:
        """Memory that is kept between calls. Each thread has its own, as forms are shared."""
        size = self.n_states if size is None else size
        key = threading.get_ident(), name
        found = self._buffers.get(key)
        if found is None or len(found) < size:
            found = self._buffers[key] = np.empty(size)
        return found

    def _stay(self, values: Array, wait: int, keep: float, stay: Best, spare: Array) -> None:
        self._after_wear(values, wait, keep, stay.totals, spare)
        if len(stay.post_states):
            first = wait * self.n_states
            stay.post_states[:] = np.arange(
                first, first + self.n_states, dtype=stay.post_states.dtype
            )
        for mode in range(1, len(self.modes) if self.model.inspected else 0):
            self._after_wear(values, mode, keep, spare, NOTHING)
            if len(stay.post_states):
                better = np.flatnonzero(spare < stay.totals)
                stay.post_states[better] = better + mode * self.n_states
            np.minimum(stay.totals, spare, out=stay.totals)

    def _after_wear(self, values: Array, mode: int, keep: float, out: Array, spare: Array) -> None:
        self.expect(values, mode, out, spare)
        if keep != 1:
            out *= keep
        if self.mode_costs is not None:
            out += self.mode_costs[mode]

    def _act(self, act: Best) -> None:
        for group, setup in enumerate(self.model.group_setup_cost):
            if not setup:
                self.relax(act, group)
                continue
            within = Best(act.totals + setup, act.post_states.copy())
            self.relax(within, group)
            if len(act.post_states):
                np.copyto(act.post_states, within.post_states, where=within.totals < act.totals)
            np.minimum(act.totals, within.totals, out=act.totals)

    def _chunks(self, length: int) -> list[slice]:
        return chunks(length, 1 + LEVELS_AT_ONCE // len(self.model.components))

    def all_levels(self) -> Iterator[tuple[slice, Array]]:
        """The levels of every cell, a run of cells at a time."""
        for part in self._chunks(self.n_states):
            yield part, self.levels(np.arange(part.start, part.stop))

    @cached_property
    def state_costs(self) -> CodedCosts:
        """A byte per state, for as long as the cost takes few values."""
        cost, no_codes = self.model.state_cost, np.empty(0, np.uint8)
        if cost is None:
            return CodedCosts(NOTHING, no_codes)
        if self.n_states < LEVELS_AT_ONCE:
            return CodedCosts(np.concatenate([cost(x) for _, x in self.all_levels()]), no_codes)
        known: dict[float, int] = {}
        prices, codes = NOTHING, np.zeros(self.n_states, np.uint8)
        for part, levels in self.all_levels():
            costs = cost(levels)
            if len(codes):
                distinct = np.unique(costs)
                own = np.array([known.setdefault(x, len(known)) for x in distinct.tolist()])
                if len(known) <= 256:
                    codes[part] = own[distinct.searchsorted(costs)]
                    continue
                prices, codes = np.array(list(known))[codes], no_codes
            prices[part] = costs
        return CodedCosts(np.array(list(known)) if len(codes) else prices, codes)

    @cached_property
    def mode_costs(self) -> Array | None:
        """`[mode, cell]`: what is paid after replacements; infinite where a rule forbids it."""
        model, simulator = self.model, self.simulator
        if not has_mode_costs(model):
            return None
        before = model.state_cost.name if model.state_cost else None
        parts = [2 + i for i, name in enumerate(simulator.parts) if name != before]
        table = np.empty((len(self.modes), self.n_states))
        for part, levels in self.all_levels():
            forced = simulator.flags("forced", levels).any(axis=1)
            actions = np.zeros((len(levels), len(simulator.action_sizes)))
            for mode, choice in enumerate(self.modes):
                rest = actions[:, levels.shape[1] :]
                rest[:] = choice[: rest.shape[1]]
                made = simulator.decide(levels, actions)
                barred = forced | (made.inspect > choice).any(axis=1)
                table[mode, part] = np.where(barred, np.inf, made.outcome[parts].sum(axis=0))
        return table


def has_mode_costs(model: ComponentModel) -> bool:
    own = any(kind.forced.any() or kind.running_cost.any() for kind in model.kinds)
    return bool(own or model.inspected or model.step_cost or model.running_cost)


@compiled_in_place
def finish(
    values: Array,
    stay: Best,
    act: Best,
    costs: CodedCosts,
    wait: Wait,
    found: Best,
    pace: Array,
    start: int,
    stop: int,
) -> None:
    """The residual (T v - v) / weight, wherever this wait's is the least so far."""
    for first in range(start, stop, RUN):
        last = np.uint64(min(first + RUN, stop))
        _take_cheaper(stay, act, costs, wait.setup_cost, np.uint64(first), last)
        _keep_least(values, act, wait, found, pace, np.uint64(first), last)


@inlined
def _take_cheaper(
    stay: Best, act: Best, costs: CodedCosts, setup_cost: float, first: np.uint64, last: np.uint64
) -> None:
    """Turn `act` into T v. Each term has a loop of its own, so that it vectorises."""
    if len(act.post_states):
        for s in range(first, last):
            if stay.totals[s] <= act.totals[s] + setup_cost:
                act.post_states[s] = stay.post_states[s]
    for s in range(first, last):
        act.totals[s] = min(stay.totals[s], act.totals[s] + setup_cost)
    if len(costs.codes):
        for s in range(first, last):
            act.totals[s] += costs.prices[costs.codes[s]]
    elif len(costs.prices):
        for s in range(first, last):
            act.totals[s] += costs.prices[s]


@inlined
def _keep_least(
    values: Array,
    act: Best,
    wait: Wait,
    found: Best,
    pace: Array,
    first: np.uint64,
    last: np.uint64,
) -> None:
    """With a single wait there is no `pace`, and `found` is `act` itself."""
    for s in range(first, last):
        act.totals[s] = (act.totals[s] - values[s]) / wait.weight
    for s in range(first, last if len(pace) else first):
        if wait.is_first or act.totals[s] < found.totals[s]:
            found.totals[s], pace[s] = act.totals[s], wait.weight
            if len(found.post_states):
                found.post_states[s] = act.post_states[s]
