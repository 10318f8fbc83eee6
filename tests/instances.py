"""Small random instances of every system, each with its dense model."""

from functools import lru_cache

import gymnasium as gym
import numpy as np

import brute_force
from cbm_envs.registry import latest_id


def _each(rng, n, low, high, alike):
    return rng.uniform(low, high) if alike else rng.uniform(low, high, n)


def load_sharing(rng):
    n, alike = int(rng.integers(1, 5)), rng.random() < 0.5
    return {
        "n_components": n,
        "failure_level": int(rng.integers(1, 4)),
        "rate": _each(rng, n, 0.3, 1.5, alike),
        "load_sharing": rng.choice([0, 0.5, 1.3]),
        "penalty": rng.uniform(0, 100),
        "setup_cost": rng.uniform(0, 8),
        "preventive_cost": _each(rng, n, 0, 6, alike),
        "corrective_cost": _each(rng, n, 3, 15, alike),
        "min_working": int(rng.integers(1, n + 1)),
    }


def series(rng):
    n, alike = int(rng.integers(1, 4)), rng.random() < 0.5
    return {
        "n_components": n,
        "n_levels": rng.integers(3, 6, None if alike else n),
        "shape": _each(rng, n, 0.5, 2, alike),
        "scale": _each(rng, n, 0.3, 1, alike),
        "setup_cost": rng.uniform(0, 30),
        "downtime_cost": rng.uniform(0, 200),
        "preventive_cost": _each(rng, n, 5, 40, alike),
        "interval_step": rng.uniform(0.3, 1),
        "n_intervals": int(rng.integers(1, 4)),
    }


def geometric(rng):
    k = int(rng.integers(1, 4))
    return {
        "n_failure_types": k,
        "failure_probability": rng.dirichlet(np.ones(k)),
        "life_shape": rng.uniform(1, 3),
        "failure_life_factor": rng.uniform(1, 1.5, k),
        "failure_repair_factor": rng.uniform(0.6, 1, k),
        "corrective_cost": rng.uniform(0, 5e4, k),
        "replacement_cost": rng.uniform(1e4, 2e5),
        "reliability_levels": [0, *rng.uniform(0.1, 0.9, 2)],
        "max_preventive": int(rng.integers(1, 5)),
        "max_failures": int(rng.integers(1, 4)),
    }


def tubes(rng):
    n = int(rng.integers(1, 4))
    return {
        "n_components": n,
        "safety_limit": rng.uniform(8, 20 - 3 * n, n),
        "grid_step": 2.0,
        "spread": rng.uniform(0.2, 1.5, n),
        "rate_growth": rng.choice([0, 0.05]),
        "interaction": [([0, 10], [0, rng.uniform(0, 2)]) for _ in range(n)],
        "preventive_cost": rng.uniform(20, 100, n),
        "corrective_cost": rng.uniform(100, 200, n),
        "preventive_residual": rng.choice([0, 2.0]),
        "corrective_residual": rng.choice([0, 4.0]),
        "setup_cost": rng.uniform(0, 50),
    }


def bridge(rng):
    return {
        "counts": [[1, 0], [1, 1], [2, 0], [0, 2]][rng.integers(4)],
        "repair_cost": np.sort(rng.uniform(4000, 20000, (2, 3))),
        "class_width": rng.uniform(2.5, 4, 2),
        "spread": rng.uniform(0.8, 1.5, 2),
        "failure_cost": rng.uniform(0, 5e4, 2),
        "downtime_cost": rng.uniform(0, 1e4, 2),
        "operating_cost": rng.uniform(0, 100),
        "max_wait": int(rng.integers(1, 4)),
        "refinement": 1,
        "dynamics": str(rng.choice(["diffusion", "consistent", "published"])),
    }


MAKERS = {
    "LoadSharing": (load_sharing, brute_force.load_sharing),
    "Series": (series, brute_force.series),
    "Geometric": (geometric, brute_force.geometric),
    "Tubes": (tubes, brute_force.tubes),
    "Bridge": (bridge, brute_force.bridge),
}
SYSTEMS = list(MAKERS)


def make(name, **parameters):
    return gym.make(latest_id(name), **parameters)


@lru_cache(60)
def instance(name, seed):
    parameters, dense = MAKERS[name]
    env = make(name, **parameters(np.random.default_rng(seed)))
    return env, dense(env.unwrapped.system)


def random_policy(env, seed=0):
    """An arbitrary but fixed action for every observation, with bits mostly off."""
    sizes = env.unwrapped.system.cached_simulator.action_sizes
    n_entries = len(env.unwrapped.system.cached_simulator.observation_sizes)
    mix = np.random.default_rng(seed).integers(1, 2**40, (n_entries, len(sizes)))

    def policy(observations):
        noise = (observations + 1) @ mix % 1009
        return np.where(sizes == 2, noise < 150, noise % sizes)

    return policy


def visited(system, n=200):
    """Observations after a few random steps."""
    simulator, rng = system.cached_simulator, np.random.default_rng(0)
    state = simulator.start(n)
    for _ in range(12):
        shape = n, len(simulator.action_sizes)
        actions = rng.integers(simulator.action_sizes, size=shape) * (rng.random(shape) < 0.2)
        simulator.step(state, actions.astype(float), rng)
    return simulator.observe(state)
