"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, System, same_system
from cbm_envs.parameters import check_number


class OptimalPolicy:
    """Maps observations, one or a batch, to optimal actions.

    Under a finite horizon, `time` is the number of steps already taken.
    """

    def __init__(self, system: System, operator: BellmanOperator, post_states: Array) -> None:
        self.system, self.post_states = system, post_states
        self.symmetric = isinstance(operator, CountOperator)
        self.timed = len(post_states) > 1
        vars(self)["operator"] = operator

    @cached_property
    def operator(self) -> BellmanOperator:
        """Forms hold closures and large tables, so a pickled policy builds its own again."""
        return self.operator_of(self.system)

    def operator_of(self, system: System) -> BellmanOperator:
        """A form of `system` that numbers its states as this policy does."""
        chosen = plan(system.cached_model, counts=self.symmetric)
        if chosen.n_states != self.post_states.shape[1]:
            raise ValueError("this policy belongs to a system whose states have changed since")
        return chosen.make()

    def __call__(self, observations: Any, time: int = 0) -> Array:
        simulator = self.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        if len(self.post_states) > 1:
            time = check_number("time", time, below=len(self.post_states), whole=True)
        post_states = self.post_states[time if len(self.post_states) > 1 else 0][
            self.operator.index(rows)
        ]
        return simulator.show_actions(self.operator.actions(rows, post_states), single)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "operator"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"posts": "post_states"}  # since version 0.2
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})


class Values(NamedTuple):
    """Each state's optimal value, NaN where the solver ignored it, and what it is the value of."""

    numbers: Array
    objective: Objective


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a model.

    cost_rate: the least cost per unit of time: the middle of `lower` and `upper`. With a discount
        or a horizon, the constant rate that would cost as much as the optimum from the start.
    lower, upper: proven bounds on it. `policy` costs no more than `upper`.
    n_states: the states solved over, which are counts where components are exchangeable.
    n_joint_states: the states without that reduction.
    exact: false if the env has continuous wear, which the solved grid only approximates, or a
        simulator that departs from its model, or if components were counted on unproven symmetry.
    method: the structure that was used.
    sweeps, seconds: the work done, building the model included.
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
    # What a backup made of the values before pickling, as the system's class may change meanwhile.
    _imprint: Array | None = field(default=None, repr=False)

    def value(self, observations: Any) -> Array:
        """The optimal expected cost from each observation, discounted or to the horizon.

        For the long-run criterion it is the relative value: the extra cost over starting new.
        """
        rows, single = self.policy.system.cached_simulator.check_observations(observations)
        values: Array = self._values.numbers[self.policy.operator.index(rows)]
        return values[0] if single else values

    def regret(self, observations: Any, actions: Any) -> Array:
        """What each action adds to the long-run cost: its advantage under the optimal values."""
        if not self._values.objective.is_long_run:
            raise ValueError("regret needs a solution without discount or horizon")
        simulator = self.policy.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        regrets = self._advantages(
            rows, simulator.check_actions(actions, None if single else len(rows))
        )
        return regrets[0] if single else regrets

    def _advantages(self, rows: Array, actions: Array) -> Array:
        """Of checked actions, in the long run or under a discount."""
        operator = self.policy.operator
        states = operator.index(rows)
        best = operator.actions(rows, self.policy.post_states[0][states])
        regrets = np.maximum(self._q(rows, actions) - self._q(rows, best), 0)
        return np.where(np.isnan(self._values.numbers[states]), np.nan, regrets)

    def _q(self, observations: Array, actions: Array) -> Array:
        post_states, costs, durations = self.policy.operator.outcome(observations, actions)
        objective = self._values.objective
        if objective.is_long_run:
            return np.asarray(costs - self.cost_rate * durations + self._ahead(post_states))
        return np.asarray(costs + objective.criterion.keep(durations) * self._ahead(post_states))

    @cached_property
    def _ahead(self) -> Callable[[Array], Array]:
        if not self._solves(self.policy.system):
            raise ValueError("this solution's system has been redefined since it was solved")
        return self.policy.operator.lookahead(self._known_values())

    def _known_values(self) -> Array:
        numbers = self._values.numbers
        return np.nan_to_num(numbers) if np.isnan(numbers.sum()) else numbers

    def _solves(self, system: System) -> bool:
        """Whether `system` has the class and parameters that were solved, and the same laws."""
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
        """Each state's optimal value after one more step, in brief."""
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
