"""The policy behind an upper bound, rebuilt on demand from the little that is stored of it."""

from functools import cached_property

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import AlphaVectorPolicy, JointPOMDP, Nodes
from cbm_baselines.bounds.pomdp.control_variate import AlphaVectorControlVariate
from cbm_baselines.bounds.pomdp.controller_bound import prove
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.control_variate import ControlVariate
from cbm_envs.interface import Array, NoisyModel


class UpperBoundPolicy:
    """Maps beliefs to actions. `objective` has no horizon.

    `recipe` is a finite-state controller, or the multiplier of the Lagrangian policy.
    """

    def __init__(self, model: NoisyModel, objective: Objective, recipe: Nodes | float) -> None:
        self.model, self.objective, self.recipe = model, objective, recipe

    def __call__(self, beliefs: Array) -> Array:
        return self._policy(beliefs)

    @cached_property
    def control(self) -> ControlVariate:
        """The policy's own value function, as a control variate."""
        if isinstance(self._policy, LagrangianPolicy):
            return self._policy
        return AlphaVectorControlVariate(JointPOMDP(self.model), self.objective, self._policy)

    def to_arrays(self) -> dict[str, Array]:
        """Average cost is stored as a discount of 1, and the multiplier under the key "price"."""
        arrays = {"discount": np.array(self.objective.criterion.discount)}
        if isinstance(self.recipe, Nodes):
            nodes = self.recipe._asdict().items()
            return arrays | {name: x.astype(np.min_scalar_type(x.max())) for name, x in nodes}
        return arrays | {"price": np.array(self.recipe)}

    @classmethod
    def from_arrays(cls, model: NoisyModel, arrays: dict[str, Array]) -> "UpperBoundPolicy":
        objective = without_horizon(Objective(float(arrays["discount"])))
        if "price" in arrays:
            return cls(model, objective, float(arrays["price"]))
        return cls(model, objective, Nodes(*(arrays[x].astype(np.int64) for x in Nodes._fields)))

    @cached_property
    def _policy(self) -> AlphaVectorPolicy | LagrangianPolicy:
        if isinstance(self.recipe, Nodes):
            return prove(JointPOMDP(self.model), self.objective, self.recipe).policy
        return LagrangianPolicy(self.model, self.objective, self.recipe)


def without_horizon(objective: Objective) -> Objective:
    """The infinite-horizon objective with the same discount, or else average cost."""
    return Objective(None if objective.discount == 1 else objective.discount)
