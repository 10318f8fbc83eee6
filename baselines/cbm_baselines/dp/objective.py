"""What is minimised or scored: the average cost, or a discounted or finite-horizon total."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import System, check_objective


class Objective(NamedTuple):
    """A `discount` factor per unit of time, a `horizon` in steps, or both.

    With neither, the objective is the long-run average cost per unit of time. That is the
    average-reward criterion, with the sign reversed.
    """

    discount: float | None = None
    horizon: int | None = None

    @classmethod
    def checked(cls, system: System, discount: float | None, horizon: int | None) -> "Objective":
        """The objective that a user asked for, or a `ValueError` if it does not suit the system."""
        return cls(*check_objective(system, discount, horizon))

    @property
    def is_long_run(self) -> bool:
        return self.discount is None and self.horizon is None

    @property
    def criterion(self) -> Criterion:
        """What a Bellman backup computes under this objective."""
        if self.horizon:
            return Criterion(1.0 if self.discount is None else self.discount)
        return Criterion.of(self.discount)

    @property
    def length(self) -> float:
        """The total that a cost of 1 per step adds up to, or 1 for the average cost.

        Dividing a total by it gives the equivalent cost rate.
        """
        if self.discount is None or self.discount == 1:
            return float(self.horizon or 1)
        return (1 - self.discount ** (self.horizon or np.inf)) / (1 - self.discount)
