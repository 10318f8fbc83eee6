"""What maintenance does to one component: the table that simulators, solvers and agents all read.

An *option* is what can be asked of a component: 0 does nothing, 1 replaces it, and its repairs are
numbered from 2. A *joint option* adds the inspect bit, as `option + n_options * inspect`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array, stack_padded
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.wear import is_single, row_tolerance, sparse_rows

NOTHING, REPLACE, FIRST_REPAIR = 0, 1, 2
RANDOM = -1  # in place of a next level that is not certain


@dataclass(frozen=True, eq=False)
class Repair:
    """An imperfect repair: an option beside replacement, whose outcome may be random.

    It takes effect before the step's wear, incurs the set-up costs and uses one unit of capacity.
    Asking to repair a failed component is asking for nothing.

    Args:
        cost: One number or one per level, without set-up costs.
        transition: Entry `[x, y]` is the probability that it takes level `x` to level `y`. The rows
            of failed levels must be distributions too, but are never used.

    Raises:
        ValueError: If a cost is negative, or a row is not a probability distribution.

    Example:
        >>> from cbm_envs import Component, Repair, Wear
        >>> patch = Repair(cost=1, transition=[[1, 0, 0], [0.6, 0.4, 0], [0, 0, 1]])
        >>> wear = Wear.from_increments([0.7, 0.3])
        >>> pump = Component(wear=wear, replacement_cost=[4, 4, 9], repairs=[patch])
        >>> pump.actions.costs[1].tolist()  # of nothing, a replacement and the repair, at level 1
        [0.0, 4.0, 1.0]
    """

    cost: Any
    transition: Any

    def __post_init__(self) -> None:
        matrix = real_numbers("a repair's transition", self.transition)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"a repair's transition must be a square matrix, got {matrix.shape}")
        totals = matrix.sum(axis=1)
        tolerance = row_tolerance((matrix != 0).sum(axis=1), is_single(matrix).all(axis=1))
        for row in np.flatnonzero(~(abs(totals - 1) <= tolerance) | (matrix < 0).any(axis=1)):
            raise ValueError(
                f"each row of a repair's transition must be probabilities that sum to 1; row {row} "
                f"sums to {totals[row]:g}, and its least entry is {matrix[row].min():g}"
            )
        cost = real_numbers("a repair's cost", self.cost)
        if cost.shape not in ((), (len(matrix),)) or not (np.isfinite(cost) & (cost >= 0)).all():
            raise ValueError(
                f"a repair's cost takes one finite number or one per level ({len(matrix)}), each "
                f"at least 0; got {self.cost!r}"
            )
        object.__setattr__(self, "cost", np.full(len(matrix), cost))
        object.__setattr__(self, "transition", matrix / totals[:, None])


@dataclass(frozen=True, eq=False)
class ActionTable:
    """The result of asking for each option at each level. Forced and barred options are resolved.

    Attributes:
        taken: `[level, option]`, the option that is carried out. It differs from the one asked for
            where a replacement is forced or not allowed.
        costs: `[level, option]`, its cost, without set-up costs.
        work: `[level, option]`, the units of maintenance capacity that it uses. A forced
            replacement uses none.
        targets: `[level, option, outcome]`, the levels to which it can lead, before any wear. These
            are sparse rows of equal width, in which a level may repeat or have probability 0.
        probabilities: `[level, option, outcome]`, the probability of each of the `targets`.
    """

    taken: Array
    costs: Array
    work: Array
    targets: Array
    probabilities: Array

    @classmethod
    def of_replacement(
        cls, costs: Array, allowed: Array, forced: Array, targets: Array, success: Array
    ) -> Self:
        """The table of doing nothing or replacing. Each argument has an entry per level.

        A replacement leads to `targets` with probability `success`, and else changes nothing.
        """
        replaced = np.column_stack([forced, allowed])
        levels = np.broadcast_to(np.arange(len(costs))[:, None], replaced.shape)
        reached = np.where(replaced, targets[:, None], levels)[..., None]
        probabilities = np.broadcast_to(1.0, reached.shape)
        if (success < 1).any():
            succeeds = np.where(replaced, success[:, None], 1.0)
            reached = np.dstack([reached, levels])
            probabilities = np.dstack([succeeds, 1 - succeeds])
        work = (replaced & ~forced[:, None]).astype(np.int8)
        return cls(replaced * REPLACE, replaced * costs[:, None], work, reached, probabilities)

    def with_repair(self, repair: Repair, failed: Array) -> Self:
        """The table with one more option. At `failed` levels it is the same as doing nothing."""
        matrix = repair.transition.copy()
        matrix[failed] = self.matrix(NOTHING)[failed]
        targets, probabilities = sparse_rows(matrix)

        def with_column(table: Array, column: Any) -> Array:
            column = np.where(failed, table[:, NOTHING], column)
            return np.column_stack([table, column]).astype(table.dtype)

        def with_rows(table: Array, rows: Array) -> Array:
            return stack_padded([*table.swapaxes(0, 1), rows]).swapaxes(0, 1).copy()

        return type(self)(
            taken=with_column(self.taken, self.n_options),
            costs=with_column(self.costs, repair.cost),
            work=with_column(self.work, 1),
            targets=with_rows(self.targets, targets),
            probabilities=with_rows(self.probabilities, probabilities),
        )

    @property
    def n_options(self) -> int:
        return int(self.taken.shape[1])

    @cached_property
    def allowed(self) -> Array:
        """`[level, option]`: whether the option asked for is the one that is carried out."""
        return np.asarray(self.taken == np.arange(self.n_options))

    @cached_property
    def next_levels(self) -> Array:
        """`[level, option]`: the level after the option, or `RANDOM` where it is not certain."""
        if self.targets.shape[2] == 1:
            return self.targets[..., 0]
        likeliest = np.take_along_axis(self.targets, self.probabilities.argmax(2)[..., None], 2)
        certain = ((self.targets == likeliest) | (self.probabilities == 0)).all(axis=2)
        return np.where(certain, likeliest[..., 0], RANDOM)

    @property
    def is_random(self) -> bool:
        """Whether the outcome of any option is not certain."""
        return bool((self.next_levels == RANDOM).any())

    def matrix(self, option: int) -> Array:
        """The dense transition matrix `[level, next level]` of asking for `option`."""
        levels = np.arange(len(self.taken))
        matrix = np.zeros((len(levels), len(levels)))
        np.add.at(matrix, (levels[:, None], self.targets[:, option]), self.probabilities[:, option])
        return matrix


class JointTable(NamedTuple):
    """The result of each joint option whose outcome is certain. All are `[level, joint option]`.

    The columns with the inspect bit set are always there. For a component that is never inspected
    they repeat the others.
    """

    taken: Array  # the joint option that is carried out
    levels: Array  # the post-decision level: after maintenance, before wear
    replaced: Array  # whether any maintenance is done, which incurs the set-up cost
    inspected: Array
    maintenance_costs: Array  # corrective at a failed level, and else preventive or of a repair
    inspection_costs: Array
    running_costs: Array  # of the post-decision level
    loads: Array  # of the post-decision level
    work: Array
