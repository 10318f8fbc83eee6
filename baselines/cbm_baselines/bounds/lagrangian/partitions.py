"""Dividing the components into blocks."""

import math
from collections import Counter, defaultdict

from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis

Patterns = dict[tuple[int, ...], float]  # the kinds in a block, and its multiplicity


def patterns_of(basis: MultiplierBasis, size: int) -> Patterns:
    """Blocks of up to `size`, in which every component counts exactly once in all.

    Components of different kinds are dealt out in snake order, so that blocks are similar.
    """
    groups = _groups(basis, size)
    patterns = _overlapping(basis, [x for x in groups if len(set(x)) == 1], size)
    for members in (x for x in groups if len(set(x)) > 1):
        n = math.ceil(len(members) / size)
        blocks = (members[i :: 2 * n] + members[2 * n - 1 - i :: 2 * n] for i in range(n))
        patterns |= Counter(tuple(sorted(block)) for block in blocks)
    counted = [0.0] * len(basis.kinds)
    for kinds, times in patterns.items():
        for kind in kinds:
            counted[kind] += times
    if not all(math.isclose(x, len(at)) for x, at in zip(counted, basis.kinds, strict=True)):
        raise RuntimeError(f"blocks of {size} do not count every component exactly once")
    return patterns


def _overlapping(basis: MultiplierBasis, groups: list[list[int]], size: int) -> Patterns:
    """n exchangeable components count as n / b blocks of b: the mean over all ways to choose one.

    A group too small for a block fills it from the group with the next lower set-up costs.
    """
    model = basis.model

    def setup_costs(members: list[int]) -> float:
        group = model.components[basis.kinds[members[0]][0]].group
        return float(model.group_setups[:, group].sum())

    groups, lent = sorted(groups, key=setup_costs, reverse=True), 0.0
    patterns: Patterns = {}
    for members, following in zip(groups, [*groups[1:], []], strict=False):
        own = members[:size]
        times, borrowed = (len(members) - lent) / len(own), following[: size - len(own)]
        if times > 0:
            patterns[(*own, *borrowed)] = times
        lent = times * len(borrowed)
    return patterns


def _groups(basis: MultiplierBasis, size: int) -> list[list[int]]:
    """The kinds of the components that share each group's set-up costs. Small groups are merged."""
    model = basis.model
    by_group: dict[int, list[int]] = defaultdict(list)
    for kind, at in enumerate(basis.kinds):
        group = model.components[at[0]].group
        by_group[group if model.group_setups[:, group].any() else -1] += [kind] * len(at)
    groups: list[list[int]] = []
    for members in sorted(by_group.values(), key=len):
        if groups and len(groups[-1]) + len(members) <= size:
            groups[-1] += members
        else:
            groups.append(members)
    return groups
