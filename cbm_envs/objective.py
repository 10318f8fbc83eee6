"""The discounts and horizons that a system admits, for solvers and agents alike."""

import numpy as np

from cbm_envs.parameters import check_number
from cbm_envs.system import System


def check_objective(
    system: System, discount: float | None, horizon: int | None
) -> tuple[float | None, int | None]:
    """A user's `discount` and `horizon`, or a `ValueError` if they do not suit the system."""
    if discount is None and horizon is None:
        return None, None
    model = system.cached_model
    if horizon is not None:
        horizon = check_number("horizon", horizon, at_least=1, whole=True)
    if discount is not None and horizon:
        discount = check_number("discount", discount, at_most=1)
    elif discount is not None:
        discount = check_number("discount", discount, below=1)
    if not model.fixed_durations:
        raise ValueError("discount and horizon need steps of fixed length, and these are random")
    if horizon and np.any(model.durations != 1):
        raise ValueError("horizon needs steps that all last one unit of time")
    return discount, horizon
