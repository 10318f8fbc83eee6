"""All that the structured agent is given: each action's post-decision state and immediate cost.

Nothing here reads the wear, which the agent meets only by stepping the simulator.
"""

import numpy as np

from cbm_agents.agent import UnsuitableError, thermometer_encoding
from cbm_envs.interface import (
    Array,
    ComponentModel,
    ComponentSimulator,
    RenewalModel,
    Simulator,
    System,
)
from cbm_envs.learning.actions import StackedActions, joint_actions, stack_actions


class Effects:
    """A state has a *column* per component or counter. An action has an option for each column.

    It also has a *choice*: the inspection interval, or the setting of a renewal model. Rows and
    options are those of `StackedActions`. A post-decision state has a row per column too; if there
    are inspections, a second block of rows stands for components that are to be inspected.

    Attributes:
        table: The action tables, with costs in units of `unit`, and only the bits that are in use.
        post_rows: `[row, option]`, the post-decision row.
        unit: The typical cost of a replacement.
        renewal: The model if it is one of counters, which one replace bit resets together.
        state_cost_at: Where a step's outcome has the cost of the state itself, if there is one.
        features: `[post-decision row, feature]`, the network's input.
        row_kinds: The kind of component of each post-decision row.
        new_rows: The row of a new component of that kind.
    """

    def __init__(self, system: System, most_features: int) -> None:
        model = system.cached_model
        if model.sites:
            raise UnsuitableError("structured is not applicable to many sites. Use scalable")
        if model.capacity_binds or model.has_repairs:
            raise UnsuitableError(
                "structured is not applicable: its search for an action takes neither a capacity "
                "nor repairs. Use scalable"
            )
        if system.fidelity == "none" or not model.deterministic_actions:
            raise UnsuitableError(
                "structured is not applicable: it needs components or counters whose state it can "
                "observe"
            )
        self.renewal, self.state_cost_at = None, None
        self.simulator: Simulator
        if isinstance(model, ComponentModel):
            # Continuous wear is learnt on its grid, whose simulator can be started from any state.
            self.simulator = ComponentSimulator(model)
            shapes = [kind.shape for kind in model.kinds]
            starts = np.cumsum([0] + [kind.n_levels for kind in model.kinds])
            start_of = dict(zip(model.kinds, starts[:-1], strict=True))
            table = stack_actions(model, np.array([start_of[x] for x in model.components]))
            if model.state_cost:
                self.state_cost_at = 2 + self.simulator.parts.index(model.state_cost.name)
        else:
            self.renewal, self.simulator = model.expect(RenewalModel), system.cached_simulator
            shapes = [(limit + 1,) for limit in self.renewal.limits]
            table = _counter_actions(self.renewal)
        self._has_choice = bool(self.renewal) or model.waits is not None
        self.n_choices = int(self.simulator.action_sizes[-1]) if self._has_choice else 1
        self.n_bits = table.taken.shape[1] // 2

        replacement_costs = table.costs[table.taken[:, 1] & 1 > 0, 1]
        typical = np.median(replacement_costs) + table.setups[0].sum() / len(table.first)
        self.unit = float(typical) or 1.0
        setups = table.setups[: self.n_bits]
        self.table = table._replace(costs=table.costs / self.unit, setups=setups / self.unit)

        starts = np.unique(table.first)
        row_kinds = np.repeat(np.arange(len(shapes)), np.prod(shapes, axis=1))
        inspected = table.taken >> 1
        self.post_rows = starts[row_kinds, None] + table.post_levels + len(row_kinds) * inspected
        self.row_kinds = np.tile(row_kinds, self.n_bits)
        self.new_rows = starts[self.row_kinds]
        self.features = np.vstack([_features(shape, most_features) for shape in shapes])
        if self.n_bits > 1:
            flag = np.repeat([0, 1], len(self.features))[:, None]
            twice = np.tile(self.features, (2, 1))
            self.features = np.hstack([twice * (1 - flag), twice * flag, flag])

    def sorted_columns(self, levels: Array) -> Array:
        """`[state, place]`: the columns, with identical components sorted by level among them."""
        order = np.empty(levels.shape, np.int64)
        places = np.argsort(self.table.first, kind="stable")
        order[:, places] = np.argsort(levels + self.table.first, axis=1, kind="stable")
        return order

    def forced_options(self, levels: Array) -> Array:
        """The options that are carried out when nothing is asked for."""
        if self.renewal:
            return self.renewal.forced(levels)[:, None] * np.ones(levels.shape, np.int64)
        return np.asarray(self.table.taken[levels + self.table.first, 0])

    def apply(self, levels: Array, options: Array) -> tuple[Array, Array]:
        """The post-decision rows under `options`, and the immediate cost."""
        table, rows = self.table, levels + self.table.first
        options = table.taken[rows, options]
        if self.renewal:
            options |= self.forced_options(levels)
        cost = table.costs[rows, options].sum(axis=1)
        pools = (table.groups[:, None] == np.arange(table.setups.shape[1])).astype(float)
        pools[:, 0] = 1
        for bit, setups in enumerate(table.setups):
            cost += ((options >> bit & 1) @ pools > 0) @ setups
        return self.post_rows[rows, options], cost

    def actions(self, options: Array, choices: Array) -> Array:
        """The same as the simulator's actions."""
        own = options[:, :1] if self.renewal else options
        return joint_actions(own, self.n_bits, choices if self._has_choice else None).astype(float)


def _counter_actions(model: RenewalModel) -> StackedActions:
    """Counters as components that are free to reset, and share the cost of a replacement."""
    sizes = np.add(model.limits, 1)
    counts = np.concatenate([np.arange(size) for size in sizes])
    taken = np.tile([0, 1], (len(counts), 1))
    return StackedActions(
        first=sizes.cumsum() - sizes,
        sizes=sizes,
        groups=np.ones_like(sizes),
        taken=taken,
        post_levels=np.where(taken, 0, counts[:, None]),
        costs=np.zeros(taken.shape),
        running_costs=np.zeros(taken.shape),
        setups=np.array([[model.replacement_cost, 0]]),
    )


def _features(shape: tuple[int, ...], most_features: int) -> Array:
    """`[level, feature]`: each number that shows the level, thermometer-encoded and as it is."""
    columns = []
    for size, digits in zip(shape, np.indices(shape).reshape(len(shape), -1), strict=True):
        table = thermometer_encoding(size, most_features)
        padded = np.pad(table, ((0, 0), (0, most_features - table.shape[1])))
        columns += [padded[digits], 4 * table.mean(axis=1, keepdims=True)[digits] - 2]
    return np.hstack(columns)
