"""Tiny models at the edges of what floats can take, and their optima in exact arithmetic."""

import decimal
import itertools
from decimal import Decimal
from functools import reduce

import numpy as np

import exact_arithmetic
from brute_force import Dense
from cbm_envs import Component, ComponentModel, SharedCost, Sums, Wear

EDGES = ("nearly deterministic", "very slow", "twelve orders")


def edge_costs(rng, edge, size=None):
    return 10 ** (rng.uniform(-6, 6, size) if edge == "twelve orders" else rng.uniform(0, 1, size))


def edge_wear(rng, edge, n, leading=()):
    """`[*leading, level, next level]`, in which no level falls."""
    probabilities = np.triu(rng.uniform(0.1, 1, (*leading, n, n)))
    if edge != "twelve orders":
        usual = np.eye(n) if edge == "very slow" else np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]
        probabilities = usual + probabilities * 10 ** rng.uniform(-12, -4)
    return probabilities / probabilities.sum(axis=-1, keepdims=True)


def edge_model(seed, edge, structure):
    """`structure` is "waits", "counted", "inspected", "monotone", "convex" or "concave"."""
    rng = np.random.default_rng(seed)
    counted, inspected = structure == "counted", structure == "inspected"
    n_intervals = 2 if structure == "waits" else 1

    def component(n):
        probabilities = edge_wear(
            rng, edge, n, (2 if inspected else n_intervals, 3 if counted else 1)
        )
        if inspected:  # it ages by one level while it is not looked at
            probabilities[0, 0] = np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]
        return Component(
            wear=Wear(
                np.broadcast_to(np.arange(n) - np.arange(n)[:, None], probabilities.shape),
                probabilities,
            ),
            replacement_cost=edge_costs(rng, edge, n),
            must_replace=bool(rng.integers(2)),
            running_cost=np.sort(edge_costs(rng, edge, n)) * (np.arange(n) > 0),
            load=counted & (np.arange(n) < n - 1),
            inspection_cost=edge_costs(rng, edge) if inspected else None,
        )

    parts = [component(2)] * 2 + [component(2 if inspected else 3)]
    scale, needed = edge_costs(rng, edge), rng.integers(1, 4)
    outer = {
        "counted": lambda s, _: scale * (s[:, 0] < needed),
        "monotone": lambda s, _: scale * (s[:, 0] >= needed),
        "convex": lambda s, _: scale * s[:, 0] ** 2,
    }.get(structure, lambda s, waits: scale * (1 + waits) * np.sqrt(s[:, 0]))
    terms = [x.load if counted else np.arange(x.n_levels) for x in parts]
    curvature = {"convex": "convex", "concave": "concave", "waits": "concave"}.get(structure)
    sums = Sums(terms.__getitem__, outer, curvature)
    cost = SharedCost(
        "shared", sums.function, True, True, None if structure == "monotone" else sums
    )
    return ComponentModel(
        parts,
        setup_cost=edge_costs(rng, edge),
        inspection_setup_cost=edge_costs(rng, edge),
        waits=np.sqrt(edge_costs(rng, edge, 2)).tolist() if n_intervals > 1 else None,
        **{} if inspected else {"state_cost" if counted else "running_cost": cost},
    )


def dense_of(model, repair_cost=None):
    """A model of `edge_model`, state by state. With a `repair_cost`, option 2 removes one level."""
    parts, n = model.components, len(model.components)
    states = list(itertools.product(*map(range, model.sizes)))
    bits = list(itertools.product((0, 1), repeat=n))
    options = itertools.product(range(3 if repair_cost else 2), repeat=n)
    choices = bits if model.inspected else [(j,) * n for j in range(len(model.durations))]
    actions = list(itertools.product(options, choices))
    moves = np.zeros((len(states), len(actions), len(states)))
    costs, durations = np.zeros((2, len(states), len(actions)))
    for (s, x), (a, (asked, choice)) in itertools.product(enumerate(states), enumerate(actions)):
        replaced = [asked[i] == 1 or parts[i].forced[x[i]] for i in range(n)]
        repaired = [asked[i] == 2 and x[i] > 0 and not replaced[i] for i in range(n)]
        y = [x[i] * (not replaced[i]) - repaired[i] for i in range(n)]
        interval = choice[0] * (not model.inspected)
        loads, rows = [parts[i].load[y[i]] for i in range(n)], []
        cost = model.setup_cost * any(replaced + repaired) + sum(repaired) * (repair_cost or 0)
        for i, part in enumerate(parts):
            cost += replaced[i] * part.replacement_cost[x[i]] + part.running_cost[y[i]]
            rows.append(part.wear.probabilities[choice[i], sum(loads) - loads[i], y[i]])
        if model.inspected:
            cost += model.inspection_setup_cost * any(choice)
            cost += sum(part.inspection_cost * bit for part, bit in zip(parts, choice, strict=True))
        for shared, levels in ((model.state_cost, x), (model.running_cost, y)):
            cost += shared(np.array([levels]), interval)[0] if shared else 0
        moves[s, a], costs[s, a] = reduce(np.kron, rows), cost
        durations[s, a] = model.durations[interval]
    return Dense(np.array(states), np.arange(len(actions)), moves, costs, durations)


def optimal_costs(dense, discount):
    """From each state, by policy iteration in 120 digits.

    The long run is stood in for by a discount rate of 1e-50, under which the same policy is best.
    Its rate is then worked out in fractions.
    """
    with decimal.localcontext(prec=120):
        exact = np.frompyfunc(Decimal, 1, 1)
        moves, costs, durations = map(exact, dense[2:])
        moves /= moves.sum(axis=-1, keepdims=True)
        factors = 1 - Decimal("1e-50") * durations
        if discount is not None:
            factors = Decimal(discount) ** durations
        moves *= factors[..., None]
        states, choices = np.arange(len(costs)), dense.costs.argmin(axis=1)
        while True:
            equations = np.eye(len(states), dtype=int) - moves[states, choices]
            rows = np.column_stack([equations, costs[states, choices]]).tolist()
            totals = costs + moves @ np.array(exact_arithmetic.solve_linear(rows))
            own = totals[states, choices]
            better = totals.min(axis=1) < own - abs(own) * Decimal("1e-90")
            if not better.any():
                break
            choices = np.where(better, totals.argmin(axis=1), choices)
    return np.array(exact_arithmetic.rates(dense, choices) if discount is None else own, float)
