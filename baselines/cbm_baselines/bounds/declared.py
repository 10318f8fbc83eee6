"""What a bound may assume of shared costs: what they declare, unless a spot check refutes it."""

import numpy as np

from cbm_envs.interface import Array, ComponentModel, SharedCost, Sums

N_TRIALS = 512


def shared_costs(model: ComponentModel) -> list[SharedCost]:
    return [cost for cost in (model.state_cost, model.running_cost) if cost]


def undeclared(model: ComponentModel) -> list[str]:
    """The names of the shared costs that say too little about themselves to be split."""
    return [cost.name for cost in shared_costs(model) if not (cost.monotone or curvature(cost))]


def curvature(cost: SharedCost) -> str | None:
    return cost.sums.curvature if cost.sums else None


def exchangeable(model: ComponentModel) -> list[list[int]]:
    """The sets of positions that neither wear nor any cost can tell apart."""
    costs = shared_costs(model)
    if not all(cost.symmetric or curvature(cost) for cost in costs):
        return [[position] for position in range(len(model.components))]
    alike: dict[tuple[object, ...], list[int]] = {}
    for position, component in enumerate(model.components):
        terms = (cost.sums.table(position).tobytes() for cost in costs if cost.sums)
        alike.setdefault((component, *terms), []).append(position)
    return list(alike.values())


def check_declarations(model: ComponentModel) -> None:
    """Raise a `ValueError` if random states contradict what a shared cost declares."""
    rng, sizes = np.random.default_rng(0), np.array(model.sizes)
    # Rows range from nearly all worn out to nearly all new.
    skew = np.geomspace(0.02, 50, N_TRIALS)[:, None]
    levels = np.minimum(rng.random((N_TRIALS, len(sizes))) ** skew * sizes, sizes - 1).astype(int)
    renewed = levels * (rng.random(levels.shape) < rng.random((N_TRIALS, 1)))
    shuffled = levels.copy()
    for at in model.kinds.values():
        shuffled[:, at] = rng.permuted(levels[:, at], axis=1)
    for cost, n_waits in ((model.state_cost, 1), (model.running_cost, len(model.durations))):
        if cost is None:
            continue
        waits = rng.integers(n_waits, size=N_TRIALS)
        costs = cost(levels, waits)
        slack = 1e-9 * abs(costs).max()
        if cost.monotone and (cost(renewed, waits) > costs + slack).any():
            raise _refuted(cost, "monotone, but making components new can raise it")
        if cost.symmetric and (abs(cost(shuffled, waits) - costs) > slack).any():
            raise _refuted(cost, "symmetric, but swapping identical components can change it")
        if cost.sums is None:
            continue
        sums = add_terms(cost.sums, range(len(sizes)), levels, waits)
        if not (abs(cost.sums(sums, waits) - costs) <= slack).all():
            raise _refuted(cost, "by sums that do not give its function's values")
        others = add_terms(cost.sums, range(len(sizes)), rng.permutation(levels), waits)
        bulge = cost.sums((sums + others) / 2, waits) - (costs + cost.sums(others, waits)) / 2
        sign = {"convex": 1, "concave": -1, None: 0}[cost.sums.curvature]
        if not (sign * bulge <= slack).all():
            raise _refuted(cost, f"{cost.sums.curvature} in its sums, but is not")
        if sign == 1 and sums.shape[1] > 1:
            raise _refuted(cost, "convex in several sums, and bounds can only use one")


def add_terms(sums: Sums, positions: range | list[int], levels: Array, waits: Array) -> Array:
    """`[n, sum]`: the terms of the components at `positions`, whose levels are the columns."""
    total = np.zeros((len(levels), sums.table(positions[0]).shape[2]))
    for position, own in zip(positions, levels.T, strict=True):
        table = sums.table(position)
        total += table[np.minimum(waits, len(table) - 1), own]
    return total


def _refuted(cost: SharedCost, claim: str) -> ValueError:
    return ValueError(f"the {cost.name} cost is declared {claim}")
