"""Approximate policy iteration for a `GreedyPolicy`, starting from the values of a lower bound.

The post-decision value is linear in its weights, W(y) = f(y) . w. Each iteration simulates the
present policy, evaluates it by least-squares temporal differences with eligibility traces, LSTD(λ),

    sum over steps of e (f(y) - d f(y')) . w = sum over steps of e (c - g t),

and takes the greedy policy of the result. Here e is the eligibility trace, and d, c and t are the
discount factor, cost and duration of the step from y to y'. The average cost g is one more weight.
The model gives the expectation of the components' own values, so only their interaction leaves
sampling noise. An iteration need not improve the policy, so the caller measures several.

Sources: Boyan (2002), "Technical update: least-squares temporal difference learning"; Lagoudakis
and Parr (2003), "Least-squares policy iteration".
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.references.features import separable_values, with_embeddings
from cbm_baselines.references.greedy import GreedyPolicy, PostDecisionRows, Values
from cbm_baselines.references.greedy_search import next_state_costs
from cbm_envs.interface import Array, System

N_COPIES = 128
TRACE_DECAY = 0.8  # λ
FORGETTING = 0.6  # the weight that the equations of earlier iterations keep
RIDGE, COVARIANCE_RIDGE = 1e-2, 1e-3  # on the weights, and on the features' covariance
PROXIMITY = 0.9  # the ridge is centred on this multiple of the last weights
# The probabilities of doing nothing, and of a random change, in the copies that do so most.
MAX_IDLING, MAX_EXPLORATION = 0.3, 0.1
MAX_OWN_WEIGHTS = 400
# Later iterations hardly explore, and so fit the states that the policy itself visits. That finds
# fine patterns, such as tubes that take strict turns.
EXPLORING_ITERATIONS = 20


class _Transition(NamedTuple):
    """For each copy: a post-decision state, the state after it, and the policy's next decision."""

    rows: Array
    intervals: Array
    levels: Array
    next_rows: Array
    next_intervals: Array
    costs: Array  # the shared running cost
    next_costs: Array  # of the next step, without the shared costs that the values hold
    on_policy: Array  # whether the policy itself would have chosen `rows`


