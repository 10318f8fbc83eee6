"""Running a policy for whole episodes, many at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_envs.adapters.single import HORIZON_SLACK
from cbm_envs.adapters.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array, System
from cbm_experiments.datasets.behaviour import Behaviour, RolloutPolicy

FIRST_COPIES = 4  # these show how long an episode is
MAX_ENTRIES = 10**7  # of observations that are held at a time
RANDOM_MARGIN = 100  # on the shortest expected step of a new unit


class Episode(NamedTuple):
    """Unwrapped observations, actions and infos. Observations and infos include the reset's."""

    observations: Array
    actions: Array
    infos: dict[str, Array]


class Step(NamedTuple):
    """A step of a batch. `counts` marks copies in their first episode, and `running` those left."""

    actions: Array | None
    observations: Array
    info: dict[str, Array]
    counts: Array
    running: Array


def step_limit(system: System) -> int:
    """The most steps that fit in the horizon, with a wide margin where durations are random."""
    model = system.cached_model
    shortest = model.shortest_duration / (1 if model.fixed_durations else RANDOM_MARGIN)
    return math.ceil(min(system.horizon * HORIZON_SLACK / shortest, 2**53))


def run_episodes(
    behaviour: Behaviour, steps: int, seed: int, max_episode_steps: int
) -> Iterator[Episode]:
    """Episodes of `steps` steps in all. Only the last is cut short."""
    rng, n_copies = np.random.default_rng([seed, 1]), FIRST_COPIES
    while steps:
        envs = MaintenanceVectorEnv(behaviour.system, n_copies, max_episode_steps)
        for episode in _one_each(envs, behaviour, rng, steps):
            length = min(len(episode.actions), steps)
            infos = {key: values[: length + 1] for key, values in episode.infos.items()}
            yield Episode(episode.observations[: length + 1], episode.actions[:length], infos)
            if not (steps := steps - length):
                return
        n_copies = max(1, min(steps // length + 1, MAX_ENTRIES // episode.observations.size))


def first_episodes(
    envs: MaintenanceVectorEnv, behaviour: Behaviour, rng: np.random.Generator, limit: int
) -> Iterator[Step]:
    """The reset, then steps until every copy has ended once or `limit` steps are taken.

    All copies run to their ends, as taking the first to end would favour short episodes.
    """
    shown, info = envs.reset(seed=int(rng.integers(2**63)))
    running, starts = np.ones((2, envs.num_envs), bool)
    policy, memory, truncated = RolloutPolicy(behaviour, rng), None, ~running
    yield Step(None, shown, info, ~running, running)
    for _ in range(limit):
        actions, memory = policy.predict(shown, memory, starts)
        starts = truncated  # the step after an episode's last only resets the copy
        shown, _, _, truncated, info = envs.step(actions)
        counts, running = running, running & ~truncated
        yield Step(actions, shown, info, counts, running)
        if not running.any():
            return


def _one_each(
    envs: MaintenanceVectorEnv, behaviour: Behaviour, rng: np.random.Generator, limit: int
) -> Iterator[Episode]:
    steps = first_episodes(envs, behaviour, rng, limit)
    reset = next(steps)
    keys = [key for key in reset.info if not key.startswith("_")]
    observations, outcomes = [reset.observations], [[reset.info[key] for key in keys]]
    actions, lengths = [], np.zeros(envs.num_envs, np.int64)
    for step in steps:
        actions.append(step.actions)
        observations.append(step.observations)
        outcomes.append([step.info[key] for key in keys])
        lengths += step.counts
    seen, taken = np.array(observations), np.array(actions)
    met: Array = np.array(outcomes)
    for copy, n in enumerate(lengths):
        yield Episode(
            seen[: n + 1, copy].reshape(n + 1, -1),
            taken[:n, copy].reshape(n, -1),
            dict(zip(keys, met[: n + 1, :, copy].T, strict=True)),
        )
