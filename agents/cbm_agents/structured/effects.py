"""All that the structured agent is told: what an action does at once, and what it costs.

Nothing here touches wear. The agent meets that only through the simulator.
"""

from typing import NamedTuple

import numpy as np

from cbm_agents.agent import UnsuitableError, ramps
from cbm_envs._types import Array
from cbm_envs.models import ComponentModel, RenewalModel
from cbm_envs.system import System


class Bit(NamedTuple):
    """One of a column's bits. Tables have an entry per row."""

    target: Array  # the row after setting it
    price: Array
    forced: Array
    allowed: Array
    setups: Array  # the common set-up cost, then each group's


class Effects:
    """A state has a *column* per component or counter. Column `i` at level `x` is *row*
    `first[i] + x`, which identical components share. Rows for ordered inspections come last.
    """

    def __init__(self, system: System, n_ramps: int) -> None:
        model = system.laws
        if system.fidelity == "none" or not isinstance(model, ComponentModel | RenewalModel):
            raise UnsuitableError(
                "structured declines: it needs components or counters whose state it can observe"
            )
        self.model = model
        # Continuous wear is learnt on its grid, whose simulator can be started from any state.
        self.simulator = model.simulator()
        if isinstance(model, RenewalModel):
            shapes = [(limit + 1,) for limit in model.limits]
            kinds, groups = list(range(len(shapes))), [0] * len(shapes)
            self.n_settings = len(model.probabilities)
            self.has_setting, self.before = True, None
        else:
            shapes = [kind.shape for kind in model.kinds]
            numbers = {kind: i for i, kind in enumerate(model.kinds)}
            kinds = [numbers[component] for component in model.components]
            groups = [component.group for component in model.components]
            self.n_settings = len(model.durations)
            self.has_setting = model.waits is not None
            self.before = model.state_cost and 2 + self.simulator.parts.index(model.state_cost.name)
        sizes = np.prod(shapes, axis=1)
        starts = sizes.cumsum() - sizes
        self.first, self.sizes = starts[kinds], sizes[kinds]
        self.row_kinds = np.repeat(np.arange(len(sizes)), sizes)
        self.new_rows = starts[self.row_kinds]
        self.bits = self._bits()
        # pools[column] marks the set-up costs that the column triggers.
        self.pools = np.eye(len(self.bits[0].setups))[np.add(groups, 1)]
        self.pools[:, 0] = 1
        self.features = np.vstack([_features(shape, n_ramps) for shape in shapes])
        if len(self.bits) > 1:
            flag = np.repeat([0, 1], len(self.features))[:, None]
            twice = np.tile(self.features, (2, 1))
            self.features = np.hstack([twice * (1 - flag), twice * flag, flag])
            self.row_kinds, self.new_rows = np.tile(self.row_kinds, 2), np.tile(self.new_rows, 2)

    @property
    def together(self) -> bool:
        """Whether one bit renews all columns."""
        return isinstance(self.model, RenewalModel)

    def forced_renewal(self, levels: Array) -> Array:
        assert isinstance(self.model, RenewalModel)
        return self.model.forced(levels)

    def actions(self, bits: Array, settings: Array) -> Array:
        """Rows of actions from bits `[n, bit, column]`."""
        flat = bits[:, 0, :1] if self.together else bits.reshape(len(bits), -1)
        return np.column_stack([flat, settings] if self.has_setting else [flat]).astype(float)

    def _bits(self) -> list[Bit]:
        model, n = self.model, len(self.new_rows)
        if isinstance(model, RenewalModel):
            free = np.zeros(n), np.zeros(n, bool), np.ones(n, bool)
            return [Bit(self.new_rows, *free, np.array([model.replacement_cost, 0]))]

        def table(name: str) -> Array:
            return np.concatenate([np.broadcast_to(getattr(k, name), k.n_levels) for k in model.kinds])

        replace = Bit(
            self.new_rows + table("replaced_to"),
            table("replacement_cost"),
            table("forced"),
            table("replaceable"),
            np.append(model.setup_cost, model.group_setups[0]),
        )
        inspect = Bit(
            np.arange(n) + n,
            table("inspection_cost"),
            table("must_inspect"),
            np.ones(n, bool),
            np.append(model.inspection_setup_cost, model.group_setups[1]),
        )
        return [replace, inspect] if model.inspected else [replace]


def _features(shape: tuple[int, ...], n_ramps: int) -> Array:
    """`[level, feature]`: ramps of each number that shows the level, and the number itself."""
    columns = []
    for size, digits in zip(shape, np.indices(shape).reshape(len(shape), -1), strict=True):
        table = ramps(size, n_ramps)
        padded = np.pad(table, ((0, 0), (0, n_ramps - table.shape[1])))
        columns += [padded[digits], 4 * table.mean(axis=1, keepdims=True)[digits] - 2]
    return np.hstack(columns)
