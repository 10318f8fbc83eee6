"""Verifying what shared costs declare: a bound assumes only what holds at every state.

The built-in systems' declarations hold by construction. A user's are checked on representative
states (`covering.py`). A convex or concave cost is then replaced by a piecewise linear function
through its values at the sums that can occur. That function has the declared curvature on the whole
real line and is nowhere above the cost, so a bound may evaluate it at any sum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.covering import Covering, UnverifiableError
from cbm_envs.interface import Array, ComponentModel, SharedCost, Sums

ROUNDING = 1e-12  # the relative error that is allowed in comparing two costs
MISFIT = 1e-9  # of the largest cost. A smaller misfit is subtracted, and a larger one is refused.


def shared_costs(model: ComponentModel) -> list[SharedCost]:
    return [cost for cost in (model.state_cost, model.running_cost) if cost]


def undeclared(model: ComponentModel) -> list[str]:
    """The names of the shared costs that declare too little to be decomposed."""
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


def verified(model: ComponentModel) -> ComponentModel:
    """A model that costs no more, and whose shared costs are all that they declare.

    Raises:
        UnverifiableError: if a cost is left without any declaration that a bound can use.
        ValueError: if a state refutes a declaration.
    """
    state = _verified(model, model.state_cost, 1)
    running = _verified(model, model.running_cost, len(model.durations))
    return replace(model, state_cost=state, running_cost=running)


def _verified(model: ComponentModel, cost: SharedCost | None, n: int) -> SharedCost | None:
    """The same for one cost, which depends on `n` inspection intervals."""
    if cost is None or cost.is_proven(model.components):
        return cost
    tables = [cost.sums.table(at) for at in range(len(model.sizes))] if cost.sums else []
    for table, size in zip(tables, model.sizes, strict=False):
        if table.shape[1] < size:
            raise ValueError(f"the terms of the {cost.name} cost need an entry per level ({size})")
    if any(table.shape[2] > 1 or not np.isfinite(table).all() for table in tables):
        cost, tables = replace(cost, sums=None), []
    if not (cost.monotone or curvature(cost)):
        raise UnverifiableError(
            f"the {cost.name} cost must be monotone, or convex or concave in one finite sum"
        )
    terms = [[table[min(i, len(table) - 1), :, 0] for table in tables] for i in range(n)]
    coverings = [Covering(model, cost, i, n, terms[i]) for i in range(n)]
    if not curvature(cost):
        for covering in coverings:
            _check_monotone(model, cost, covering)
    symmetric = cost.symmetric and all(_is_symmetric(model, cost, x) for x in coverings)
    sums = _verified_sums(cost, cost.sums, coverings) if cost.sums else None
    return replace(cost, monotone=not curvature(cost), symmetric=symmetric, sums=sums)


def _check_monotone(model: ComponentModel, cost: SharedCost, covering: Covering) -> None:
    """Renewing one component must never raise the cost; then neither does renewing several."""
    for position, levels in covering.neighbourhoods():
        renewed = covering.costs(levels)
        for level in range(1, model.sizes[position]):
            levels[:, position] = level
            if (covering.costs(levels) < renewed - ROUNDING * abs(renewed)).any():
                raise _refuted(cost, "monotone, but making components new can raise it")


def _is_symmetric(model: ComponentModel, cost: SharedCost, covering: Covering) -> bool:
    """Whether symmetry is proven. It raises if a state refutes it.

    A swap and a rotation generate all permutations, so only those are tried.
    """
    kinds = [at for at in model.kinds.values() if len(at) > 1]
    proven = all(map(covering.treats_alike, kinds))
    if proven and not covering.is_exhaustive:
        return True
    for levels in covering.states():
        costs = covering.costs(levels)
        for at in (kind[:length] for kind in kinds for length in {2, len(kind)}):
            moved = levels.copy()
            moved[:, at] = np.roll(levels[:, at], 1, axis=1)
            change = abs(covering.costs(moved) - costs)
            if change.max() > MISFIT * abs(costs).max():
                raise _refuted(cost, "symmetric, but swapping identical components can change it")
            proven &= bool((change <= ROUNDING * abs(costs)).all())
    return proven


def _verified_sums(cost: SharedCost, sums: Sums, coverings: list[Covering]) -> Sums:
    """Sums with the same terms, that are nowhere above the cost."""
    lines, excess = [], 0.0
    for interval, covering in enumerate(coverings):
        found = []
        for levels in covering.states():
            intervals = np.full(len(levels), interval)
            own = sums.totals(range(levels.shape[1]), levels, intervals)
            found.append((own[:, 0], covering.costs(levels), sums(own, intervals)))
        totals, costs, declared = map(np.concatenate, zip(*found, strict=True))
        allowed = MISFIT * abs(costs).max()
        if abs(declared - costs).max() > allowed:
            raise _refuted(cost, "by sums that do not give its function's values")
        excess = max(excess, (declared - costs).max())
        if sums.curvature:
            line = _PiecewiseLinear.through(totals, costs, convex=sums.curvature == "convex")
            misfit = line(totals) - costs
            if abs(misfit).max() > allowed:
                raise _refuted(cost, f"{sums.curvature} in its sums, but is not")
            lines.append(line._replace(heights=line.heights - misfit.max()))

    def outer(totals: Array, intervals: Array) -> Array:
        if not lines:
            return np.asarray(sums(totals, intervals) - excess)
        costs = np.empty(len(totals))
        for interval in np.unique(intervals):
            costs[intervals == interval] = lines[interval](totals[intervals == interval, 0])
        return costs

    return replace(sums, outer=outer)


class _PiecewiseLinear(NamedTuple):
    """A piecewise linear function, which continues linearly beyond its first and last knots."""

    knots: Array
    heights: Array
    slopes: tuple[float, float]  # before and after them

    @classmethod
    def through(cls, x: Array, y: Array, convex: bool) -> "_PiecewiseLinear":
        """The greatest convex minorant of the points, or their least concave majorant."""
        from scipy.optimize import isotonic_regression

        x, first = np.unique(x, return_index=True)
        apart = np.append(True, np.diff(x) > 1e-14 * abs(x[1:]))
        x, y = x[apart], y[first[apart]]
        if len(x) == 1:
            return cls(x, y, (0.0, 0.0))
        widths = np.diff(x)
        slopes = isotonic_regression(np.diff(y) / widths, weights=widths, increasing=convex).x
        return cls(x, y[0] + np.append(0, np.cumsum(slopes * widths)), (slopes[0], slopes[-1]))

    def __call__(self, x: Array) -> Array:
        before, after = np.minimum(x - self.knots[0], 0), np.maximum(x - self.knots[-1], 0)
        within = np.interp(x, self.knots, self.heights)
        return np.asarray(within + self.slopes[0] * before + self.slopes[1] * after)


def _refuted(cost: SharedCost, claim: str) -> ValueError:
    return ValueError(f"the {cost.name} cost is declared {claim}")
