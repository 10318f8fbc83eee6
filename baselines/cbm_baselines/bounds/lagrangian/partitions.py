"""Which components go into a block together."""

import math
from collections import Counter, defaultdict

from cbm_baselines.bounds.lagrangian.multipliers import Pricing

Patterns = dict[tuple[int, ...], float]  # the kinds in a block, and how often it counts


def patterns_of(pricing: Pricing, size: int) -> Patterns:
    """Blocks of up to `size`, in which every component counts exactly once in all.

    Unlike components are dealt out there and back, so that blocks are much alike.
    """
    pools = _pools(pricing, size)
    patterns = _overlapping(pricing, [x for x in pools if len(set(x)) == 1], size)
    for members in (x for x in pools if len(set(x)) > 1):
        n = math.ceil(len(members) / size)
        hands = (members[i :: 2 * n] + members[2 * n - 1 - i :: 2 * n] for i in range(n))
        patterns |= Counter(tuple(sorted(hand)) for hand in hands)
    counted = [0.0] * len(pricing.kinds)
    for kinds, times in patterns.items():
        for kind in kinds:
            counted[kind] += times
    if not all(math.isclose(x, len(at)) for x, at in zip(counted, pricing.kinds, strict=True)):
        raise RuntimeError(f"blocks of {size} do not count every component exactly once")
    return patterns


def _overlapping(pricing: Pricing, pools: list[list[int]], size: int) -> Patterns:
    """n exchangeable components count as n / b blocks of b: the mean over all ways to choose one.

    A group too small for a block fills it from the group with the next lower set-up costs.
    """
    model = pricing.model

    def setup_costs(members: list[int]) -> float:
        group = model.components[pricing.kinds[members[0]][0]].group
        return float(model.group_setups[:, group].sum())

    pools, lent = sorted(pools, key=setup_costs, reverse=True), 0.0
    patterns: Patterns = {}
    for members, following in zip(pools, [*pools[1:], []], strict=False):
        own = members[:size]
        times, guests = (len(members) - lent) / len(own), following[: size - len(own)]
        if times > 0:
            patterns[(*own, *guests)] = times
        lent = times * len(guests)
    return patterns


def _pools(pricing: Pricing, size: int) -> list[list[int]]:
    """The kinds of those that share a group's set-up costs. Small groups are joined."""
    model = pricing.model
    groups: dict[int, list[int]] = defaultdict(list)
    for kind, at in enumerate(pricing.kinds):
        group = model.components[at[0]].group
        groups[group if model.group_setups[:, group].any() else -1] += [kind] * len(at)
    pools: list[list[int]] = []
    for members in sorted(groups.values(), key=len):
        if pools and len(pools[-1]) + len(members) <= size:
            pools[-1] += members
        else:
            pools.append(members)
    return pools
