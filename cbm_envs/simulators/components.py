"""The compiled simulator of any `ComponentModel`."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.memory import require_memory
from cbm_envs.models.components import ComponentModel, SharedCost
from cbm_envs.simulators.base import Simulator, bit_masks
from cbm_envs.simulators.listed_step import listed_step

# Shared costs are Python functions. Up to this many cells they are tabulated, for speed.
TABULATE_UP_TO = 50_000
# Up to this many pairs of a state and an action, all decisions are.
LIST_UP_TO = 70_000

# Columns of the table of levels, which has a row per kind of component, replace bit and level.
POST, LOAD, MUST_INSPECT, REPLACED = range(4)
PREVENTIVE, CORRECTIVE, RUNNING, INSPECTION = range(4)
# Columns of the table of components.
FIRST, N_LEVELS, GROUP, STRIDE = range(4)

Tables = tuple[Array, Array]


class Decision(NamedTuple):
    """The deterministic half of a step."""

    levels: Array  # [n, component], after replacements
    inspect: Array  # [n, component]
    wait: Array  # [n]
    outcome: Array  # as `Simulator.step` returns it


class ComponentSimulator(Simulator):
    """Its state is the levels `[n, component]`."""

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.n = n = len(model.components)
        self._shapes = np.array([component.shape for component in model.components])
        self.observation_sizes = self._shapes.T.flatten()
        waits = [] if model.waits is None else [len(model.waits)]
        self.action_sizes = np.array([2] * n * (1 + model.inspected) + waits)
        running = any(kind.running_cost.any() for kind in model.kinds)
        optional = (
            "inspection" if model.inspected or model.step_cost else None,
            "running" if running else None,
            model.state_cost.name if model.state_cost else None,
            model.running_cost.name if model.running_cost else None,
        )
        self.parts = ("setup", "preventive", "corrective", *filter(None, optional))
        if len({"cost", "duration", *self.parts}) < 2 + len(self.parts):
            raise ValueError(f"a shared cost needs a name of its own, got parts {self.parts}")
        self._part_rows = np.array([2 + self.parts.index(p) if p else -1 for p in optional])
        self._tabulated = model.n_states * len(model.durations) <= TABULATE_UP_TO
        self._python_costs = bool(model.state_cost or model.running_cost) and not self._tabulated
        self._plain = self._shapes.shape[1] == 1

    def start(self, n: int) -> Array:
        return np.zeros((n, self.n), np.int64)

    def observe(self, state: Array) -> Array:
        if self._plain:
            return state.copy()
        labels, first = self._labels
        if len(state) == 1:  # quicker than a compiled call
            shown: Array = labels.take(first + state, 1).reshape(1, -1)
            return shown
        return _look_up(state, labels, first[0])

    def restore(self, observations: Array) -> Array:
        return self._levels(observations)

    def _levels(self, observations: Array) -> Array:
        digits = observations.reshape(len(observations), -1, self.n)
        levels = np.zeros((len(observations), self.n), np.int64)
        for place in range(digits.shape[1]):
            levels = levels * self._shapes[:, place] + digits[:, place]
        return levels

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        noise = rng.random((len(state), self.n))
        if self._listing is None:
            return self._advance(state, actions, noise, self._with_wear)
        outcome = np.empty((2 + len(self.parts), len(state)))
        listed_step(state, actions, noise, outcome, *self._listing)
        return outcome

    def decide(self, levels: Array, actions: Array) -> Decision:
        """The effect and cost of checked actions, without any wear."""
        post = np.array(levels, np.int64, order="C")
        outcome = self._advance(post, actions, np.empty((0, 0)), self._without_wear)
        inspect = np.zeros(post.shape, bool)
        if self.model.inspected:
            inspect = (actions[:, self.n :] > 0) | self.flags("must_inspect", post)
        wait = actions[:, -1] if self.model.waits is not None else np.zeros(len(post))
        return Decision(post, inspect, wait.astype(np.int64), outcome)

    def masks(self, observations: Array) -> Array:
        levels = self._levels(observations)
        masks = [bit_masks(self.flags("forced", levels), ~self.flags("replaceable", levels))]
        if self.model.inspected:
            forced = self.flags("must_inspect", levels)
            masks.append(bit_masks(forced, np.zeros_like(forced)))
        if self.model.waits is not None:
            masks.append(np.ones((len(levels), len(self.model.waits)), bool))
        return np.hstack(masks)

    def flags(self, name: str, levels: Array) -> Array:
        """The table `name` of each component, at `levels`."""
        flags = np.empty(levels.shape, getattr(self.model.components[0], name).dtype)
        for kind, positions in self.model.kinds.items():
            flags[:, positions] = getattr(kind, name)[levels[:, positions]]
        return flags

    def _advance(self, state: Array, actions: Array, noise: Array, tables: Tables) -> Array:
        outcome = np.empty((2 + len(self.parts), len(state)))
        if not self._python_costs:
            _step(state, actions, noise, state, outcome, *tables)
            return outcome
        model, post = self.model, np.empty_like(state)
        before = model.state_cost(state) if model.state_cost else None
        _step(state, actions, noise, post, outcome, *tables)
        if before is not None:
            outcome[self._part_rows[2]] = before
            outcome[0] += before
        if model.running_cost:
            waits = 0 if model.waits is None else actions[:, -1].astype(np.int64)
            outcome[self._part_rows[3]] = after = model.running_cost(post, waits)
            outcome[0] += after
        return outcome

    @cached_property
    def _with_wear(self) -> Tables:
        return _pack(*self._prices, *self._wear)

    @cached_property
    def _without_wear(self) -> Tables:
        return _pack(*self._prices, *np.empty((3, 0, 0)))

    @cached_property
    def _listing(self) -> tuple[Array, ...] | None:
        """For a small model, the arguments of `listed_step`: every decision, made in advance."""
        sizes = [*self.model.sizes, *self.action_sizes.tolist()]
        if math.prod(sizes) > LIST_UP_TO:
            return None
        levels, actions = np.split(np.indices(sizes).reshape(len(sizes), -1).T, [self.n], axis=1)
        made, (rows, cdf, jumps) = self.decide(levels, actions.astype(float, order="C")), self._wear
        loads = self.flags("load", made.levels)
        others = loads.sum(axis=1, keepdims=True) - loads
        indices = np.stack([made.inspect + made.wait[:, None], others, made.levels], axis=-1)
        moves = np.stack([rows[:, 0] + (indices * rows[:, 1:]).sum(axis=-1), made.levels], axis=-1)
        return np.array(sizes), made.outcome.T.copy(), moves.astype(np.int32, order="C"), cdf, jumps

    @cached_property
    def _labels(self) -> tuple[Array, Array]:
        digits = [np.indices(kind.shape).reshape(len(kind.shape), -1) for kind in self.model.kinds]
        return np.hstack(digits), self._prices[0][None, :, FIRST] // 2

    @cached_property
    def _prices(self) -> tuple[Array, ...]:
        model = self.model
        layout = np.zeros((self.n, 4), np.int64)
        effects, costs, first = [], [], 0
        for kind, positions in model.kinds.items():
            layout[positions, :STRIDE] = first, kind.n_levels, kind.group
            first += 2 * kind.n_levels
            for replaced in (kind.forced, kind.replaceable):
                post = np.where(replaced, kind.replaced_to, np.arange(kind.n_levels))
                price = replaced * kind.replacement_cost
                inspection = np.full(kind.n_levels, kind.inspection_cost)
                effects.append([post, kind.load[post], kind.must_inspect[post], replaced])
                costs.append(
                    [price * ~kind.failed, price * kind.failed, kind.running_cost[post], inspection]
                )
        # Row 0 holds the state cost, row 1 + w the running cost of wait w.
        shared = np.zeros((1 + len(model.durations), 1))
        if self._tabulated:
            grid = np.indices(model.sizes).reshape(self.n, -1).T
            layout[:, STRIDE] = model.n_states // np.cumprod(model.sizes)
            terms: list[tuple[SharedCost | None, int]] = [(model.state_cost, 0)]
            terms += [(model.running_cost, wait) for wait in range(len(model.durations))]
            shared = np.array([f(grid, w) if f else np.zeros(len(grid)) for f, w in terms])
        fixed = [model.setup_cost, model.inspection_setup_cost, model.step_cost]
        flags = [model.inspected, model.waits is not None]
        return (
            layout,
            np.hstack(effects).T.astype(np.int64, order="C"),
            np.hstack(costs).T.copy(),
            shared,
            np.concatenate([fixed, flags, self._part_rows, model.durations]),
            model.group_setups,
        )

    @cached_property
    def _wear(self) -> tuple[Array, ...]:
        model = self.model
        shape = model.wear_of(model.components[0]).jumps.shape
        require_memory(
            60 * len(model.kinds) * int(np.prod(shape)),
            f"Simulating {len(model.kinds)} different components",
            "Use fewer components, or give several the same parameters.",
        )
        wears = [model.wear_of(kind) for kind in model.kinds]
        width = max(wear.jumps.shape[-1] for wear in wears)
        n_rows = sum(wear.jumps[..., 0].size for wear in wears)
        cdf, jumps = np.ones((n_rows, width)), np.zeros((n_rows, width), np.int32)
        rows, first = np.zeros((self.n, 4), np.int64), 0
        for wear, positions in zip(wears, model.kinds.values(), strict=True):
            choices, loads, levels, outcomes = wear.jumps.shape
            strides = np.array([loads * levels, levels, 1]) * (np.array(wear.jumps.shape[:3]) > 1)
            rows[positions] = first, *strides
            block = slice(first, first := first + choices * loads * levels)
            totals = wear.probabilities.reshape(-1, outcomes).cumsum(axis=1)
            # Dividing makes the last possible outcome end at exactly 1, above every draw.
            cdf[block, :outcomes] = totals / totals[:, -1:]
            jumps[block, :outcomes] = wear.jumps.reshape(-1, outcomes)
        return rows, cdf, jumps


def _pack(
    layout: Array, effects: Array, costs: Array, shared: Array, settings: Array,
    group_setups: Array, rows: Array, cdf: Array, jumps: Array,
) -> Tables:  # fmt: skip
    """All tables in two arrays, since handing each to compiled code costs as much as a step."""
    shapes = np.array([len(effects), *shared.shape, group_setups.shape[1], *cdf.shape])
    whole = np.concatenate([shapes, layout, effects, jumps, rows], axis=None).astype(np.int64)
    return whole, np.concatenate([costs, shared, group_setups, cdf, settings], axis=None)


@compiled
def _look_up(state: Array, labels: Array, first: Array) -> Array:
    n = state.shape[1]
    shown = np.empty((len(state), len(labels) * n), np.int64)
    for env in range(len(state)):
        for place in range(len(labels)):
            for i in range(n):
                shown[env, place * n + i] = labels[place, np.uint64(first[i] + state[env, i])]
    return shown


@compiled
def _step(
    state: Array, actions: Array, noise: Array, post: Array, outcome: Array,
    whole: Array, real: Array,
) -> None:  # fmt: skip
    n, n_rows, n_shared, n_cells = state.shape[1], whole[0], whole[1], whole[2]
    n_groups, n_laws, width = whole[3], whole[4], whole[5]
    a, b, c = 6 + 4 * n, 6 + 4 * (n + n_rows), 6 + 4 * (n + n_rows) + n_laws * width
    layout, effects = whole[6:a].reshape(n, 4), whole[a:b].reshape(n_rows, 4)
    jumps, rows = whole[b:c].reshape(n_laws, width), whole[c:].reshape(n * (width > 0), 4)
    a, b = 4 * n_rows, 4 * n_rows + n_shared * n_cells
    c, d = b + 2 * n_groups, b + 2 * n_groups + n_laws * width
    costs, shared = real[:a].reshape(n_rows, 4), real[a:b].reshape(n_shared, n_cells)
    group_setups, cdf = real[b:c].reshape(2, n_groups), real[c:d].reshape(n_laws, width)
    settings = real[d:]
    # Actions are random while an agent learns, so tables and arithmetic stand in for branches.
    # Unsigned indices spare Numba its test for negative ones.
    u = np.uint64
    setup_cost, inspection_setup_cost, step_cost = settings[0], settings[1], settings[2]
    inspected, waits = settings[3] > 0, settings[4] > 0
    part_rows = int(settings[5]), int(settings[6]), int(settings[7]), int(settings[8])
    grouped = group_setups.max() > 0
    used = np.zeros((2, n_groups), np.int64)
    choices = np.zeros(n, np.int64)
    loads = np.zeros(n, np.int64)
    for env in range(len(state)):
        wait = int(actions[env, actions.shape[1] - 1]) if waits else 0
        preventive = corrective = running = inspection = setup = 0.0
        any_replaced = any_inspected = load = before = after = 0
        for i in range(n):
            level = state[env, i]
            at = u(layout[i, FIRST] + level + layout[i, N_LEVELS] * int(actions[env, i]))
            post[env, i] = effects[at, POST]
            before += level * layout[i, STRIDE]
            after += effects[at, POST] * layout[i, STRIDE]
            loads[i] = effects[at, LOAD]
            load += effects[at, LOAD]
            any_replaced |= effects[at, REPLACED]
            preventive += costs[at, PREVENTIVE]
            corrective += costs[at, CORRECTIVE]
            running += costs[at, RUNNING]
            if inspected:
                choices[i] = int(actions[env, n + i]) | effects[at, MUST_INSPECT]
                any_inspected |= choices[i]
                inspection += choices[i] * costs[at, INSPECTION]
            if grouped:
                used[0, u(layout[i, GROUP])] |= effects[at, REPLACED]
                used[1, u(layout[i, GROUP])] |= choices[i]
        if grouped:
            for group in range(n_groups):
                for task in range(2):
                    setup += used[task, group] * group_setups[task, group]
                    used[task, group] = 0
        setup += any_replaced * setup_cost + any_inspected * inspection_setup_cost
        optional = (
            inspection + step_cost, running, shared[0, u(before)], shared[u(1 + wait), u(after)]
        )  # fmt: skip
        total = setup + preventive + corrective
        for j in range(4):
            total += optional[j]
            if part_rows[j] >= 0:
                outcome[u(part_rows[j]), env] = optional[j]
        outcome[0, env] = total
        outcome[1, env] = settings[u(9 + wait)]
        outcome[2, env] = setup
        outcome[3, env] = preventive
        outcome[4, env] = corrective
        for i in range(n):
            level = post[env, i]
            if width:
                row = u(
                    rows[i, 0] + (wait + choices[i]) * rows[i, 1]
                    + (load - loads[i]) * rows[i, 2] + level * rows[i, 3]
                )  # fmt: skip
                draw = noise[env, i]
                # Most draws end within three outcomes, which are counted without a branch.
                k = u(0)
                k += u(cdf[row, k] <= draw)
                k += u(cdf[row, k] <= draw)
                k += u(cdf[row, k] <= draw)
                while cdf[row, k] <= draw:
                    k += u(1)
                level = max(0, min(level + jumps[row, k], layout[i, N_LEVELS] - 1))
            state[env, i] = level
