"""Small random systems of components, with every structure that a bound can use."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs import Component, ComponentModel, SharedCost, Sums, System, Wear

COSTS = ("none", "monotone", "convex", "concave", "counted")


@dataclass(frozen=True, kw_only=True, eq=False)
class Given(System):
    given: Any = None

    def model(self):
        return self.given


def _component(rng, n, n_choices, n_loads, inspected, healing):
    """Every level can be left and reached, so the optimal rate is the same from all."""
    probabilities = rng.dirichlet(np.ones(n), (n_choices, n_loads, n)) + 0.02
    if not healing:
        probabilities *= np.triu(np.ones((n, n)))
    jumps = np.broadcast_to(np.arange(n) - np.arange(n)[:, None], probabilities.shape)
    return {
        "wear": Wear(jumps, probabilities / probabilities.sum(axis=-1, keepdims=True)),
        "replacement_cost": rng.uniform(0, 10, n),
        "must_replace": bool(rng.random() < 0.4),
        "replaceable": (rng.random(n) < 0.8) | (np.arange(n) == n - 1),
        "replaced_to": (np.arange(n) == n - 1) * int(n > 2 and healing and rng.random() < 0.5),
        "running_cost": np.sort(rng.uniform(-2, 12, n)),
        "inspection_cost": rng.uniform(0, 1) if inspected else None,
        "must_inspect": inspected and rng.random(n) < 0.2,
        "group": int(rng.integers(2)),
    }


def _shared(rng, name, shape, parts, n_intervals):
    """Identical components get different terms half of the time."""
    if shape == "none":
        return None
    alike = rng.random() < 0.5
    by_part = {part: np.sort(rng.uniform(0, 1, part.n_levels)) for part in parts}
    terms = [by_part[part] * (1 if alike else rng.uniform(0.1, 2)) for part in parts]
    scales, bend = rng.uniform(0, 15, n_intervals), rng.uniform(0, len(parts))
    outer = {
        "monotone": lambda s, w: scales[w] * (s[:, 0] > bend / 2),
        "convex": lambda s, w: scales[w] * (s[:, 0] - bend / 2) ** 2 - 3,
        "concave": lambda s, w: -scales[w] * np.expm1(-2 * s[:, 0]) - s[:, 0],
        "counted": lambda s, w: 3 * scales[w] * (s[:, 0] < bend),
    }[shape]
    if shape == "counted":
        terms = [np.arange(part.n_levels) < part.n_levels - 1 for part in parts]

    def function(levels, waits):
        return outer(sum(x[own] for x, own in zip(terms, levels.T, strict=True))[:, None], waits)

    if shape == "monotone":
        return SharedCost(name, function, monotone=True, symmetric=alike)
    curvature = None if shape == "counted" else shape
    counted = shape == "counted"
    return SharedCost(name, function, counted, counted, Sums(terms.__getitem__, outer, curvature))


def random_system(seed, *, modes, loads, state_cost, running_cost):
    """`modes` is "plain", "waits" or "inspected"; `loads` is "none", "working" or "any"."""
    rng = np.random.default_rng(seed)
    inspected, n_intervals = modes == "inspected", 2 if modes == "waits" else 1
    kinds, healing = [], rng.random() < 0.5
    for _ in range(2):
        n = int(rng.integers(2, 4))
        load = {"none": 0, "working": np.arange(n) < n - 1, "any": rng.integers(3, size=n)}[loads]
        n_loads = 1 if loads == "none" else 9
        arguments = _component(rng, n, 2 if inspected else n_intervals, n_loads, inspected, healing)
        kinds.append(Component(**arguments, load=load))
    parts = [kinds[i] for i in rng.integers(2, size=rng.integers(3, 5))]
    model = ComponentModel(
        parts,
        setup_cost=rng.uniform(0, 10),
        group_setup_cost=(rng.uniform(0, 5, 2) * rng.integers(2)).tolist(),
        inspection_setup_cost=rng.uniform(0, 1),
        group_inspection_setup_cost=rng.uniform(0, 1, 2).tolist() if inspected else None,
        step_cost=rng.uniform(0, 2),
        waits=rng.uniform(0.3, 2, n_intervals).tolist() if modes == "waits" else None,
        state_cost=_shared(rng, "before", state_cost, parts, 1),
        running_cost=_shared(rng, "after", running_cost, parts, n_intervals),
    )
    return Given(given=model)
