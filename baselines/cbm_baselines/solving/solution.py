"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.solving.forms.base import Form
from cbm_baselines.solving.forms.counts import CountForm
from cbm_envs.interface import Array, System
from cbm_envs.parameters import check_number


class OptimalPolicy:
    """Maps observations, one or a batch, to optimal actions.

    Under a finite horizon, `time` is the number of steps already taken.
    """

    def __init__(self, system: System, form: Form, posts: Array) -> None:
        self.system, self.form, self.posts = system, form, posts
        self.symmetric = isinstance(form, CountForm)

    def __call__(self, observations: Any, time: int = 0) -> Array:
        engine = self.system.engine
        rows, single = engine.check_observations(observations)
        if len(self.posts) > 1:
            time = check_number("time", time, below=len(self.posts), whole=True)
        posts = self.posts[time if len(self.posts) > 1 else 0][self.form.index(rows)]
        return engine.show_actions(self.form.actions(rows, posts), single)


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a model.

    cost_rate: the least cost per unit of time: the middle of `lower` and `upper`. With a discount
        or a horizon, the constant rate that would cost as much as the optimum from the start.
    lower, upper: proven bounds on it. `policy` costs no more than `upper`.
    n_states: the states solved over, which are counts where components are exchangeable.
    n_joint_states: the states without that reduction.
    exact: false if the env has continuous wear, which the solved grid only approximates.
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
    _values: Array = field(repr=False)
    _long_run: bool = field(repr=False)

    def value(self, observations: Any) -> Array:
        """The optimal expected cost from each observation, discounted or to the horizon.

        For the long-run criterion it is the relative value: the extra cost over starting new.
        """
        rows, single = self.policy.system.engine.check_observations(observations)
        values: Array = self._values[self.policy.form.index(rows)]
        return values[0] if single else values

    def regret(self, observations: Any, actions: Any) -> Array:
        """What each action adds to the long-run cost: its advantage under the optimal values."""
        if not self._long_run:
            raise ValueError("regret needs a solution without discount or horizon")
        engine, form = self.policy.system.engine, self.policy.form
        rows, single = engine.check_observations(observations)
        taken = engine.check_actions(actions, None if single else len(rows))
        best = form.actions(rows, self.policy.posts[0][form.index(rows)])
        regrets: Array = np.maximum(self._q(rows, taken) - self._q(rows, best), 0)
        return regrets[0] if single else regrets

    def _q(self, observations: Array, actions: Array) -> Array:
        posts, costs, durations = self.policy.form.outcome(observations, actions)
        return np.asarray(costs - self.cost_rate * durations + self._ahead(posts))

    @cached_property
    def _ahead(self) -> Callable[[Array], Array]:
        return self.policy.form.lookahead(self._values)
