"""A system's parameters as features, which `context=True` appends to every observation.

This makes a family of systems a contextual MDP (Hallak, Di Castro and Mannor 2015). A cost or a
rate is shown as a ratio to a natural unit of the same system, on a logarithmic scale. So features
are of order 1, and mean the same in every currency and at every number of components.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.simulators.layout import SHARED

LIMIT = 12.0  # features are clipped to this size, which gives the observation space its bounds
FLOOR = 0.01  # added to a ratio, so that 0 has a logarithm


class Context(NamedTuple):
    """An entry for each feature. Its component and its site are `SHARED` if it has none."""

    values: Array
    names: Array
    component: Array
    site: Array

    @classmethod
    def of(cls, own: Mapping[str, Any], shared: Mapping[str, Any]) -> Self:
        """A block of one entry per component for each feature in `own`, then the `shared` ones."""
        n = len(next(iter(own.values()), ()))
        values = np.hstack([*own.values(), *shared.values(), []]).clip(-LIMIT, LIMIT)
        names = np.array([name for name in own for _ in range(n)] + list(shared), str)
        component = np.array([*range(n)] * len(own) + [SHARED] * len(shared), np.int64)
        return cls(values.astype(np.float32), names, component, np.zeros_like(component))

    @classmethod
    def of_sites(cls, sites: Sequence["Context"], sizes: Sequence[int], shared: "Context") -> Self:
        """The sites' features in turn, with their `sizes` components numbered through."""
        firsts = np.cumsum(sizes) - sizes
        parts = [
            own._replace(
                component=np.where(own.component == SHARED, SHARED, first + own.component),
                site=own.site + number,
            )
            for number, (own, first) in enumerate(zip(sites, firsts, strict=True))
        ]
        parts.append(shared._replace(site=np.full_like(shared.site, SHARED)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def log_ratio(value: Any, unit: Any = 1.0) -> Array:
    """0 is shown as -2, the `unit` as about 0, and a hundred units as 2."""
    return np.asarray(np.log10(FLOOR + np.divide(value, unit)))


def cost_features(
    maintenance: str, own: Mapping[str, Any], shared: Mapping[str, float]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each component's costs, and the shared costs per component, in the system's unit of cost.

    That unit is the mean cost of `maintenance`, with an equal share of the set-up cost.
    """
    n = len(own[maintenance])
    unit = (sum(own[maintenance]) + shared["setup_cost"]) / n or 1.0
    of_all = {name: log_ratio(cost / n, unit) for name, cost in shared.items()}
    of_each = {name: log_ratio(costs, unit) for name, costs in own.items() if costs is not None}
    return of_each, of_all | {"cost_unit": np.log10(unit)}


def size_features(n: int, min_working: int | None, capacity: int | None) -> dict[str, Any]:
    """The number of components, and those of the spares and of the capacity where it has them."""
    found: dict[str, Any] = {"n_components": np.log10(n)}
    if min_working is not None:
        spares = n - min_working
        found |= {"spares": np.log10(1 + spares), "spare_share": spares / n}
    return found if capacity is None else found | {"capacity": min(capacity / n, 1)}


def numeric_parameters(parameters: Mapping[str, Any], n_components: int) -> Context:
    """For any system: each parameter x that is a number, or a list of them, as ±log10(1 + |x|)."""
    own, shared = {}, {}
    for name, given in parameters.items():
        each = given if isinstance(given, list | tuple) else [given]
        if name == "horizon" or not all(isinstance(x, Real) for x in each):
            continue
        values = np.copysign(np.log10(1 + abs(np.array(each, float))), each)
        if each is not given:
            shared[name] = values[0]
        elif len(each) == n_components > 0:
            own[name] = values
        else:
            shared |= {f"{name}[{k}]": value for k, value in enumerate(values)}
    return Context.of(own, shared)
