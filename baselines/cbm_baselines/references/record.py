"""What `reference` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from cbm_envs.interface import Policy


@dataclass(frozen=True)
class Reference:
    """A bracket on the least cost rate or, under a discount, the least total cost from the start.

    lower: proven: no policy costs less. It is `-inf` where no method applies.
    upper: what `policy` costs.
    method: how both ends were found.
    exact: whether the optimum is known, to the solver's tolerance.
    upper_error: the half-width of the 95% interval of a simulated `upper`, else 0.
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
