"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.migration import decisions_from_post_states
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, System, same_system
from cbm_envs.parameters import check_number


class OptimalPolicy:
    """An optimal policy, as a table with a decision per state.

    Attributes:
        system: The system that was solved.
        symmetric: Whether identical components were lumped, so that it treats them alike.
        timed: Whether it depends on the time, as under a finite horizon.
    """

    def __init__(self, system: System, operator: BellmanOperator, decisions: Array) -> None:
        self.system, self.symmetric = system, isinstance(operator, CountOperator)
        self.timed, self._n_states = len(decisions) > 1, operator.n_states
        vars(self).update(operator=operator, decisions=decisions)

    @cached_property
    def decisions(self) -> Array:
        """The table `[time, state]`. That of an old pickle is converted on first use."""
        return decisions_from_post_states(self.operator, vars(self)["posts"])

    @cached_property
    def operator(self) -> BellmanOperator:
        """The Bellman operator. It holds large tables, so it is rebuilt rather than pickled."""
        return self.operator_of(self.system)

    def operator_of(self, system: System) -> BellmanOperator:
        """A Bellman operator of `system` that numbers its states as this policy does."""
        chosen = plan(system.cached_model, counts=self.symmetric)
        if chosen.n_states != self._n_states:
            raise ValueError("this policy belongs to a system whose states have changed since")
        return chosen.make()

    def __call__(self, observations: Any, time: int = 0) -> Array:
        """The optimal action for one observation, or for each of a batch.

        Args:
            observations: As the env gives them.
            time: Under a finite horizon, the number of steps already taken.

        Returns:
            An action, or a batch of them, as the env takes it.

        Raises:
            ValueError: If an observation is outside the space, or `time` is past the horizon.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_baselines import solve
            >>> solve(gym.make("cbm/LoadSharing-v0")).policy([[0, 0], [4, 4]]).tolist()
            [[0, 0], [1, 1]]
        """
        simulator = self.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        if self.timed:
            time = check_number("time", time, below=len(self.decisions), whole=True)
        decisions = self.decisions[time if self.timed else 0][self.operator.index(rows)]
        return simulator.show_actions(self.operator.actions(rows, decisions), single)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "operator"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "posts" in state:  # releases before 0.3 stored post-decision states
            self._n_states = state["posts"].shape[1]


