"""Write tubes-simulated.csv: three years of daily readings from the stand-in model of the tubes."""

from datetime import date, timedelta
from pathlib import Path

import gymnasium as gym
import numpy as np

import cbm_envs  # noqa: F401

GRID = 0.01  # Pa; the readings' precision

env = gym.make("cbm/Tubes-v0", dynamics="continuous", grid_step=GRID)
levels, _ = env.reset(seed=0)
lines = ["Simulated readings in Pa (stand-in model; no plant data)", "date,tube 1,tube 2"]
for day in range(3 * 365):
    first, second = levels * GRID
    lines.append(f"{date(2021, 1, 1) + timedelta(day)},{first:.2f},{second:.2f}")
    levels = env.step((levels * GRID > np.array([132, 85])).astype(np.int8))[0]
Path(__file__).with_name("tubes-simulated.csv").write_text("\n".join(lines) + "\n")
