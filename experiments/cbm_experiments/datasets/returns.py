"""The mean returns between which Minari's `get_normalized_score` runs from 0 to 1."""

import numpy as np

from cbm_baselines import reference
from cbm_baselines.references import is_solvable
from cbm_envs.adapters.vector import MaintenanceVectorEnv
from cbm_envs.interface import System
from cbm_experiments.datasets.behaviour import Behaviour, find_behaviour
from cbm_experiments.datasets.episodes import first_episodes

N_EPISODES = 100  # Minari's default
MAX_STEPS = 5_000  # of an episode; the rest is taken to cost as much for its length


def reference_scores(system: System, max_episode_steps: int) -> dict[str, float]:
    """The mean returns of the random and the best known policy. They depend only on the env."""
    worst, time = _mean_return(find_behaviour(system, "random", 0), max_episode_steps)
    found = reference(system)
    if found.exact and not is_solvable(system):  # its policy would take a very long solve
        best = -found.upper * time
    else:
        best, _ = _mean_return(find_behaviour(system, "best", 0), max_episode_steps)
    if best <= worst:  # there is no scale, and Minari then says so
        return {}
    return {"ref_min_score": worst, "ref_max_score": best, "num_episodes_average_score": N_EPISODES}


def _mean_return(behaviour: Behaviour, max_episode_steps: int) -> tuple[float, float]:
    """The mean return of an episode, and its mean duration."""
    envs = MaintenanceVectorEnv(behaviour.system, N_EPISODES, max_episode_steps)
    costs, times = np.zeros((2, N_EPISODES))
    for step in first_episodes(envs, behaviour, np.random.default_rng([0, 3]), MAX_STEPS):
        costs += step.counts * step.info["cost"]
        times += step.counts * step.info["duration"]
    whole = np.minimum(behaviour.system.horizon / times, max_episode_steps / MAX_STEPS)
    scale = np.where(step.running, whole, 1)
    return -float(np.mean(scale * costs)), float(np.mean(scale * times))
