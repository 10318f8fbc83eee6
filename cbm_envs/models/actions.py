"""What maintenance does to one component: the table that simulators, solvers and agents all read.

An *option* is what can be asked of a component: 0 does nothing and 1 replaces it. Further repairs
would be numbered from 2. A *joint option* adds the inspect bit, as `option + n_options * inspect`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array

NOTHING, REPLACE = 0, 1
RANDOM = -1  # in place of a next level that is not certain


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
            are sparse rows of equal width, in which a level may repeat.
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

    @property
    def n_options(self) -> int:
        return int(self.taken.shape[1])

    @property
    def allowed(self) -> Array:
        """`[level, option]`: whether the option asked for is the one that is carried out."""
        return np.asarray(self.taken == np.arange(self.n_options))

    @property
    def next_levels(self) -> Array:
        """`[level, option]`: the level after the option, or `RANDOM` where it is not certain."""
        if self.targets.shape[2] == 1:
            return self.targets[..., 0]
        likeliest = np.take_along_axis(self.targets, self.probabilities.argmax(2)[..., None], 2)
        certain = ((self.targets == likeliest) | (self.probabilities == 0)).all(axis=2)
        return np.where(certain, likeliest[..., 0], RANDOM)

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
    maintenance_costs: Array  # corrective at a failed level, and else preventive
    inspection_costs: Array
    running_costs: Array  # of the post-decision level
    loads: Array  # of the post-decision level
    work: Array
