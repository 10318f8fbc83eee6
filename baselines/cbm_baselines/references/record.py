"""What `reference` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cbm_envs.interface import Policy


@dataclass(frozen=True)
class Reference:
    """Bounds on the optimal average cost or, under a discount, on the optimal total cost.

    Attributes:
        lower: A proven lower bound: no policy costs less. It is `-inf` where no method applies.
        upper: The cost of `policy`. If its simulated mean fell below `lower` by sampling noise,
            this equals `lower`, and `method` says so.
        method: How both bounds were found.
        exact: Whether the optimum is known, to the solver's tolerance.
        upper_error: The half-width of the 95% confidence interval of a simulated `upper`, else 0.
            It is infinite if the runs were too short for the system to forget its initial state.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import reference
        >>> found = reference(gym.make("cbm_envs:cbm/Series30-v0"))
        >>> found.exact, found.lower < found.upper, found.upper_error > 0
        (False, True, True)
    """

    lower: float
    upper: float
    method: str
    exact: bool
    upper_error: float
    _find_policy: Callable[[], Policy] = field(repr=False, compare=False)

    @cached_property
    def policy(self) -> Policy:
        """The best known policy. An optimal one is solved for when it is first asked for."""
        return self._find_policy()

    def __getstate__(self) -> dict[str, Any]:
        # A policy may be a closure. What finds it can always be pickled.
        return {name: value for name, value in vars(self).items() if name != "policy"}