def learn(
    system: System,
    own_values: list[Array],
    cost_rate: float,
    discount: float | None,
    iterations: int,
    length: int,
) -> Iterator[GreedyPolicy]:
    """The first policy, and the one after each iteration of `length` steps in every copy.

    `own_values` has each component's values by itself, in one array for all that are alike.
    """
    rng, own = np.random.default_rng(1), np.zeros(0)
    starts: dict[int, int] = {}
    for values in own_values:
        if id(values) not in starts:
            starts[id(values)], own = len(own), np.append(own, values)
    rows = PostDecisionRows(system, np.array([starts[id(values)] for values in own_values]))
    yield GreedyPolicy(rows, separable_values(rows, own, cost_rate, discount))
    # A component that is left failed for good would keep its other levels from ever being seen.
    own = own.copy()
    for start, kind in zip(starts.values(), rows.kinds, strict=True):
        renewed = own[start + kind.replaced_to] + 1.1 * kind.replacement_cost
        at = np.flatnonzero(kind.failed & ~kind.forced)
        own[start + at] = np.maximum(own[start + at], renewed[at])
    policy = separable = GreedyPolicy(rows, separable_values(rows, own, cost_rate, discount))
    rollouts = _Rollouts(rows, rng)
    list(rollouts.steps(policy, length))  # a warm-up
    early: list[list[_Transition]] = []
    ridge = RIDGE
    for done in range(iterations):
        if done == EXPLORING_ITERATIONS:
            rollouts.reduce_exploration()
            ridge /= 10
        steps = list(rollouts.steps(policy, length))
        # While policies still differ much, so do the states that the basis must cover.
        if done <= min(3, iterations // 3):
            visited = np.vstack([step.rows for batch in (*early, steps) for step in batch])
            lstd = _LSTD(GreedyPolicy(rows, with_embeddings(separable, visited, rng)))
            for batch in early:
                lstd.update(batch, ridge)
            early.append(steps)
        policy = GreedyPolicy(rows, lstd.update(steps, ridge))
        yield policy


class _Rollouts:
    """Copies that mostly follow the policy. Each explores at a rate of its own."""

    def __init__(self, rows: PostDecisionRows, rng: np.random.Generator) -> None:
        self.rows, self.rng = rows, rng
        self.levels = rows.simulator.start(N_COPIES)
        self.exploration = np.geomspace(0.003, MAX_EXPLORATION, N_COPIES)
        self.idling = rng.permutation(np.linspace(-1, MAX_IDLING, N_COPIES))

    def reduce_exploration(self) -> None:
        self.exploration /= 100
        self.idling[:] = 0

    def steps(self, policy: GreedyPolicy, length: int) -> Iterator[_Transition]:
        rows, simulator, levels = self.rows, self.rows.simulator, self.levels
        options, intervals = policy.choose(levels)
        planned = rows.after(levels, options, intervals)
        # Where a step's outcome has the shared running cost, and all the costs that W holds.
        running = rows.model.running_cost
        shared = [2 + simulator.parts.index(running.name)] if running else []
        known = rows.model.state_cost if len(policy.row_values.state_costs) else None
        valued = shared + ([2 + simulator.parts.index(known.name)] if known else [])
        for _ in range(length):
            options, intervals = self._explore(options, intervals, policy.discounts)
            reached = rows.after(levels, options, intervals)
            on_policy = (reached == planned).all(axis=1)
            outcome = simulator.step(levels, rows.actions(options, intervals), self.rng)
            options, next_intervals = policy.choose(levels)
            planned = rows.after(levels, options, next_intervals)
            shape: tuple[int, ...] = levels.shape
            noise = None if rows.model.deterministic_actions else self.rng.random(shape)
            ahead = simulator.decide(levels, rows.actions(options, next_intervals), noise).outcome
            costs = outcome[shared].sum(axis=0), ahead[0] - ahead[valued].sum(axis=0)
            yield _Transition(
                reached, intervals, levels.copy(), planned, next_intervals, *costs, on_policy
            )
            intervals = next_intervals

    def _explore(self, options: Array, intervals: Array, discounts: Array) -> tuple[Array, Array]:
        """Change some copies' actions. Under discounting, also restart copies at its rate."""
        rng = self.rng
        self.levels[rng.random(N_COPIES) > discounts[intervals]] = 0
        options = options * (rng.random(N_COPIES) > self.idling)[:, None]
        at = np.flatnonzero(rng.random(N_COPIES) < self.exploration)
        n = self.rows.n_options
        shifts = rng.integers(1, self.rows.numbering.actions.taken.shape[1], size=len(at))
        changed = at, rng.integers(options.shape[1], size=len(at))
        inspect = (options[changed] // n) ^ (shifts // n)
        options[changed] = (options[changed] + shifts) % n + n * inspect
        moves = rng.integers(-3, 4, N_COPIES) * (rng.random(N_COPIES) < 2 * self.exploration)
        intervals = np.clip(intervals + moves, 0, len(discounts) - 1)
        if self.rows.model.capacity_binds or self.rows.model.has_repairs:
            options = self.rows.feasible(self.levels, options, intervals)
        return options, intervals


class _LSTD:
    """The equations for corrections to the values of the `initial` policy.

    The equations of earlier policies fade gradually, which damps the iteration.
    """

    def __init__(self, initial: GreedyPolicy) -> None:
        self.initial, self.rows, values = initial, initial.rows, initial.values
        n_levels, n_kinds = len(values.own), len(self.rows.kinds)
        kinds = np.eye(n_kinds).repeat([kind.n_levels for kind in self.rows.kinds], axis=0)
        self.basis = np.zeros((n_levels, 0))  # of corrections to the own values
        if n_levels <= MAX_OWN_WEIGHTS:
            self.basis = np.eye(n_levels)
        elif n_kinds * values.embeddings.shape[1] <= MAX_OWN_WEIGHTS:
            self.basis = (kinds[:, :, None] * values.embeddings[:, None]).reshape(n_levels, -1)
        self.upper = np.triu_indices(len(values.centre))
        self.matrix: Any = 0.0
        self.target: Any = 0.0
        self.n_samples: Any = 0.0
        self.gram: Any = 0.0
        self.weights: Any = 0.0

    def update(self, steps: list[_Transition], ridge: float) -> Values:
        """Add the equations of these consecutive steps, and solve all so far."""
        step = _Transition(*map(np.concatenate, zip(*steps, strict=True)))
        initial, values, rows = self.initial, self.initial.values, self.rows
        discounts = initial.discounts[step.intervals, None].astype(np.float32)
        next_discounts = initial.discounts[step.next_intervals]
        visits = _count_matrix(step.levels + rows.first, len(values.own))
        own, shared, expected = self._features(step.rows)
        next_own, next_shared, _ = self._features(step.next_rows)
        next_own *= next_discounts[:, None]
        # Realised minus expected embeddings have mean zero, and serve as control variates.
        noise = visits @ values.embeddings - expected[:, : values.embeddings.shape[1]]
        times = values.criterion.weight(rows.model.durations)[step.next_intervals, None]
        own_differences = discounts * (visits @ self.basis - next_own)
        differences = [own_differences, shared - discounts * next_shared, discounts * times, noise]

        guess = values.running[rows.intervals[step.rows], rows.levels[step.rows]].sum(axis=1)
        next_values = initial.row_values.own[step.next_rows].sum(axis=1)
        onward = step.next_costs + next_values - visits @ values.own
        onward += next_discounts * next_state_costs(step.next_rows, initial.row_values)
        td_errors = step.costs - guess + discounts[:, 0] * (onward - values.cost_rate * times[:, 0])

        centred = own - own.mean(axis=0), shared - shared.mean(axis=0)
        traces = np.hstack([*centred, np.ones_like(discounts), noise], dtype=np.float32)
        self.gram = FORGETTING * self.gram + (traces.T @ traces).astype(float)
        self.n_samples = FORGETTING * self.n_samples + len(traces)
        by_step = traces.reshape(len(steps), N_COPIES, -1)[..., : -noise.shape[1] or None]
        for t in range(1, len(steps)):  # an exploratory action cuts the trace
            by_step[t] += np.float32(TRACE_DECAY) * steps[t].on_policy[:, None] * by_step[t - 1]
        self.matrix = FORGETTING * self.matrix + traces.T @ np.hstack(differences, dtype=np.float32)
        self.target = FORGETTING * self.target + traces.T @ td_errors
        return self._solve(ridge)

    def _solve(self, ridge: float) -> Values:
        """Minimise the projected Bellman error. What it leaves open stays near the last fit."""
        unit = self.n_samples * np.eye(len(self.target))
        weighted = np.linalg.solve(self.gram + COVARIANCE_RIDGE * unit, self.matrix).T
        right = weighted @ self.target + PROXIMITY * ridge * self.n_samples * self.weights
        self.weights = np.linalg.solve(weighted @ self.matrix + ridge * unit, right)
        values = self.initial.values
        sizes = map(len, (self.basis.T, values.linear, self.upper[0], values.output_weights))
        own, linear, upper, output_weights, rest = np.split(self.weights, np.cumsum(list(sizes)))
        quadratic = np.zeros_like(values.quadratic)
        quadratic[self.upper] = upper
        return values._replace(
            own=values.own + self.basis @ own,
            linear=linear,
            quadratic=quadratic,
            output_weights=output_weights,
            cost_rate=values.cost_rate + rest[0],
        )

    def _features(self, rows: Array) -> tuple[Array, Array, Array]:
        """The features of the own values, those of the interaction, and the sum of embeddings."""
        values, each = self.initial.values, self.initial.row_values.embeddings[rows]
        sums = each.sum(axis=1)
        pooled = sums - values.centre.astype(np.float32)
        pooled /= np.maximum(np.linalg.norm(pooled, axis=1, keepdims=True) / values.radius, 1)
        stacked = np.concatenate([pooled[:, None], each], axis=1)
        signs = np.append(1, -np.ones(rows.shape[1])).astype(np.float32)
        pairs = ((stacked * signs[:, None]).transpose(0, 2, 1) @ stacked)[:, *self.upper]
        hidden = np.maximum(pooled @ values.hidden_weights.T - values.thresholds, 0)
        own = (_count_matrix(rows, self.rows.wear.shape[0]) @ self.rows.wear) @ self.basis
        return own, np.hstack([pooled, pairs, hidden], dtype=np.float32), sums


def _count_matrix(indices: Array, size: int) -> Any:
    """A sparse `[n, size]` that counts each row's `indices`."""
    from scipy.sparse import csr_array

    starts = np.arange(0, indices.size + 1, indices.shape[1])
    return csr_array((np.ones(indices.size), indices.ravel(), starts), (len(indices), size))
