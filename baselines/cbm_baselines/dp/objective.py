"""What is minimised or scored: the average cost, or a discounted or finite-horizon total."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import System
from cbm_envs.parameters import check_number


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
        if discount is None and horizon is None:
            return cls()
        model = system.cached_model
        if horizon is not None:
            horizon = check_number("horizon", horizon, at_least=1, whole=True)
        if discount is not None and horizon:
            discount = check_number("discount", discount, at_most=1)
        elif discount is not None:
            discount = check_number("discount", discount, below=1)
        if not model.fixed_durations:
            raise ValueError(
                "discount and horizon need steps of fixed length, and these are random"
            )
        if horizon and np.any(model.durations != 1):
            raise ValueError("horizon needs steps that all last one unit of time")
        return cls(discount, horizon)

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
