"""What is being minimised or scored: the long-run rate, or a total."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import RenewalModel, System
from cbm_envs.parameters import check_number


class Objective(NamedTuple):
    """A `discount` per unit of time, a `horizon` in steps, both or neither."""

    discount: float | None = None
    horizon: int | None = None

    @classmethod
    def checked(cls, system: System, discount: float | None, horizon: int | None) -> "Objective":
        if discount is None and horizon is None:
            return cls()
        model = system.cached_model
        if horizon is not None:
            horizon = check_number("horizon", horizon, at_least=1, whole=True)
        if discount is not None and horizon:
            discount = check_number("discount", discount, at_most=1)
        elif discount is not None:
            discount = check_number("discount", discount, below=1)
        if isinstance(model, RenewalModel):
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
        if self.horizon:
            return Criterion(1.0 if self.discount is None else self.discount)
        return Criterion.of(self.discount)

    @property
    def length(self) -> float:
        """The total of a constant rate of 1, paid step by step; 1 for the long run."""
        if self.discount is None or self.discount == 1:
            return float(self.horizon or 1)
        return (1 - self.discount ** (self.horizon or np.inf)) / (1 - self.discount)
