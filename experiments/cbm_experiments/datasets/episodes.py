"""Running a policy for whole episodes, many at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_envs.faces.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array
from cbm_experiments.datasets.behaviour import Behaviour

FIRST_COPIES = 4  # these show how long an episode is
MAX_ENTRIES = 10**7  # of observations that are held at a time


class Episode(NamedTuple):
    """The plain env's rows. Observations and infos include those of the reset, so have one more."""

    observations: Array
    actions: Array
    infos: dict[str, Array]


def run_episodes(
    behaviour: Behaviour, steps: int, seed: int, max_episode_steps: int | None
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


def _one_each(
    envs: MaintenanceVectorEnv, behaviour: Behaviour, rng: np.random.Generator, limit: int
) -> Iterator[Episode]:
    """All copies run to their ends, as taking the first to end would favour short episodes."""
    shown, info = envs.reset(seed=int(rng.integers(2**63)))
    keys = [key for key in info if not key.startswith("_")]
    observations, outcomes = [shown], [[info[key] for key in keys]]
    actions: list[Array] = []
    lengths, running = np.zeros(envs.num_envs, np.int64), np.ones(envs.num_envs, bool)
    while running.any() and len(actions) < limit:
        actions.append(behaviour.act(shown, rng))
        shown, _, _, truncated, info = envs.step(actions[-1])
        observations.append(shown)
        outcomes.append([info[key] for key in keys])
        lengths += running
        running &= ~truncated
    seen, taken, met = np.array(observations), np.array(actions), np.array(outcomes)
    for copy, n in enumerate(lengths):
        yield Episode(
            seen[: n + 1, copy].reshape(n + 1, -1),
            taken[:n, copy].reshape(n, -1),
            dict(zip(keys, met[: n + 1, :, copy].T, strict=True)),
        )
