"""Parameters at which each system is quick to train on, and states to ask an agent about."""

import numpy as np

SMALL = {
    "LoadSharing": {"n_components": 3},
    "Series": {"n_levels": 6},
    "Geometric": {"max_preventive": 12, "max_failures": 8},
    "Tubes": {"grid_step": 10},
    "Bridge": {"counts": [1, 1], "refinement": 1, "max_wait": 6},
}


def states(env, n=300):
    sizes = env.unwrapped.system.cached_simulator.observation_sizes
    return np.random.default_rng(0).integers(sizes, size=(n, len(sizes)))
