"""What `reference` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cbm_envs.interface import Policy


@dataclass(frozen=True)
class Reference:
    """A bracket on the least cost rate or, under a discount, the least total cost from the start.

    lower: proven: no policy costs less. It is `-inf` where no method applies.
    upper: what `policy` costs. If a simulation fell below `lower`, it is that; `method` says so.
    method: how both ends were found.
    exact: whether the optimum is known, to the solver's tolerance.
    upper_error: the half-width of the 95% interval of a simulated `upper`, else 0. It is infinite
        if the runs were too short for the system to forget its start.
    """

    lower: float
    upper: float
    method: str
    exact: bool
    upper_error: float
    _find_policy: Callable[[], Policy] = field(repr=False, compare=False)

    @cached_property
    def policy(self) -> Policy:
        """The best policy that we have. An optimal one is solved for when first asked for."""
        return self._find_policy()

    def __getstate__(self) -> dict[str, Any]:
        # A policy may be a closure. What finds it can always be pickled.
        return {name: value for name, value in vars(self).items() if name != "policy"}
