"""A policy that takes the action whose price plus the value of where it leads is least.

That value is a sum of the components' own expected values, plus a function of the sum of their
expected *codes*: a quadratic, which is a value for each pair, and a layer of ramps. A state
cost that counts components is added at its exact expectation.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.references.greedy_search import Head, Rows, Rules, search
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator, System
from cbm_envs.runtime.threads import over_range

SEARCH_WORK = 200  # operations per component, roughly, besides the ramps


class Values(NamedTuple):
    """All that is stored of a policy. The levels of every kind of component lie end to end."""

    first: Array  # [component]: where its levels begin
    own: Array  # [level]
    running: Array  # [wait, level]: what it adds to the shared running cost, roughly
    codes: Array  # [level, code], whose expectation after wear is taken
    marks: Array  # [wait, level, code]: further codes, of the level after the action
    centre: Array  # [code], taken from the sum of codes
    reach: Array  # []: a longer sum is shortened to this, as nothing was learnt out there
    linear: Array  # [code]
    pairs: Array  # [code, code]
    ramps: Array  # [ramp, code]
    bends: Array  # [ramp]
    heights: Array  # [ramp]
    rate: Array  # []: the price of time
    discount: Array  # []: 1 for the long-run rate

    @property
    def criterion(self) -> Criterion:
        return Criterion.of(None if self.discount == 1 else float(self.discount))


class Layout:
    """Numbers what chance starts from: a *row* is a kind, an inspect bit, a signal and a level."""

    def __init__(self, system: System, first: Array) -> None:
        from scipy.sparse import block_diag, vstack

        model = system.cached_model
        assert isinstance(model, ComponentModel)
        self.system, self.model, self.first = system, model, first
        self.simulator, self.coupling = ComponentSimulator(model), CouplingVariable(model)
        coupling, bits = self.coupling, range(1 + model.inspected)
        _, self.positions, kinds = np.unique(first, return_index=True, return_inverse=True)
        self.parts = parts = [model.components[position] for position in self.positions]
        wears = [vstack([coupling.wear(part, bit) for bit in bits]) for part in parts]
        self.wear: Any = block_diag(wears, format="csr")  # [row, level]
        places = [
            np.indices((len(bits), coupling.count, part.n_levels)).reshape(3, -1) for part in parts
        ]
        self.waits = coupling.waits[np.concatenate([place[1] for place in places])]
        self.levels = np.concatenate(
            [x[2] + first[at] for x, at in zip(places, self.positions, strict=True)]
        )
        post_states, options, prices = (
            np.vstack(x) for x in zip(*map(_options, parts), strict=True)
        )
        pools = np.column_stack(
            [[model.setup_cost, model.inspection_setup_cost], model.group_setups]
        )
        self.rules = Rules(
            first=first,
            first_rows=np.cumsum([0] + [wear.shape[0] for wear in wears])[kinds],
            sizes=np.array(model.sizes),
            groups=np.array([1 + part.group for part in model.components]),
            options=options[:, : 2 * len(bits)].copy(),
            post_states=post_states,
            prices=prices,
            tallies=np.concatenate([coupling.tallies[at] for at in self.positions]),
            setups=pools,
            n_totals=coupling.most + 1,
            n_signals=coupling.count,
        )

    def __reduce__(self) -> tuple[type, tuple[System, Array]]:
        return Layout, (self.system, self.first)  # a model holds closures, and a system builds it

    def actions(self, options: Array, waits: Array) -> Array:
        columns = [options & 1, *[options >> 1] * self.model.inspected]
        return np.hstack(columns + [waits[:, None]] * (self.model.waits is not None))

    def rows(self, levels: Array, options: Array, waits: Array) -> Array:
        """`[n, component]`: where `options` and `waits` lead."""
        rules = self.rules
        taken = rules.options[levels + self.first, options]
        post_states = rules.post_states[levels + self.first, taken]
        coupling = waits * rules.n_totals + rules.tallies[post_states + self.first].sum(axis=1)
        return np.asarray(
            rules.first_rows
            + ((taken >> 1) * rules.n_signals + coupling[:, None]) * rules.sizes
            + post_states
        )


def _options(part: Any) -> tuple[Array, Array, Array]:
    """`[level, option]`: the level after it, the option that is really taken, and its price."""
    levels, asked = np.indices((part.n_levels, 4))
    replaced = np.where(asked & 1, part.replaceable[levels], part.forced[levels])
    post_states = np.where(replaced, part.replaced_to[levels], levels)
    inspected = ((asked > 1) | part.must_inspect[post_states]) & part.inspected
    prices = replaced * part.replacement_cost[levels] + inspected * part.inspection_cost
    return post_states, replaced + 2 * inspected, prices + part.running_cost[post_states]


class GreedyPolicy:
    """Maps observations, one or a batch, to actions. The search for the best is local."""

    raw = True

    def __init__(self, layout: Layout, values: Values) -> None:
        self.layout, self.values = layout, values
        durations, at = layout.model.durations, (layout.waits, layout.levels)
        self.keeps = values.criterion.keep(durations)
        codes = np.hstack([layout.wear @ values.codes, values.marks[at]])
        own = values.running[at] + self.keeps[layout.waits] * (layout.wear @ values.own)
        own -= ((codes @ values.pairs) * codes).sum(axis=1)  # no component is paired with itself
        counted = layout.coupling.fix_state_cost and layout.rules.tallies.max() == 1
        state_costs = layout.coupling.state_costs if counted else np.zeros(0)
        self.rows = Rows(
            own, codes.astype(np.float32), layout.wear @ layout.rules.tallies, state_costs
        )
        self._head = Head(
            centre=values.centre.astype(np.float32),
            linear=values.linear.astype(np.float32),
            pairs=values.pairs.astype(np.float32),
            ramps=values.ramps.T.astype(np.float32, order="C"),
            bends=values.bends.astype(np.float32),
            heights=values.heights.astype(np.float32),
            times=layout.model.step_cost - values.rate * values.criterion.weight(durations),
            keeps=self.keeps,
            reach=float(values.reach),
        )

    def __reduce__(self) -> tuple[type, tuple[Layout, Values]]:
        return GreedyPolicy, (self.layout, self.values)

    def __call__(self, observations: Any) -> Array:
        simulator = self.layout.simulator
        shown, single = simulator.check_observations(observations)
        actions = self.layout.actions(*self.choose(simulator.restore(shown)))
        return simulator.show_actions(actions, single)

    def own_values(self) -> list[Array]:
        """Each component's own values; one array for all of a kind."""
        layout = self.layout
        starts = layout.first[layout.positions].tolist()
        own = dict(zip(starts, np.split(self.values.own, starts[1:]), strict=True))
        return [own[start] for start in layout.first.tolist()]

    def choose(self, levels: Array) -> tuple[Array, Array]:
        """The options `[n, component]` and the waits `[n]`."""
        options, waits = np.empty_like(levels), np.empty(len(levels), np.int64)

        def choose_part(start: int, stop: int) -> None:
            at = slice(start, stop)
            search(levels[at], self.layout.rules, self.rows, self._head, options[at], waits[at])

        over_range(choose_part, len(levels), levels.size * (SEARCH_WORK + self._head.ramps.size))
        return options, waits
