"""The rule behind an upper end, made from the little that has to be stored of it."""

from functools import cached_property

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import Planner, PlanRule, Plans
from cbm_baselines.bounds.pomdp.control_variate import PlanControl
from cbm_baselines.bounds.pomdp.controller_bound import prove
from cbm_baselines.bounds.pomdp.lagrangian_policy import PricedRule
from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.belief_rollouts import Control
from cbm_envs.interface import Array, NoisyModel


class UpperBoundPolicy:
    """From beliefs to actions, by a `recipe`: plans, or a price. `objective` has no horizon."""

    def __init__(self, model: NoisyModel, objective: Objective, recipe: Plans | float) -> None:
        self.model, self.objective, self.recipe = model, objective, recipe

    def __call__(self, beliefs: Array) -> Array:
        return self._rule(beliefs)

    @cached_property
    def control(self) -> Control:
        """Its values of beliefs."""
        if isinstance(self._rule, PricedRule):
            return self._rule
        return PlanControl(Planner(self.model), self.objective, self._rule)

    def to_arrays(self) -> dict[str, Array]:
        """The long run is stored as a discount of 1."""
        arrays = {"discount": np.array(self.objective.criterion.discount)}
        if isinstance(self.recipe, Plans):
            plans = self.recipe._asdict().items()
            return arrays | {name: x.astype(np.min_scalar_type(x.max())) for name, x in plans}
        return arrays | {"price": np.array(self.recipe)}

    @classmethod
    def from_arrays(cls, model: NoisyModel, arrays: dict[str, Array]) -> "UpperBoundPolicy":
        objective = endless(Objective(float(arrays["discount"])))
        if "price" in arrays:
            return cls(model, objective, float(arrays["price"]))
        return cls(model, objective, Plans(*(arrays[x].astype(np.int64) for x in Plans._fields)))

    @cached_property
    def _rule(self) -> PlanRule | PricedRule:
        if isinstance(self.recipe, Plans):
            return prove(Planner(self.model), self.objective, self.recipe).rule
        return PricedRule(self.model, self.objective, self.recipe)


def endless(objective: Objective) -> Objective:
    """The same discount without a horizon, or else the long run."""
    return Objective(None if objective.discount == 1 else objective.discount)
