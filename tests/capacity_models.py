"""Seeded random models with a capacity and repairs, and one step of each from the definitions.

`step_by_definition` reads only the arguments that the components were given. It shares no code with
the simulators or the solvers.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from cbm_envs import Component, ComponentModel, Repair, SharedCost, System, Wear


@dataclass(frozen=True, kw_only=True)
class RandomRepairs(System):
    """Up to three components with loads, groups, shared costs, and inspections or intervals."""

    seed: int = 0

    def model(self):
        rng = np.random.default_rng(self.seed)
        mode = rng.choice(["plain", "plain", "waits", "inspected"])
        n = rng.integers(2, 3 if mode == "inspected" else 4)
        kinds = [_component(rng, mode) for _ in range(rng.integers(1, n + 1))]
        weights = rng.random(n)
        shared = {
            "state_cost": SharedCost("penalty", lambda x, _: 9.0 * (x > 1).all(axis=1)),
            "running_cost": SharedCost("loss", lambda x, wait: (x @ weights) ** 2 / (1 + wait)),
        }
        return ComponentModel(
            [kinds[i % len(kinds)] for i in range(n)],
            setup_cost=3 * rng.random(),
            group_setup_cost=rng.random(2) * rng.integers(2),
            waits=[1, 1.5] if mode == "waits" else None,
            capacity=[None, 1, 1, 2][rng.integers(4)],
            **{name: cost for name, cost in shared.items() if rng.random() < 0.6},
        )


def _component(rng, mode):
    size = rng.integers(3, 5)
    loaded = rng.random() < 0.5
    # Wear by choice, load of the others and level.
    shape = 1 + (mode != "plain"), 5 if rng.random() < 0.5 else 1, size, 3
    wear = Wear(np.broadcast_to(np.arange(3), shape), rng.dirichlet([3, 2, 1], shape[:-1]))
    return Component(
        wear=wear,
        replacement_cost=np.sort(1 + 6 * rng.random(size)),
        must_replace=rng.random() < 0.4,
        replaceable=rng.random(size) < 0.9,
        load=rng.integers(3, size=size) * loaded,
        running_cost=np.sort(4 * rng.random(size)) * rng.integers(2),
        inspection_cost=rng.random() if mode == "inspected" else None,
        group=rng.integers(2),
        repairs=[_repair(rng, size) for _ in range(rng.choice([0, 1, 1, 2]))],
    )


def _repair(rng, size):
    kind = rng.choice(["certain", "improving", "improving", "any"])
    matrix = rng.random((size, size)) ** 2
    if kind == "certain":
        matrix = np.eye(size)[np.maximum(np.arange(size) - 1, 0)]
    elif kind == "improving":
        matrix = np.tril(matrix)
    return Repair(cost=rng.random(size), transition=matrix / matrix.sum(axis=1, keepdims=True))


def options_by_definition(model, levels, action):
    """The option that is carried out on each component, and the number of requests dropped."""
    options, requests = [], []
    for i, (part, x) in enumerate(zip(model.components, levels, strict=True)):
        asked = int(action[i])
        void = not part.replaceable[x] if asked == 1 else part.failed[x]
        options.append(1 if part.forced[x] else 0 if void else asked)
        if options[i] and not part.forced[x]:
            requests.append((-x / (part.n_levels - 1), model.components.index(part), asked, i))
    dropped = sorted(requests)[model.capacity or len(requests) :]
    for *_, i in dropped:
        options[i] = 0
    return options, len(dropped)


def step_by_definition(model, levels, action):
    """The expected cost, the duration, and the probability of each tuple of next levels."""
    parts, n = model.components, len(levels)
    options = options_by_definition(model, levels, action)[0]
    wait = int(action[-1]) if model.waits else 0
    choices = [int(x) for x in action[n:]] if model.inspected else [wait] * n
    cost = model.state_cost(np.array([levels]))[0] if model.state_cost else 0.0
    cost += model.setup_cost * any(options)
    groups = {part.group for part, option in zip(parts, options, strict=True) if option}
    cost += sum(model.group_setup_cost[group] for group in groups)
    rows = []
    for part, x, option, choice in zip(parts, levels, options, choices, strict=True):
        cost += part.inspection_cost * choice
        if option < 2:
            cost += option * part.replacement_cost[x]
            rows.append(np.eye(part.n_levels)[part.replaced_to[x] if option else x])
        else:
            cost += part.repairs[option - 2].cost[x]
            rows.append(part.repairs[option - 2].transition[x])
    following = defaultdict(float)
    for after in itertools.product(*map(np.flatnonzero, rows)):
        weight = np.prod([row[y] for row, y in zip(rows, after, strict=True)])
        cost += weight * sum(part.running_cost[y] for part, y in zip(parts, after, strict=True))
        if model.running_cost:
            cost += weight * model.running_cost(np.array([after]), wait)[0]
        loads = [part.load[y] for part, y in zip(parts, after, strict=True)]
        joint = np.array(weight)
        for part, y, load, choice in zip(parts, after, loads, choices, strict=True):
            matrix = part.wear.matrices(choice, [sum(loads) - load], part.n_levels)[0]
            joint = np.multiply.outer(joint, matrix[y])
        for reached in zip(*joint.nonzero(), strict=True):
            following[reached] += joint[reached]
    return cost, model.durations[wait], dict(following)


class Dense:
    """Costs and durations `[state, action]`, and transitions `[state, action, state]`."""

    def __init__(self, model):
        self.model = model
        self.levels = np.array(list(np.ndindex(model.sizes)))
        self.actions = np.array(list(np.ndindex(*model.simulator().action_sizes)))
        shape = len(self.levels), len(self.actions)
        self.costs, self.durations = np.empty((2, *shape))
        moves, known = np.zeros(shape + model.sizes), {}
        for s, a in np.ndindex(shape):
            levels, action = self.levels[s], self.actions[a]
            key = s, *options_by_definition(model, levels, action)[0], *action[len(levels) :]
            if key not in known:
                known[key] = step_by_definition(model, levels, action)
            self.costs[s, a], self.durations[s, a], following = known[key]
            for reached, probability in following.items():
                moves[s, a][reached] = probability
        self.moves = moves.reshape(*shape, -1)

    def reachable(self, state, actions=None):
        steps = self.moves.sum(axis=1)
        if actions is not None:
            steps = self.moves[np.arange(len(actions)), actions]
        return np.linalg.matrix_power(np.eye(len(steps)) + (steps > 0), len(steps))[state] > 0

    def least_rate(self):
        """By linear programming over the frequencies of the reachable states and actions."""
        kept = self.reachable(0)
        flows = (np.eye(len(kept))[:, None] - self.moves)[kept].reshape(-1, len(kept))
        equations = np.vstack([flows.T, self.durations[kept].ravel()])
        return linprog(
            self.costs[kept].ravel(), A_eq=equations, b_eq=np.eye(len(equations))[-1]
        ).fun

    def total(self, discount, horizon):
        values = np.zeros(len(self.levels))
        for _ in range(horizon):
            values = (self.costs + discount**self.durations * (self.moves @ values)).min(axis=1)
        return values
