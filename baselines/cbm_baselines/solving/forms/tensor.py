"""What the product and count forms share: the minimum over actions, one axis at a time."""

import abc
import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.solving.forms.base import Criterion, Form, chunks
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.threads import over_range

NO_POSTS = np.empty(0, np.int64)


class Axis(NamedTuple):
    """The replacements along one axis, in the order in which their minimum is taken."""

    size: int
    group: int
    sources: Array
    targets: Array
    prices: Array


class TensorForm(Form):
    """States are the cells of a tensor. A post is `mode * n_states + cell`.

    A mode is the rest of an action once replacements are made: a wait, or a set of inspections.
    """

    def __init__(self, model: ComponentModel, axes: list[Axis]) -> None:
        self.model, self.axes = model, axes
        self.simulator = ComponentSimulator(model)
        self.shape = tuple(axis.size for axis in axes)
        self.n_states = math.prod(self.shape)
        self.durations = model.durations
        n = len(model.components)
        # choices[mode, component] selects the component's wear.
        if model.inspected:
            self.choices = np.array(list(itertools.product((0, 1), repeat=n)))
        else:
            self.choices = np.repeat(np.arange(len(self.durations))[:, None], n, axis=1)
        self.n_posts = len(self.choices) * self.n_states
        self.start = int(self.cells(np.zeros((1, n), np.int64))[0])
        self._buffers: dict[str, Array] = {}

    @abc.abstractmethod
    def cells(self, levels: Array) -> Array:
        """The cell of each row of levels."""

    @abc.abstractmethod
    def levels(self, cells: Array) -> Array:
        """Levels `[n, component]` of each cell."""

    @abc.abstractmethod
    def replaced(self, levels: Array, cells: Array) -> Array:
        """Which components to replace to get from `levels` to `cells`."""

    @abc.abstractmethod
    def expect(self, values: Array, mode: int, out: Array) -> None:
        """Write the expected `values` after wear, from every cell."""

    @abc.abstractmethod
    def push(self, mass: Array, mode: int, out: Array) -> None:
        """Add to `out` where wear takes `mass`: the transpose of `expect`."""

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

    def actions(self, observations: Array, posts: Array) -> Array:
        modes, cells = np.divmod(posts.astype(np.int64), self.n_states)
        columns = [self.replaced(self.simulator.restore(observations), cells)]
        if self.model.inspected:
            columns.append(self.choices[modes])
        if self.model.waits is not None:
            columns.append(modes[:, None])
        return np.hstack(columns).astype(np.int64)

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        expected = np.empty((len(self.choices), self.n_states))
        missing = set(range(len(expected)))

        def look(posts: Array) -> Array:
            # A policy may use few of the modes, so each is worked out when first asked for.
            asked = (
                np.bincount(posts.ravel() // self.n_states).nonzero()[0]
                if len(missing) > 1
                else missing
            )
            for mode in missing & set(asked):
                self.expect(values, int(mode), expected[mode])
                missing.remove(mode)
            return np.asarray(expected.ravel()[posts])

        return look

    def successors(self, posts: Array) -> Array:
        return super().successors(posts) if self.sparse else np.flatnonzero(self._spread(posts))

    def rows(self, posts: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array(np.array([self._spread(post) for post in posts[:, None]]))

    def _spread(self, posts: Array) -> Array:
        modes, cells = np.divmod(posts, self.n_states)
        reached = np.zeros(self.n_states)
        for mode in np.flatnonzero(np.bincount(modes)).tolist():
            mass = np.zeros(self.n_states)
            mass[cells[modes == mode]] = 1
            self.push(mass, mode, reached)
        return reached

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, posts: Array | None = None
    ) -> Array | None:
        keep, weight = criterion.keep(self.durations), criterion.weight(self.durations)
        several = len(self.durations) > 1
        stay = self._buffer("stay")
        best = self._buffer("best") if several else residual
        pace = self._buffer("pace") if several else np.empty(0)
        stay_posts = best_posts = chosen = NO_POSTS
        if posts is not None:
            chosen = posts
        for wait in range(len(self.durations)):
            self._after_wear(values, wait, keep[wait], stay)
            if posts is not None:
                stay_posts = np.arange(self.n_states, dtype=posts.dtype) + wait * self.n_states
            for mode in range(1, len(self.choices) if self.model.inspected else 0):
                self._after_wear(values, mode, keep[0], best)
                if posts is not None:
                    better = np.flatnonzero(best < stay)
                    stay_posts[better] = better + mode * self.n_states
                np.minimum(stay, best, out=stay)
            np.copyto(best, stay)
            best_posts = stay_posts.copy()
            self._replace(best, best_posts)
            arguments = (
                values, stay, stay_posts, best, best_posts, self.model.setup_cost,
                self._state_costs, weight[wait], wait == 0, residual, chosen, pace,
            )  # fmt: skip
            over_range(partial(_finish, *arguments), len(stay), len(stay))
        return pace if several else None

    def release(self) -> None:
        self._buffers.clear()
        for name in ("_state_costs", "_mode_costs"):
            vars(self).pop(name, None)

    def _buffer(self, name: str, size: int | None = None) -> Array:
        size = self.n_states if size is None else size
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = np.empty(size)
        return self._buffers[name]

    def _after_wear(self, values: Array, mode: int, keep: float, out: Array) -> None:
        self.expect(values, mode, out)
        if keep != 1:
            out *= keep
        if self._mode_costs is not None:
            out += self._mode_costs[mode]

    def _replace(self, best: Array, posts: Array) -> None:
        """Lower `best` to its minimum over all sets of replacements, without the set-up cost."""
        for group, setup in enumerate(self.model.group_setup_cost):
            within, within_posts = (best.copy(), posts.copy()) if setup else (best, posts)
            for position, axis in enumerate(self.axes):
                if axis.group == group:
                    self._relax(within, within_posts, position)
            if setup:
                within += setup
                if len(posts):
                    np.copyto(posts, within_posts, where=within < best)
                np.minimum(best, within, out=best)

    def _relax(self, best: Array, posts: Array, position: int) -> None:
        axis = self.axes[position]
        inner = math.prod(self.shape[position + 1 :])
        edges = (axis.size, inner, axis.sources, axis.targets, axis.prices)
        over_range(partial(_relax, best, posts, *edges), len(best) // axis.size, len(best))

    @cached_property
    def _state_costs(self) -> Array:
        cost = self.model.state_cost
        table = np.empty(self.n_states if cost else 0)
        for part in chunks(len(table)):
            table[part] = cost(self.levels(np.arange(part.start, part.stop))) if cost else 0
        return table

    @cached_property
    def _mode_costs(self) -> Array | None:
        """`[mode, cell]`: what is paid after replacements; infinite where a rule forbids it."""
        model = self.model
        if not has_mode_costs(model):
            return None
        table = np.empty((len(self.choices), self.n_states))
        for part in chunks(self.n_states):
            levels = self.levels(np.arange(part.start, part.stop))
            forced = self.simulator.flags("forced", levels).any(axis=1)
            actions = np.zeros((len(levels), len(self.simulator.action_sizes)))
            for mode, choice in enumerate(self.choices):
                rest = actions[:, levels.shape[1] :]
                rest[:] = choice[: rest.shape[1]]
                made = self.simulator.decide(levels, actions)
                barred = forced | (made.inspect > choice).any(axis=1)
                table[mode, part] = np.where(barred, np.inf, made.outcome[0])
            if model.state_cost:
                table[:, part] -= self._state_costs[part]
        return table


def has_mode_costs(model: ComponentModel) -> bool:
    own = any(kind.forced.any() or kind.running_cost.any() for kind in model.kinds)
    return bool(own or model.inspected or model.step_cost or model.running_cost)


@compiled
def _relax(
    best: Array, posts: Array, size: int, inner: int,
    sources: Array, targets: Array, prices: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """One axis's replacements, on the fibres `start` to `stop` along it."""
    u = np.uint64
    if inner < 8 and not len(posts):  # too short to vectorise: go fibre by fibre
        base, within = start // inner * size * inner, start % inner
        for _ in range(stop - start):
            for edge in range(len(sources)):
                here = u(base + within + sources[edge] * inner)
                there = u(base + within + targets[edge] * inner)
                best[here] = min(best[here], best[there] + prices[edge])
            within += 1
            if within == inner:
                base, within = base + size * inner, 0
        return
    while start < stop:
        within = start % inner
        run = min(inner - within, stop - start, 2048)
        base = (start - within) * size + within
        for edge in range(len(sources)):
            here, there = u(base + sources[edge] * inner), u(base + targets[edge] * inner)
            price = prices[edge]
            if len(posts):
                for t in range(u(run)):
                    if best[there + t] + price < best[here + t]:
                        best[here + t] = best[there + t] + price
                        posts[here + t] = posts[there + t]
            else:
                for t in range(u(run)):
                    best[here + t] = min(best[here + t], best[there + t] + price)
        start += run


@compiled
def _finish(
    values: Array, stay: Array, stay_posts: Array, best: Array, best_posts: Array, setup: float,
    state_costs: Array, weight: float, first: bool, residual: Array, posts: Array, pace: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    scale = 1 / weight
    for s in range(np.uint64(start), np.uint64(stop)):
        act = best[s] + setup
        total = min(stay[s], act) - values[s]
        if len(state_costs):
            total += state_costs[s]
        if first or total * scale < residual[s]:
            if len(posts):
                posts[s] = best_posts[s] if act < stay[s] else stay_posts[s]
            if len(pace):
                pace[s] = weight
            residual[s] = total * scale
