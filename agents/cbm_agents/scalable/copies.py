"""The copies of a system in which the agent gathers its experience."""

import numpy as np

from cbm_agents.clock import with_clock
from cbm_agents.problem import Problem
from cbm_envs.interface import Array


class Copies:
    """They run on until they are restarted.

    A finite horizon becomes a continuing task too: a copy shows a clock, and starts again when that
    has run out. The average cost of this cycle is the expected total, divided by the horizon.
    """

    def __init__(self, problem: Problem, n: int, rng: np.random.Generator) -> None:
        self.problem, self.n, self._envs = problem, n, problem.continuing_batch(n)
        observations, _ = self._envs.reset(seed=int(rng.integers(2**32)))
        # The first episodes are cut short at random, so that a rollout holds all times.
        self._times = rng.integers(problem.horizon, size=n) if problem.horizon else np.zeros(n)
        self.first_observations = self._shown(observations)

    def restart(self, which: Array) -> Array:
        """Reset these copies, which draws any new instances. Returns all observations."""
        self._times[which] = 0
        return self._shown(self._envs.reset(options={"reset_mask": which})[0])

    def step(self, actions: Array) -> tuple[Array, Array, Array]:
        """The next observations, and the steps' costs and durations."""
        observations, *_, info = self._envs.step(actions)
        self._times += 1
        if self.problem.horizon and (ended := self._times == self.problem.horizon).any():
            same = {"instance": info["instance"].tolist()} if self.problem.instances else {}
            observations, _ = self._envs.reset(options={"reset_mask": ended, **same})
            self._times[ended] = 0
        return self._shown(observations), info["cost"], info["duration"]

    def _shown(self, observations: Array) -> Array:
        horizon = self.problem.horizon
        return with_clock(observations, self._times, horizon) if horizon else observations