class Values(NamedTuple):
    """Each state's optimal value under an objective, or NaN where the solver ignored it."""

    numbers: Array
    objective: Objective


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a model, as `solve` returns it. It can be pickled.

    Attributes:
        cost_rate: The least average cost per unit of time: the middle of `lower` and `upper`.
            With a discount or a horizon, it is the constant rate that would cost as much as the
            optimum does from the start.
        lower: A proven lower bound on it.
        upper: A proven upper bound on it, and on the cost of `policy`.
        n_states: The number of states solved over, after any symmetry reduction (lumping).
        n_joint_states: The number of states without that reduction.
        exact: False if the env has continuous wear, which the solved grid only approximates, or a
            simulator that departs from its model, or if lumping rests on an unproven symmetry.
        method: The Bellman operator that was used: "product" (an axis per component), "counts"
            (identical components lumped), "stencil" (sparse rows, for wear that depends on the
            others' levels), "repairs" (repairs that may fail), "lattice" (a renewal model),
            "table" (a tabular model) or "sites" (each site by itself).
        sweeps: The number of Bellman backups.
        seconds: The time taken, building the model included.
        policy: An optimal policy: a function of one observation or a batch. Under a finite
            horizon it also takes `time`, the number of steps already taken.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import solve
        >>> best = solve(gym.make("cbm/LoadSharing-v0"))
        >>> best.method, best.n_states, best.n_joint_states
        ('counts', 21, 36)
        >>> best.lower <= best.cost_rate <= best.upper
        True
        >>> best.policy([4, 4]).tolist()
        [1, 1]
    """

    cost_rate: float
    lower: float
    upper: float
    n_states: int
    n_joint_states: int = field(repr=False)
    exact: bool
    method: str
    sweeps: int
    seconds: float
    policy: OptimalPolicy = field(repr=False)
    _values: Values = field(repr=False)
    # A summary of one backup, taken on pickling. It shows if the system's class changes meanwhile.
    _imprint: Array | None = field(default=None, repr=False)

    def value(self, observations: Any) -> Array:
        """The optimal expected cost from each observation, discounted or up to the horizon.

        For the average cost it is the relative value, or bias: the extra cost over the start.

        Args:
            observations: One observation or a batch.

        Returns:
            A value for each. It may be NaN for a state that the start cannot reach.

        Raises:
            ValueError: If an observation is outside the space.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_baselines import solve
            >>> best = solve(gym.make("cbm/LoadSharing-v0"))
            >>> best.value([[0, 0], [4, 4]]).round(2).tolist()  # a set-up and two replacements
            [0.0, 14.0]
        """
        rows, single = self.policy.system.cached_simulator.check_observations(observations)
        values: Array = self._values.numbers[self.policy.operator.index(rows)]
        return values[0] if single else values

    def regret(self, observations: Any, actions: Any) -> Array:
        """What each action adds to the long-run cost: its advantage Q(s, a) - V(s).

        Args:
            observations: One observation or a batch.
            actions: An action for each.

        Returns:
            A regret for each, which is 0 for an optimal action. It is NaN where `value` is.

        Raises:
            ValueError: If the solution has a discount or a horizon, or if an observation or an
                action is outside its space.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_baselines import solve
            >>> best = solve(gym.make("cbm/LoadSharing-v0"))
            >>> float(best.regret([0, 0], [1, 0]).round(2))  # replacing a new component
            9.0
        """
        if not self._values.objective.is_long_run:
            raise ValueError("regret needs a solution without discount or horizon")
        simulator = self.policy.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        actions = simulator.check_actions(actions, None if single else len(rows))
        regrets = self._advantages(rows, actions)
        return regrets[0] if single else regrets

    def _value_at_start(self) -> float:
        """The expectation of `value` under the initial distribution."""
        return self.policy.operator.at_start(self._values.numbers)

    def _advantages(self, rows: Array, actions: Array) -> Array:
        """The advantage of checked actions, for the average or the discounted cost."""
        operator = self.policy.operator
        states = operator.index(rows)
        best = operator.actions(rows, self.policy.decisions[0][states])
        regrets = np.maximum(self._q(rows, actions) - self._q(rows, best), 0)
        return np.where(np.isnan(self._values.numbers[states]), np.nan, regrets)

    def _q(self, observations: Array, actions: Array) -> Array:
        post_states, costs, durations = self.policy.operator.outcome(observations, actions)
        objective = self._values.objective
        if objective.is_long_run:
            return np.asarray(costs - self.cost_rate * durations + self._ahead(post_states))
        factors = objective.criterion.discount_factor(durations)
        return np.asarray(costs + factors * self._ahead(post_states))

    @cached_property
    def _ahead(self) -> Callable[[Array], Array]:
        if not self._solves(self.policy.system):
            raise ValueError("this solution's system has been redefined since it was solved")
        return self.policy.operator.lookahead(self._known_values())

    def _known_values(self) -> Array:
        numbers = self._values.numbers
        return np.nan_to_num(numbers) if np.isnan(numbers.sum()) else numbers

    def _solves(self, system: System) -> bool:
        """Whether `system` has the class and parameters that were solved, and the same model."""
        own = self.policy.system
        if system is own and self._imprint is None:
            return True
        if not same_system(system, own):
            return False
        try:
            imprint = self._backed_up(self.policy.operator_of(system))
        except ValueError:
            return False
        then = self._backed_up(self.policy.operator) if self._imprint is None else self._imprint
        return bool(np.allclose(imprint, then, 1e-9, 1e-9 * abs(then).max()))

    def _backed_up(self, operator: BellmanOperator) -> Array:
        """A summary of the values' Bellman residual, which changes if the model does."""
        criterion, values = self._values.objective.criterion, self._known_values()
        residual = np.empty(operator.n_states)
        operator.backup(values, criterion, residual)
        operator.release()
        residual[np.isnan(self._values.numbers)] = residual[operator.start]
        size = 1e-3 * abs(values).max() / criterion.weight(operator.durations).min()  # for rounding
        return np.array([residual.min(), residual.max(), residual.mean(), size])

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_ahead"}
        if self._imprint is None:
            state["_imprint"] = self._backed_up(self.policy.operator)
        return state
