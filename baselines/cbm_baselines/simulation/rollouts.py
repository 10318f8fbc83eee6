"""Monte Carlo rollouts: how many runs there are, how long they last, and their steps."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.time_scale import LIVES_WANTED
from cbm_envs.interface import Array, System

N_COPIES, FEWEST_COPIES, MOST_EPISODES = 256, 16, 2**15
NEGLIGIBLE = 1e-7  # the discount factor at which a run ends
LONGEST_RUN = 10**7  # steps, unless more are asked for
CHUNK = 8192  # steps that are yielded at once
CHUNK_ENTRIES = 2**23  # and the most entries of their states

RolloutPolicy = Callable[[Array, int], Array]
"""Rows of actions, from rows of observations and the number of steps taken, 0 in a new run."""


class Steps(NamedTuple):
    """Steps of some runs, in any order. Times and states are those before the step."""

    runs: Array
    numbers: Array  # within the run, from 0
    elapsed: Array  # time since the run began
    states: Array  # the simulator's own
    observations: Array  # the observations
    actions: Array
    costs: Array
    durations: Array

    def where(self, which: Array) -> "Steps":
        return Steps(*(column[which] for column in self))


class Schedule(NamedTuple):
    """Each run goes on until it has taken `length` steps and lasted `time`.

    Runs are independent, except within each group of `tied` consecutive ones.
    """

    n_runs: int
    length: int
    time: float = 0.0
    tied: int = 1

    @classmethod
    def of(
        cls,
        system: System,
        objective: Objective,
        steps: int,
        most: int = N_COPIES,
        step_duration: float | None = None,
    ) -> "Schedule":
        """Runs that take about `steps` in all. For average cost, at most `most` runs."""
        if objective.is_long_run:
            # Many, for speed; but fewer and longer for a system that is slow to forget its start.
            wanted = max(
                system.settling_steps,
                LIVES_WANTED * system.cached_model.steps_per_life(step_duration),
            )
            n_runs = min(max(int(steps / wanted), FEWEST_COPIES), most)
            return cls(n_runs, max(10, steps // n_runs))
        length, time = objective.horizon or 1, 0.0
        if objective.discount and not objective.horizon:
            time = math.log(NEGLIGIBLE, objective.discount)
        if max(length, time / system.cached_model.durations.max()) > max(steps, LONGEST_RUN):
            raise ValueError(
                f"this policy must be simulated, and with discount={objective.discount} and "
                f"horizon={objective.horizon} one run takes more than {LONGEST_RUN:,} steps. "
                "Score the long run instead"
            )
        n_runs = int(steps / max(length, time))
        return cls(min(max(n_runs, 2 * FEWEST_COPIES), MOST_EPISODES), length, time)


def run_batch(
    system: System,
    policy: RolloutPolicy,
    schedule: Schedule,
    rng: np.random.Generator,
    state: Array | None = None,
) -> Iterator[Steps]:
    """Simulate all runs as one batch, from the initial distribution or from `state`."""
    simulator, n = system.cached_simulator, schedule.n_runs
    state = simulator.draw_start(n, rng) if state is None else state
    elapsed, taken, number = np.zeros(n), [], 0
    going = True
    while going:
        before, observations = state.copy(), simulator.observe(state)
        actions = policy(observations, number)
        outcome = simulator.step(state, actions, rng)
        taken.append((elapsed, before, observations, actions, outcome[0], outcome[1]))
        elapsed, number = elapsed + outcome[1], number + 1
        going = number < schedule.length or elapsed.min() < schedule.time
        if len(taken) * n >= min(CHUNK, CHUNK_ENTRIES // state.shape[1]) or not going:
            numbers = np.arange(number - len(taken), number).repeat(n)
            columns = map(np.concatenate, zip(*taken, strict=True))
            yield Steps(np.tile(np.arange(n), len(taken)), numbers, *columns)
            taken = []
