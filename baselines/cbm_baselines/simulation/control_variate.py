"""Control variates, which reduce the variance of a simulated cost and leave its mean alone.

Let h be any bounded function of the state, and g the discount factor of a step (1 for average
cost). In place of a step's cost c(s, a), a simulation sums

    c(s, a) + g E[h(s') | s, a] - h(s).

Along a run the added terms telescope into -h(start), a last term, and noise of mean zero. So the
average cost is unchanged, and a discounted total is lower by h(start). The closer h is to the
policy's own value function, the less variance is left.

Source: Henderson and Glynn (2002), "Approximating martingales for variance reduction in Markov
process simulation".
"""

from typing import Protocol

from cbm_envs.interface import Array


class ControlVariate(Protocol):
    """A function h on a batch of states. In a POMDP, the states are beliefs."""

    def now(self, states: Array, /) -> Array:
        """h(s), `[n]`."""

    def ahead(self, states: Array, actions: Array, /) -> Array:
        """E[h(s') | s, a], `[n]`."""


def controlled_cost(costs: Array, ahead: Array, now: Array, discount: float | Array = 1.0) -> Array:
    """The cost of each step with the control variate added, from its `ahead` and its `now`."""
    return costs + discount * ahead - now
