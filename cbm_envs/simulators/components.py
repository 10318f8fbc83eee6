"""The compiled simulator of any `ComponentModel`."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import ComponentModel
from cbm_envs.models.downtime import Downtime, DowntimeTables, downtime_costs
from cbm_envs.runtime.compiler import compiled_in_place
from cbm_envs.simulators.base import NoiseDrivenSimulator, bit_masks
from cbm_envs.simulators.component_step import COST, Tables, advance, index
from cbm_envs.simulators.component_tables import (
    PartRows,
    first_effects,
    first_levels,
    with_wear,
    without_wear,
)
from cbm_envs.simulators.layout import Entries, SpaceLayout
from cbm_envs.simulators.maintenance_step import (
    N_LANES,
    cut_to_capacity,
    draw_repairs,
    maintenance_tables,
)
from cbm_envs.simulators.shared_costs import SharedTables, tabulate

N_TABLES, N_DOWNTIME_TABLES = len(Tables._fields), len(DowntimeTables._fields)


class Decision(NamedTuple):
    """The first half of a step: the post-decision state, and the cost."""

    levels: Array  # [n, component], the post-decision levels
    inspect: Array  # [n, component]
    wait: Array  # [n], the index of the inspection interval
    outcome: Array  # as `Simulator.step` returns it


class ComponentSimulator(NoiseDrivenSimulator):
    """Its state is the levels `[n, component]`."""

    takes_bytes = True

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.n = n = len(model.components)
        self._noise_shape = (n,)
        self._shapes = np.array([component.shape for component in model.components])
        self.observation_sizes = self._shapes.T.flatten()
        intervals = [] if model.waits is None else [len(model.waits)]
        options = [2 + len(component.repairs) for component in model.components]
        self.action_sizes = np.array(options + [2] * n * model.inspected + intervals)
        running = any(kind.running_cost.any() for kind in model.kinds)
        optional = (
            "inspection" if model.inspected or model.step_cost else None,
            "running" if running else None,
            model.state_cost.name if model.state_cost else None,
            model.running_cost.name if model.running_cost else None,
        )
        self.parts = ("setup", "preventive", "corrective", *filter(None, optional))
        self.parts += ("repair",) * model.has_repairs
        self.counts, self.limited = ("dropped",) * bool(model.capacity), model.capacity_binds
        self._n_rows = len(self.info_keys)
        if len(set(self.info_keys)) < self._n_rows:
            raise ValueError(f"a shared cost needs a name of its own, got parts {self.parts}")
        self._has_options = bool(model.capacity or model.has_repairs)
        self._repair_row = 1 + len(self.parts) if model.has_repairs else -1
        self._rows = PartRows(*(2 + self.parts.index(part) if part else -1 for part in optional))
        self._plain = self._shapes.shape[1] == 1

    def start(self, n: int) -> Array:
        return np.zeros((n, self.n), np.int64)

    def observe(self, state: Array) -> Array:
        if self._plain:
            return state.copy()
        shown = np.empty((len(state), len(self.observation_sizes)), np.int64)
        _unravel_levels(state, *self._digits, shown)
        return shown

    def restore(self, observations: Array) -> Array:
        return self._levels(observations)

    def _levels(self, observations: Array) -> Array:
        digits = observations.reshape(len(observations), -1, self.n)
        levels = np.zeros((len(observations), self.n), np.int64)
        for place in range(digits.shape[1]):
            levels = levels * self._shapes[:, place] + digits[:, place]
        return levels

    def advance(
        self, state: Array, actions: Array, noise: Array, tables: Any, variants: Any
    ) -> Array:
        outcome = np.empty((self._n_rows, len(state)))
        if tables is not None and self._shared is None:  # the last tables are a `Downtime`'s
            own, downtime = tables[:-N_DOWNTIME_TABLES], tables[-N_DOWNTIME_TABLES:]
            after: Any = np.empty_like(state)
            self._advance(state, actions, noise, after, outcome, own, variants)
            costs = downtime_costs(after, actions[:, -1].astype(np.int64), variants, *downtime)
            outcome[self._rows.running_cost] = costs
            outcome[COST] += costs
        elif tables is not None and not self._has_options:
            advance(state, actions, noise, None, None, outcome, tables, variants)
        elif tables is not None:
            self._advance(state, actions, noise, None, outcome, tables, variants)
        else:
            before = state.copy() if self.model.state_cost else None
            after = np.empty_like(state) if self.model.running_cost else None
            self._advance(state, actions, noise, after, outcome, self._with_wear, None)
            self._add_shared_costs(before, after, actions, outcome)
        return outcome

    def _advance(
        self,
        levels: Array,
        actions: Array,
        noise: Array | None,
        after: Array | None,
        outcome: Array,
        tables: tuple[Array, ...],
        variants: Any,
    ) -> None:
        """The compiled step. If `tables` have no wear, `noise` only decides the repairs."""
        own, rest = tables[:N_TABLES], tables[N_TABLES:]
        wears = own[-1].size > 0
        if self.counts:
            actions = self._cut(levels, actions, outcome[-1], rest, variants)
        if self._repair_row < 0:
            return advance(
                levels, actions, noise if wears else None, None, after, outcome, own, variants
            )
        chosen, repair_costs = np.empty(levels.shape, np.uint32), outcome[self._repair_row]
        listed = np.empty(levels.size, np.uint64)
        noise = None if noise is None else noise.copy()
        _, members, requests, outcomes, guides = rest
        lookups = members, requests, outcomes, guides
        draw_repairs(levels, actions, noise, chosen, repair_costs, listed, *lookups, variants)
        advance(levels, actions, noise if wears else None, chosen, after, outcome, own, variants)
        outcome[COST] += repair_costs

    def _cut(
        self, levels: Array, actions: Array, n_dropped: Array, tables: Any, variants: Any
    ) -> Array:
        """A copy of the `actions` that keeps to the capacity."""
        if variants is None and not self.limited:
            n_dropped[:] = 0
            return actions
        capacities, members, requests = tables[:3]
        served, highest_key = actions.copy(), self.n * requests.shape[1]
        shape = 5 + self.n, min(N_LANES, len(levels) or 1)
        scratch = np.empty(shape, np.int32 if highest_key < 2**31 - 1 else np.int64)
        cut_to_capacity(levels, served, n_dropped, scratch, capacities, members, requests, variants)
        return served

    def space_layout(self, n_components: int) -> SpaceLayout:
        action = Entries.in_blocks(self.n, 1 + self.model.inspected, len(self.action_sizes))
        return super().space_layout(n_components)._replace(action=action)

    def feasible(self, observations: Array, actions: Array) -> Array:
        return self._within_capacity(self._levels(observations), actions)

    def _within_capacity(self, levels: Array, actions: Array) -> Array:
        if not self.limited:
            return actions
        levels, tables = np.ascontiguousarray(levels, np.int64), self._without_wear[N_TABLES:]
        served = self._cut(levels, actions.astype(float), np.empty(len(levels)), tables, None)
        return served.astype(actions.dtype, copy=False)

    def options(self, levels: Array, actions: Array) -> Array:
        """The options `[n, component]` that are carried out: forced, allowed, within capacity."""
        options = self._within_capacity(levels, actions)[:, : self.n].astype(np.int64)
        for kind, at in self.model.kinds.items():
            options[:, at] = kind.actions.taken[levels[:, at], options[:, at]]
        return options

    def post_decision_distributions(
        self, levels: Array, actions: Array
    ) -> list[tuple[Array, Array]]:
        """Each component's post-decision levels and their probabilities, `[n, outcome]`."""
        each = zip(self.model.components, levels.T, self.options(levels, actions).T, strict=True)
        return [
            (kind.actions.targets[level, option], kind.actions.probabilities[level, option])
            for kind, level, option in each
        ]

    def decide(self, levels: Array, actions: Array, noise: Array | None = None) -> Decision:
        """The effect and cost of checked actions, without any wear.

        Repairs turn out as they do in `step_with_noise` on the same `noise`.

        Raises:
            ValueError: if there is no `noise`, and a repair with a random outcome is carried out.
        """
        levels = np.ascontiguousarray(levels, np.int64)
        if noise is not None:
            noise = self.check_noise(noise, len(levels))
        elif not self.model.deterministic_actions:
            outcomes = self.post_decision_distributions(levels, actions)
            if any((probabilities.max(axis=1) < 1).any() for _, probabilities in outcomes):
                raise ValueError("repairs with a random outcome have no single post-decision state")
        post_state, outcome = np.empty_like(levels), np.empty((self._n_rows, len(levels)))
        self._advance(levels, actions, noise, post_state, outcome, self._without_wear, None)
        if self._shared is None:
            self._add_shared_costs(levels, post_state, actions, outcome)
        inspect = np.zeros(post_state.shape, bool)
        if self.model.inspected:
            inspect = (actions[:, self.n :] > 0) | self.flags("must_inspect", post_state)
        wait = actions[:, -1] if self.model.waits is not None else np.zeros(len(post_state))
        return Decision(post_state, inspect, wait.astype(np.int64), outcome)

    def masks(self, observations: Array) -> Array:
        levels = self._levels(observations)
        if self.model.has_repairs:
            masks = [x.actions.allowed[levels[:, i]] for i, x in enumerate(self.model.components)]
        else:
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

    def _add_shared_costs(self, before: Any, after: Any, actions: Array, outcome: Array) -> None:
        """Call the shared costs that have no table, on the levels before and after the action."""
        model = self.model
        if model.state_cost:
            outcome[self._rows.state_cost] = costs = model.state_cost(before)
            outcome[COST] += costs
        if model.running_cost:
            intervals = 0 if model.waits is None else actions[:, -1].astype(np.int64)
            outcome[self._rows.running_cost] = costs = model.running_cost(after, intervals)
            outcome[COST] += costs

    @cached_property
    def tables(self) -> tuple[Array, ...] | None:
        if self._shared is not None:
            return self._with_wear
        model, cost = self.model, self.model.running_cost
        if cost and isinstance(cost.function, Downtime) and model.waits and not model.state_cost:
            return self._with_wear + tuple(table[None] for table in cost.function.tables)
        return None

    @cached_property
    def _shared(self) -> SharedTables | None:
        return tabulate(self.model)

    @cached_property
    def _without_wear(self) -> tuple[Array, ...]:
        """Solvers need only these, and the tables of wear can be huge."""
        tables = tuple(without_wear(self.model, self._rows, self._shared))
        if self._has_options:
            tables += maintenance_tables(self.model, first_effects(self.model))
        return tuple(x[None] for x in tables)

    @cached_property
    def _with_wear(self) -> tuple[Array, ...]:
        own = Tables(*(x[0] for x in self._without_wear[:N_TABLES]))
        return tuple(x[None] for x in with_wear(self.model, own)) + self._without_wear[N_TABLES:]

    @cached_property
    def _digits(self) -> tuple[tuple[Array, ...], Array]:
        """Each of the numbers that show a level of a kind, and where each component's begin."""
        digits = [np.indices(kind.shape).reshape(len(kind.shape), -1) for kind in self.model.kinds]
        return tuple(np.hstack(digits)), first_levels(self.model)


@compiled_in_place
def _unravel_levels(
    levels: Array, digits: tuple[Array, ...], first_level: Array, shown: Array
) -> None:
    """Fill `shown [env, place * component]`. The loop over a tuple is unrolled."""
    n = levels.shape[1]
    for env in range(len(levels)):
        for i in range(n):
            level = index(first_level[i] + levels[env, i])
            for place in range(len(digits)):
                shown[env, index(place * n + i)] = digits[place][level]
