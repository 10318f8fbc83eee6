"""A factored POMDP: levels are hidden, inspections misread them, and repairs may fail.

Component i has transition probabilities P_i(y | x, a) and reading probabilities O_i(z | y, a). As
components are coupled only through costs, the belief stays a product of one belief b_i each:

    b_i'(y) is proportional to O_i(z | y, a) * sum over x of b_i(x) P_i(y | x, a)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array, stack_padded
from cbm_envs.models.absorption import steps_to_failure
from cbm_envs.models.actions import NOTHING, REPLACE
from cbm_envs.models.base import StepDistribution
from cbm_envs.models.beliefs import Forecast, count_failed
from cbm_envs.models.components import Component, FactoredModel
from cbm_envs.parameters import check_list, check_number

__all__ = ["INSPECT", "NOTHING", "REPAIR", "VIEWS", "ComponentPOMDP", "NoisyModel"]

REPAIR, INSPECT = REPLACE, 2  # with NOTHING, a component's actions
VIEWS = ("belief", "readings", "state")


class ComponentPOMDP(NamedTuple):
    """The POMDP of one component; or of each, along a first axis.

    The last reading stands for no reading at all.
    """

    transitions: Array  # [action, level, next level], the transition probabilities
    readings: Array  # [action, next level, reading], the observation probabilities
    action_costs: Array  # [action, level], the cost of the action itself
    running: Array  # [action, level], the expected running cost
    failed: Array  # [level], 0 or 1
    start: Array  # [level], the initial belief

    @property
    def costs(self) -> Array:
        """The component's own cost of a step, `[action, level]`."""
        return np.asarray(self.action_costs + self.running)

    @property
    def risks(self) -> Array:
        """The probability of being failed at the next step, `[action, level]`."""
        return np.asarray(np.einsum("...axy,...y->...ax", self.transitions, self.failed))

    @property
    def branches(self) -> Array:
        """`[action, reading, level, next level]`: the joint probability of reading and level."""
        return np.asarray(np.einsum("...axy,...ayz->...azxy", self.transitions, self.readings))


