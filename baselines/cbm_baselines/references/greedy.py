"""The greedy policy of an approximate post-decision value function.

An action a in state s has the immediate cost C(s, a), and leaves each component i in a
post-decision state y_i. The policy searches for the action that minimises C(s, a) + W(y), where

    W(y) = sum of v_i(y_i) + q(z) + sum over k of w_k max(0, u_k . z - b_k),    z = sum of e_i(y_i).

Here v_i is the expected value of component i by itself, and e_i is its expected embedding, from
`features.py`. The quadratic q gives each pair of components a value of its own. A state cost that
counts components, such as a penalty for too few that work, is added at its exact expectation.

The search keeps to the capacity. After a repair, v_i and e_i are expectations over its outcomes,
while the load and the shared running cost are those of the likeliest one.

The values are approximate and the search is local, so the policy has no guarantee. Its cost is
measured, and is the upper end of a bracket.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.references.greedy_search import Head, Numbering, RowValues, row_of, search
from cbm_envs.interface import (
    FIRST_REPAIR,
    NOTHING,
    REPLACE,
    Array,
    Component,
    ComponentModel,
    ComponentSimulator,
    System,
)
from cbm_envs.learning.actions import joint_actions, stack_actions
from cbm_envs.runtime.threads import over_range

SEARCH_WORK = 200  # operations per component, roughly, besides the hidden layer


class Values(NamedTuple):
    """The weights of W: all that is stored of a policy. The levels of all kinds lie end to end."""

    first: Array  # [component]: where its levels begin
    own: Array  # [level]: a component's value by itself
    running: Array  # [interval, level]: what it adds to the shared running cost, roughly
    embeddings: Array  # [level, entry], whose expectation after wear is taken
    post_embeddings: Array  # [interval, level, entry]: further entries, of the post-decision level
    centre: Array  # [entry], subtracted from the sum of embeddings
    radius: Array  # []: a longer sum is scaled back to this, since nothing was learnt out there
    linear: Array  # [entry]
    quadratic: Array  # [entry, entry]
    hidden_weights: Array  # [unit, entry]: u
    thresholds: Array  # [unit]: b
    output_weights: Array  # [unit]: w
    cost_rate: Array  # []: the average cost, which is credited per unit of time
    discount: Array  # []: 1 for the average cost

    @property
    def criterion(self) -> Criterion:
        return Criterion.of(None if self.discount == 1 else float(self.discount))


class PostDecisionRows:
    """Numbers the post-decision states of single components, which are the *rows* of `wear`.

    A row is a kind of component, its inspect bit, a value of the `CouplingVariable`, and either
    its level, or a repair and the level before it.

    Attributes:
        kinds: The distinct components, which stand first at `positions`.
        n_options: The most maintenance options of any component.
        wear: The sparse transition matrix `[row, level]`.
        intervals: The index of the inspection interval in each row.
        levels: The post-decision level in each row, or else the likeliest.
    """

    def __init__(self, system: System, first: Array) -> None:
        from scipy.sparse import block_diag

        self.system, self.first = system, first
        self.model = model = system.cached_model.expect(ComponentModel)
        self.simulator, self.coupling = ComponentSimulator(model), CouplingVariable(model)
        coupling, n_bits = self.coupling, 1 + model.inspected
        starts, self.positions, kind_of = np.unique(first, return_index=True, return_inverse=True)
        self.kinds = [model.components[position] for position in self.positions]
        actions = stack_actions(model, first)
        self.n_options = actions.taken.shape[1] // n_bits
        inspected, maintenance = np.divmod(actions.taken, self.n_options)
        wears, intervals, levels, first_rows, strides = (list[Any]() for _ in range(5))
        for start, kind in zip(starts, self.kinds, strict=True):
            own, level = slice(start, start + kind.n_levels), np.arange(kind.n_levels)
            repairs = actions.post_levels[own, FIRST_REPAIR : kind.actions.n_options]
            reached = np.append(level, repairs.T)  # the rows at one inspect bit and coupling value
            repaired = (maintenance[own] - REPLACE) * kind.n_levels + level[:, None]
            places = np.where(maintenance[own] < FIRST_REPAIR, actions.post_levels[own], repaired)
            places += inspected[own] * coupling.count * len(reached)
            first_rows.append(places + sum(map(len, levels)))
            strides.append(len(reached))
            wears.append(_wear_after_maintenance(kind, coupling, n_bits))
            intervals.append(np.tile(coupling.waits.repeat(len(reached)), n_bits))
            levels.append(np.tile(start + reached, n_bits * coupling.count))
        self.wear: Any = block_diag(wears, format="csr")
        self.intervals, self.levels = np.concatenate(intervals), np.concatenate(levels)
        maintained = maintenance != NOTHING
        self.numbering = Numbering(
            actions=actions._replace(costs=actions.costs + actions.running_costs),
            tasks=maintained + 2 * inspected,
            work=1 * (maintained & ~maintained[:, [NOTHING]]),
            capacity=model.capacity or len(first),
            first_rows=np.vstack(first_rows),
            strides=np.array(strides)[kind_of],
            contributions=np.concatenate([coupling.contributions[at] for at in self.positions]),
            n_totals=coupling.most + 1,
        )

    def __reduce__(self) -> tuple[type, tuple[System, Array]]:
        return PostDecisionRows, (self.system, self.first)  # a model holds closures

    def actions(self, options: Array, intervals: Array) -> Array:
        """The same as the simulator's actions."""
        choices = None if self.model.waits is None else intervals
        n_bits = 1 + self.model.inspected
        return joint_actions(options, n_bits, choices, self.n_options).astype(float)

    def feasible(self, levels: Array, options: Array, intervals: Array) -> Array:
        """Any `options` as the env carries them out, within the capacity."""
        taken = self.numbering.actions.taken[levels + self.first, options]
        served = self.simulator.options(levels, self.actions(taken, intervals))
        return np.asarray(served + options // self.n_options * self.n_options)

    def after(self, levels: Array, options: Array, intervals: Array) -> Array:
        """`[n, component]`: the rows to which `options` and `intervals` lead from `levels`."""
        numbering, levels = self.numbering, levels + self.first
        taken = numbering.actions.taken[levels, options]
        post_levels = numbering.actions.post_levels[levels, taken] + self.first
        totals = numbering.contributions[post_levels].sum(axis=1)
        couplings = intervals * numbering.n_totals + totals
        return np.asarray(row_of(slice(None), levels, taken, couplings[:, None], numbering))


def _wear_after_maintenance(kind: Component, coupling: CouplingVariable, n_bits: int) -> Any:
    """The transition probabilities from one kind's rows."""
    from scipy.sparse import csr_array, eye_array, kron, vstack

    wear = vstack([coupling.wear(kind, bit) for bit in range(n_bits)])
    if not kind.repairs:
        return wear
    repairs = map(kind.actions.matrix, range(FIRST_REPAIR, kind.actions.n_options))
    outcomes = csr_array(np.vstack([np.eye(kind.n_levels), *repairs]))
    return kron(eye_array(n_bits * coupling.count), outcomes, "csr") @ wear


Layout = PostDecisionRows  # its name in policies that earlier releases pickled


class GreedyPolicy:
    """Maps observations, one or a batch, to actions."""

    raw = True

    def __init__(self, rows: PostDecisionRows, values: Values) -> None:
        self.rows, self.values = rows, values
        durations, at = rows.model.durations, (rows.intervals, rows.levels)
        self.discounts = values.criterion.discount_factor(durations)
        embeddings = np.hstack([rows.wear @ values.embeddings, values.post_embeddings[at]])
        own = values.running[at] + self.discounts[rows.intervals] * (rows.wear @ values.own)
        # No component is paired with itself.
        own -= ((embeddings @ values.quadratic) * embeddings).sum(axis=1)
        contributions = rows.numbering.contributions
        counted = rows.coupling.determines_state_cost and contributions.max() == 1
        state_costs = rows.coupling.state_costs if counted else np.zeros(0)
        self.row_values = RowValues(
            own, embeddings.astype(np.float32), rows.wear @ contributions, state_costs
        )
        self._head = Head(
            centre=values.centre.astype(np.float32),
            linear=values.linear.astype(np.float32),
            quadratic=values.quadratic.astype(np.float32),
            hidden_weights=values.hidden_weights.T.astype(np.float32, order="C"),
            thresholds=values.thresholds.astype(np.float32),
            output_weights=values.output_weights.astype(np.float32),
            step_costs=rows.model.step_cost - values.cost_rate * values.criterion.weight(durations),
            discounts=self.discounts,
            radius=float(values.radius),
        )

    def __reduce__(self) -> tuple[type, tuple[PostDecisionRows, Values]]:
        return GreedyPolicy, (self.rows, self.values)

    def __call__(self, observations: Any) -> Array:
        simulator = self.rows.simulator
        checked, single = simulator.check_observations(observations)
        actions = self.rows.actions(*self.choose(simulator.restore(checked)))
        return simulator.show_actions(actions, single)

    def own_values(self) -> list[Array]:
        """Each component's value by itself. All of a kind share one array."""
        starts = np.unique(self.rows.first).tolist()
        own = dict(zip(starts, np.split(self.values.own, starts[1:]), strict=True))
        return [own[start] for start in self.rows.first.tolist()]

    def choose(self, levels: Array) -> tuple[Array, Array]:
        """The options `[n, component]`, and the indices of the inspection intervals `[n]`."""
        options, intervals = np.empty_like(levels), np.empty(len(levels), np.int64)
        tables = self.rows.numbering, self.row_values, self._head

        def choose_part(start: int, stop: int) -> None:
            search(levels[start:stop], *tables, options[start:stop], intervals[start:stop])

        work = levels.size * (SEARCH_WORK + self._head.hidden_weights.size)
        over_range(choose_part, len(levels), work)
        return options, intervals
