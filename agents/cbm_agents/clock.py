"""Under a finite horizon the best action depends on the time, so agents are shown a clock.

It is one more entry at the end of an observation: the steps that remain, on a logarithmic scale.
"""

import math
from typing import Any

import numpy as np

from cbm_envs.interface import Array

CLOCK_LEVELS = 25


def with_clock(observations: Array, times: Any, horizon: int) -> Array:
    """Rows of observations, each after `times` steps. The clock falls to 0 in the last step."""
    remaining = np.maximum(horizon - np.broadcast_to(times, len(observations)), 1)
    levels = np.rint((CLOCK_LEVELS - 1) * np.log(remaining) / math.log(max(horizon, 2)))
    return np.column_stack([observations, levels.astype(observations.dtype)])