@dataclass(frozen=True, eq=False)
class NoisyModel(FactoredModel):
    """A POMDP of components that wear, and are read, independently of each other.

    An action is one number per component: 0 nothing, 1 repair, 2 inspect. In a step:

    1. The repairs, the inspections, the set-up cost and the penalty are paid.
    2. Each repair works with its `repair_chance`. Running costs are paid, and components wear.
    3. The new level is read: by `readings` if inspected, else by `monitoring`, or not at all.

    A step is charged its expected cost given all readings so far, so a reward reveals no level.

    Args:
        components: A `Component` for each position, each with an `inspection_cost`.
        setup_cost: Paid once in a step with any repair or inspection.
        penalty: Entry `j` is paid if `j` components have failed. The last holds for any more.
        observe: "belief" shows the probability of each level given the readings so far, component
            by component. "readings" shows each component's last reading, then each one's last
            action. "state" shows the levels themselves.
        capacity: The most components that are repaired in a step. Inspections use none. Of more
            requests, the first in the order of the components are carried out.

    Raises:
        ValueError: If a cost is negative, the capacity is below 1, or a component has `repairs` or
            a rule that depends on a hidden level.

    Example:
        >>> from cbm_envs import Component, NoisyModel, Wear
        >>> wear, noise = Wear.from_increments([0.9, 0.1]), [[0.8, 0.2], [0.3, 0.7]]
        >>> weld = Component(wear=wear, replacement_cost=[5, 5], inspection_cost=1, readings=noise)
        >>> NoisyModel([weld] * 2, penalty=[0, 0, 100]).partially_observed
        True
    """

    components: Sequence[Component]
    setup_cost: float = 0.0
    penalty: Sequence[float] = (0.0,)
    observe: str = "belief"
    capacity: int | None = None
    durations = np.ones(1)
    structure = "noisy"

    def __post_init__(self) -> None:
        self._check_components_and_capacity()
        check_number("setup_cost", self.setup_cost)
        if len(check_list("penalty", self.penalty)) > len(self.components) + 1:
            raise ValueError(
                f"penalty takes an entry per number of failed components, 0 to "
                f"{len(self.components)}; got {len(self.penalty)}"
            )
        if np.ndim(self.penalty) == 0:
            raise ValueError("penalty takes an entry per number of failed components, from 0")
        if self.observe not in VIEWS:
            raise ValueError(f"observe must be one of {list(VIEWS)}, got {self.observe!r}")
        for kind in self.kinds:
            _check_component(kind)

    @property
    def partially_observed(self) -> bool:
        return self.observe != "state"

    hidden = partially_observed  # a released name

    @property
    def settling_steps(self) -> int:
        return round(80 * self.longest_sojourn)

    @cached_property
    def longest_life(self) -> float:
        parts = (self.parts[positions[0]] for positions in self.kinds.values())
        return max(
            steps_to_failure(x.transitions[NOTHING], x.failed > 0, x.start > 0) for x in parts
        )

    @cached_property
    def penalties(self) -> Array:
        """The penalty at each number of failed components, from 0 to all."""
        given = np.array(self.penalty, float)
        return np.pad(given, (0, len(self.components) + 1 - len(given)), "edge")

    @cached_property
    def worst_count(self) -> int:
        """A number failed, at least 1, past which the penalty stays the same."""
        return int(np.flatnonzero(np.diff(self.penalties)).max(initial=0)) + 1

    @cached_property
    def longest_sojourn(self) -> float:
        """The longest mean sojourn time in a level that can be left, clipped to 4 to 500 steps."""
        stays = np.concatenate([part.transitions[NOTHING].diagonal() for part in self.parts])
        return float(np.clip(1 / (1 - stays[stays < 1].max(initial=0)), 4, 500))

    @property
    def memory(self) -> float:
        """The released name of `longest_sojourn`."""
        return self.longest_sojourn

    @cached_property
    def no_reading(self) -> int:
        """The number that stands for no reading: one past the highest that there is."""
        tables = [table for kind in self.kinds for table in self._readings(kind)]
        return int(max(table.shape[1] for table in tables))

    @cached_property
    def parts(self) -> list[ComponentPOMDP]:
        """Each component's POMDP. Identical components share one object."""
        pomdps = {kind: self._pomdp(kind) for kind in self.kinds}
        return [pomdps[component] for component in self.components]

    @cached_property
    def stacked(self) -> ComponentPOMDP:
        """All components' POMDPs, those with fewer levels padded with levels that never occur."""
        return ComponentPOMDP(*map(stack_padded, zip(*self.parts, strict=True)))

    def within_capacity(self, actions: Array) -> Array:
        """`actions [n, component]` as whole numbers, without the repairs that are dropped."""
        actions = actions.astype(np.int64)
        if self.capacity is not None:
            repairs = actions == REPAIR
            actions[repairs & (repairs.cumsum(axis=-1) > self.capacity)] = NOTHING
        return actions

    def forecast(self, beliefs: Array, actions: Array) -> Forecast:
        """Bayes' rule: the readings and beliefs that can follow `actions [n, component]`."""
        pomdp, at = self.stacked, (np.arange(len(self.sizes)), self.within_capacity(actions))
        predicted = np.einsum("nix,nixy->niy", beliefs, pomdp.transitions[at])
        joint = predicted[:, :, None] * pomdp.readings[at].swapaxes(-1, -2)
        totals = joint.sum(axis=-1)
        return Forecast(totals, joint / np.where(totals > 0, totals, 1)[..., None])

    def expected_penalty(self, beliefs: Array) -> Array:
        """The penalty for failed components, given `beliefs [n, component, level]`."""
        return np.asarray(count_failed((beliefs * self.stacked.failed).sum(-1)) @ self.penalties)

    def expected_cost(self, beliefs: Array, actions: Array) -> Array:
        """The cost of a step, given `beliefs [n, component, level]`."""
        own = self.stacked.costs[np.arange(len(self.sizes)), self.within_capacity(actions)]
        setup = self.setup_cost * (actions != NOTHING).any(axis=1)
        return np.asarray((own * beliefs).sum(axis=(1, 2)) + setup + self.expected_penalty(beliefs))

    def reading_distribution(self, beliefs: Array, actions: Array) -> StepDistribution:
        """The distribution of a step from `beliefs`, whose parts are the next readings."""
        by_component = self.forecast(beliefs, actions).probabilities.swapaxes(0, 1)
        parts = [(np.indices(rows.shape)[1], rows) for rows in by_component]
        return StepDistribution(self.expected_cost(beliefs, actions), np.ones(len(beliefs)), parts)

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        if self.partially_observed:
            raise ValueError("these levels are hidden, so an observation is not a state")
        return self.reading_distribution(np.eye(max(self.sizes))[observations], actions)

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        bars = []
        used: Any
        for i, size in enumerate(self.sizes):
            if self.observe == "belief":
                belief = observation.reshape(len(self.sizes), -1)[i, :size]
                text, used = " ".join(f"{p:.2f}" for p in belief), belief @ np.arange(size)
            elif self.observe == "state":
                text, used = str(observation[i]), observation[i]
            elif observation[i] == self.no_reading:
                text, used = "not read", 0
            else:
                text, used = f"read {observation[i]}", min(observation[i], size - 1)
            bars.append((f"component {i + 1}: {text}", float(used / (size - 1))))
        return bars

    def _readings(self, kind: Component) -> list[Array]:
        """`[level, reading]` without an inspection and with one. No columns mean no reading."""
        exact = np.eye(kind.n_levels)
        if not self.hidden:
            return [exact, exact]
        unread = exact[:, :0] if kind.monitoring is None else kind.monitoring
        return [unread, exact if kind.readings is None else kind.readings]

    def _pomdp(self, kind: Component) -> ComponentPOMDP:
        n = kind.n_levels
        if kind.wear.jumps.shape[0] > 2 or kind.wear.jumps.shape[1] > 1:
            raise ValueError("wear must be one matrix, or two: uninspected and inspected")
        plain, inspected = (kind.wear.matrices(choice, [0], n)[0] for choice in (0, 1))
        options = [NOTHING, REPLACE, NOTHING]  # the maintenance that each action does
        effects = np.array([kind.actions.matrix(option) for option in options])
        costs = kind.actions.costs.T[options]
        costs[INSPECT] = kind.inspection_cost
        readings = np.zeros((3, n, self.no_reading + 1))
        unread, read = self._readings(kind)
        for table, given in zip(readings, (unread, unread, read), strict=True):
            table[:, : given.shape[1]] = given
            table[:, -1] = given.shape[1] == 0
        return ComponentPOMDP(
            transitions=effects @ np.array([plain, plain, inspected]),
            readings=readings,
            action_costs=costs,
            running=effects @ kind.running_cost,
            failed=kind.failed.astype(float),
            start=kind.start,
        )


def _check_component(kind: Component) -> None:
    if not kind.inspected:
        raise ValueError("every component of a NoisyModel needs an inspection_cost, even if 0")
    by_level = "a rule cannot depend on a level that nobody knows"
    for name, used, reason in (
        ("repairs", kind.repairs, "its one repair is given by repair_chance"),
        ("load", kind.load.any(), "beliefs would no longer be independent"),
        ("must_replace", kind.forced.any(), by_level),
        ("must_inspect", kind.must_inspect.any(), by_level),
        ("replaceable", not kind.replaceable.all(), "give repair_chance per level instead"),
        ("group", kind.group != 0, "it has one set-up cost"),
        ("shape", len(kind.shape) > 1, "a belief is over plain levels"),
    ):
        if used:
            raise ValueError(f"a NoisyModel takes no component with {name}: {reason}")
