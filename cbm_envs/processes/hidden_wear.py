"""What a system publishes when its simulator has continuous or hidden wear that its model lacks.

Such a system is a POMDP, and its model is only a discretisation. It describes the true dynamics by
returning one of the two structures here from a method `hidden_wear_structure`. Lower bounds,
reference policies and control variates are computed from the structure alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import ComponentModel
from cbm_envs.processes.distributions import IncrementDistribution


class BinnedProcess(NamedTuple):
    """A component's wear process, and the levels at which it is observed.

    Wear is in units of the process's scale. Level 0 is no wear, the last level is wear above the
    failure `threshold`, and those between are equal bins.
    """

    distribution: IncrementDistribution
    shape: float
    threshold: float
    n_levels: int

    @property
    def edges(self) -> Array:
        """Each working level's upper edge."""
        return np.linspace(0, self.threshold, self.n_levels - 1)

    @property
    def midpoints(self) -> Array:
        """The wear that the discretised model assumes at each working level."""
        return np.append(0, (self.edges[1:] + self.edges[:-1]) / 2)


class IndependentIncrements(NamedTuple):
    """Components in series whose wear has independent increments and is observed in bins.

    The simulator's state is each component's wear as a fraction of its failure threshold.

    Attributes:
        model: The discretised model, whose costs of actions are the true ones. Its inspection
            intervals are the first multiples of the shortest.
        processes: One per component.
        downtime_cost: Per unit of time from the first failure to the next inspection.
    """

    model: ComponentModel
    processes: tuple[BinnedProcess, ...]
    downtime_cost: float


class CoupledDrift(NamedTuple):
    """Components whose wear drifts at a rate that depends on the others, and may go unobserved.

    A step replaces components, pays a loss on the wear that is left, and adds a normal increment.
    A component that is observed above its limit is replaced correctively.

    Attributes:
        model: The discretised model, in which all wear is observed at every step.
        grid_step: The wear per observed level.
        limits: Each component's limit.
        costs: Of a replacement, `[preventive or corrective, component]`.
        residuals: The most wear that a replacement leaves, likewise.
        mean_increment: A function of a position, its own wear and the sum of the others' wear.
        growth: The slope of each mean increment in the component's own wear.
        knots: For each, the others' mean wear at which the mean increment changes slope. It is
            piecewise linear in that, and constant beyond the last knot.
        deviations: The standard deviation of each increment.
        grid_increment: None if wear is continuous. Otherwise, from a mean and a deviation to the
            increments in levels and their probabilities.
        loss: From wear `[n, component]` to the loss of a step, which includes `offset`.
        offset: The constant part of the loss.
        loss_scale: None, unless the loss is `loss_scale * sum(wear / limits)**2 / n + offset`.
        inspection_cost: 0 if wear is observed at every step. Otherwise an inspection is ordered a
            step ahead, and replacements are possible only directly after one.
        max_interval: The most steps between inspections.
        fully_observed: From a factor on the limits to a model that is observed at every step, and
            that pays for an inspection at each step with a replacement.
    """

    model: ComponentModel
    grid_step: float
    limits: Array
    costs: Array
    residuals: Array
    mean_increment: Callable[[int, Any, Any], Array]
    growth: tuple[float, ...]
    knots: list[tuple[float, ...]]
    deviations: tuple[float, ...]
    grid_increment: Callable[[Array, float], tuple[Array, Array]] | None
    loss: Callable[[Array], Array]
    offset: float
    loss_scale: float | None
    inspection_cost: float
    max_interval: int
    fully_observed: Callable[[float], ComponentModel]


def hidden_wear_of(system: object) -> IndependentIncrements | CoupledDrift | None:
    """The structure that a system publishes, if any.

    An inherited `hidden_wear_structure` does not count: a subclass may have changed the dynamics,
    and its parent's bound would then be false. A subclass that has not must define it again.
    """
    publish = vars(type(system)).get("hidden_wear_structure")
    return publish(system) if publish else None
