"""All that the structured agent is told: what an action does at once, and what it costs.

Nothing here touches wear. The agent meets that only through the simulator.
"""

import numpy as np

from cbm_agents.agent import UnsuitableError, thermometer
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator, RenewalModel, System


class Effects:
    """A state has a *column* per component or counter, and an action an *option* per column.

    Column `i` at level `x` is *row* `first[i] + x`, which identical components share. An option is
    1 to replace plus 2 to inspect. Tables `[row, option]` give the option that is really `taken`,
    its price without set-up costs, and the row it leads to; rows for ordered inspections come last.
    Prices are in units of `unit`, a typical one.
    """

    def __init__(self, system: System, n_ramps: int) -> None:
        model = system.cached_model
        if system.fidelity == "none" or not isinstance(model, ComponentModel | RenewalModel):
            raise UnsuitableError(
                "structured declines: it needs components or counters whose state it can observe"
            )
        self.model = model
        # Continuous wear is learnt on its grid, whose simulator can be started from any state.
        self.simulator = (
            ComponentSimulator(model)
            if isinstance(model, ComponentModel)
            else system.cached_simulator
        )
        self.together = isinstance(model, RenewalModel)  # one bit renews all columns
        if isinstance(model, RenewalModel):
            shapes: list[tuple[int, ...]] = [(limit + 1,) for limit in model.limits]
            kinds, groups = list(range(len(shapes))), [0] * len(shapes)
            self.n_settings, self.has_setting, self.before = len(model.probabilities), True, None
            setups = np.array([[model.replacement_cost, 0]])
        else:
            shapes = [kind.shape for kind in model.kinds]
            numbers = {kind: i for i, kind in enumerate(model.kinds)}
            kinds = [numbers[component] for component in model.components]
            groups = [component.group for component in model.components]
            self.n_settings, self.has_setting = len(model.durations), model.waits is not None
            cost = model.state_cost
            self.before = 2 + self.simulator.parts.index(cost.name) if cost else None
            common = [model.setup_cost, model.inspection_setup_cost]
            setups = np.column_stack([common, model.group_setups])[: 1 + model.inspected]
        sizes = np.prod(shapes, axis=1)
        starts = sizes.cumsum() - sizes
        self.first, self.sizes, self.groups = starts[kinds], sizes[kinds], np.add(groups, 1)
        self.row_kinds = np.repeat(np.arange(len(sizes)), sizes)
        self.new_rows = starts[self.row_kinds]
        self.taken, self.targets, prices = self._options()
        self.unit = float(
            np.median(prices[:, 1][self.taken[:, 1] & 1 > 0]) + setups[0].sum() / len(kinds)
        )
        self.unit = self.unit or 1.0
        self.prices, self.setups = prices / self.unit, setups / self.unit
        self.features = np.vstack([_features(shape, n_ramps) for shape in shapes])
        if len(setups) > 1:
            flag = np.repeat([0, 1], len(self.features))[:, None]
            twice = np.tile(self.features, (2, 1))
            self.features = np.hstack([twice * (1 - flag), twice * flag, flag])
            self.row_kinds, self.new_rows = np.tile(self.row_kinds, 2), np.tile(self.new_rows, 2)

    def sorted_columns(self, levels: Array) -> Array:
        """`[state, place]`: the columns, with identical components sorted by level among them."""
        order = np.empty(levels.shape, np.int64)
        places = np.argsort(self.first, kind="stable")
        order[:, places] = np.argsort(levels + self.first, axis=1, kind="stable")
        return order

    def least_options(self, levels: Array) -> Array:
        """What happens when nothing is asked for."""
        if isinstance(self.model, RenewalModel):
            return self.model.forced(levels)[:, None] * np.ones(levels.shape, np.int64)
        return np.asarray(self.taken[levels + self.first, 0])

    def apply(self, levels: Array, options: Array) -> tuple[Array, Array]:
        """The rows after `options`, and their price."""
        rows = levels + self.first
        options = self.taken[rows, options]
        if self.together:
            options |= self.least_options(levels)
        price = self.prices[rows, options].sum(axis=1)
        pools = (self.groups[:, None] == np.arange(self.setups.shape[1])).astype(float)
        pools[:, 0] = 1
        for bit, setups in enumerate(self.setups):
            price += ((options >> bit & 1) @ pools > 0) @ setups
        return self.targets[rows, options], price

    def actions(self, options: Array, settings: Array) -> Array:
        """Rows of the env's actions."""
        bits = [options >> bit & 1 for bit in range(len(self.setups))]
        bits = [bits[0][:, :1]] if self.together else bits
        return np.column_stack([*bits, settings] if self.has_setting else bits).astype(float)

    def _options(self) -> tuple[Array, Array, Array]:
        model, n = self.model, len(self.new_rows)
        rows = np.arange(n)[:, None]
        if isinstance(model, RenewalModel):
            taken = np.tile([0, 1], (n, 1))
            return taken, np.where(taken, self.new_rows[:, None], rows), np.zeros(taken.shape)

        def table(name: str) -> Array:
            parts = [np.broadcast_to(getattr(kind, name), kind.n_levels) for kind in model.kinds]
            return np.concatenate(parts)[:, None]

        asked = np.arange(4 if model.inspected else 2)
        replace = np.where(asked & 1, table("replaceable"), table("forced"))
        after = np.where(replace, self.new_rows[:, None] + table("replaced_to"), rows)
        inspect = (asked > 1) | table("must_inspect")[after, 0] & model.inspected
        prices = replace * table("replacement_cost") + inspect * table("inspection_cost")
        return replace + 2 * inspect, after + n * inspect, prices


def _features(shape: tuple[int, ...], n_ramps: int) -> Array:
    """`[level, feature]`: ramps of each number that shows the level, and the number itself."""
    columns = []
    for size, digits in zip(shape, np.indices(shape).reshape(len(shape), -1), strict=True):
        table = thermometer(size, n_ramps)
        padded = np.pad(table, ((0, 0), (0, n_ramps - table.shape[1])))
        columns += [padded[digits], 4 * table.mean(axis=1, keepdims=True)[digits] - 2]
    return np.hstack(columns)
