"""Approximate policy iteration for a `GreedyPolicy`, from the values behind the lower bound.

The value after an action is linear in its weights, so each policy is evaluated by least squares
(LSTD with traces). The model gives the expectation of the components' own values, so that only the
luck of their interplay is left as noise.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.references.features import plain_values, with_codes
from cbm_baselines.references.greedy import GreedyPolicy, Layout, Values
from cbm_baselines.references.greedy_search import next_state_costs
from cbm_envs.interface import Array, System

N_COPIES = 128
TRACE = 0.8  # the share of an error that is passed to the step before
MEMORY = 0.6  # the weight of the last round's equations
RIDGE, WHITE = 1e-2, 1e-3  # on the weights, and on the features' covariance
PULL = 0.9  # how far the ridge is centred on the last weights
SLOTH, STRAY = 0.3, 0.1  # the highest chances that a copy does nothing, or something at random
MAX_OWN_WEIGHTS = 400
# Later rounds hardly stray, and so fit the states that the policy itself keeps to. That finds fine
# patterns, such as tubes that take strict turns.
EXPLORING_ROUNDS = 20


class _Step(NamedTuple):
    """For each copy: the rows that it acted into, and what the policy would do next."""

    rows: Array
    waits: Array
    levels: Array  # that followed
    next_rows: Array
    next_waits: Array
    costs: Array  # the shared running cost, and then all but that of the next step
    next_costs: Array
    continues: Array  # whether it had acted as the policy would


def learn(
    system: System,
    single_component_relaxation: list[Array],
    rate: float,
    discount: float | None,
    rounds: int,
    length: int,
) -> Iterator[GreedyPolicy]:
    """The first policy, and the one after each round of `length` steps.

    `single_component_relaxation` has each component's own values: one array for all that are alike.
    """
    rng, own = np.random.default_rng(1), np.zeros(0)
    starts: dict[int, int] = {}
    for values in single_component_relaxation:
        if id(values) not in starts:
            starts[id(values)], own = len(own), np.append(own, values)
    layout = Layout(
        system, np.array([starts[id(values)] for values in single_component_relaxation])
    )
    yield GreedyPolicy(layout, plain_values(layout, own, rate, discount))
    # A component that is left failed for good would keep its other levels from ever being seen.
    for start, part in zip(layout.first[layout.positions], layout.parts, strict=True):
        renewed = own[start + part.replaced_to] + 1.1 * part.replacement_cost
        at = start + np.flatnonzero(part.failed & ~part.forced)
        own = own.copy()
        own[at] = np.maximum(own[at], renewed[at - start])
    policy = GreedyPolicy(layout, plain_values(layout, own, rate, discount))
    plain, walk = policy, _Walk(layout, rng)
    list(walk.steps(policy, length))
    early: list[list[_Step]] = []
    ridge = RIDGE
    for done in range(rounds):
        if done == EXPLORING_ROUNDS:
            walk.settle()
            ridge /= 10
        steps = list(walk.steps(policy, length))
        # While policies still differ much, so do the states that the codes must cover.
        if done <= min(3, rounds // 3):
            visited = np.vstack([step.rows for batch in (*early, steps) for step in batch])
            fit = _Fit(GreedyPolicy(layout, with_codes(plain, visited, rng)))
            for batch in early:
                fit.update(batch, ridge)
            early.append(steps)
        policy = GreedyPolicy(layout, fit.update(steps, ridge))
        yield policy


class _Walk:
    """Copies that mostly follow the policy. They stray, some rarely, to see what it avoids."""

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        self.layout, self.rng = layout, rng
        self.levels = layout.simulator.start(N_COPIES)
        self.straying = np.geomspace(0.003, STRAY, N_COPIES)
        self.sloth = rng.permutation(np.linspace(-1, SLOTH, N_COPIES))

    def settle(self) -> None:
        self.straying /= 100
        self.sloth[:] = 0

    def steps(self, policy: GreedyPolicy, length: int) -> Iterator[_Step]:
        layout, simulator = self.layout, self.layout.simulator
        options, waits = policy.choose(self.levels)
        planned = layout.rows(self.levels, options, waits)
        running = layout.model.running_cost
        shared = [2 + simulator.parts.index(running.name)] if running else []
        known = layout.model.state_cost if len(policy.rows.state_costs) else None
        valued = shared + ([2 + simulator.parts.index(known.name)] if known else [])
        for _ in range(length):
            options, waits = self._stray(options, waits, policy.keeps)
            rows = layout.rows(self.levels, options, waits)
            outcome = simulator.step(
                self.levels, layout.actions(options, waits).astype(float), self.rng
            )
            options, next_waits = policy.choose(self.levels)
            ahead = simulator.decide(
                self.levels, layout.actions(options, next_waits).astype(float)
            ).outcome
            continues, planned = (
                (rows == planned).all(axis=1),
                layout.rows(self.levels, options, next_waits),
            )
            costs = outcome[shared].sum(axis=0), ahead[0] - ahead[valued].sum(axis=0)
            yield _Step(rows, waits, self.levels.copy(), planned, next_waits, *costs, continues)
            waits = next_waits

    def _stray(self, options: Array, waits: Array, keeps: Array) -> tuple[Array, Array]:
        rng, n_waits = self.rng, len(keeps)
        self.levels[rng.random(N_COPIES) > keeps[waits]] = 0
        options = options * (rng.random(N_COPIES) > self.sloth)[:, None]
        at = np.flatnonzero(rng.random(N_COPIES) < self.straying)
        bits = rng.integers(1, self.layout.rules.options.shape[1], size=len(at))
        options[at, rng.integers(options.shape[1], size=len(at))] ^= bits
        moves = rng.integers(-3, 4, N_COPIES) * (rng.random(N_COPIES) < 2 * self.straying)
        return options, np.clip(waits + moves, 0, n_waits - 1)


class _Fit:
    """The equations of the weights. Those of earlier policies fade, which damps the iteration."""

    def __init__(self, first: GreedyPolicy) -> None:
        self.first, self.layout, values = first, first.layout, first.values
        n_levels, n_kinds = len(values.own), len(self.layout.parts)
        kinds = np.eye(n_kinds).repeat([part.n_levels for part in self.layout.parts], axis=0)
        self.basis = np.zeros((n_levels, 0))  # of corrections to the own values
        if n_levels <= MAX_OWN_WEIGHTS:
            self.basis = np.eye(n_levels)
        elif n_kinds * values.codes.shape[1] <= MAX_OWN_WEIGHTS:
            self.basis = (kinds[:, :, None] * values.codes[:, None]).reshape(n_levels, -1)
        self.upper = np.triu_indices(len(values.centre))
        self.matrix: Any = 0.0
        self.target: Any = 0.0
        self.sizes: Any = 0.0
        self.gram: Any = 0.0
        self.weights: Any = 0.0

    def update(self, steps: list[_Step], ridge: float) -> Values:
        step = _Step(*map(np.concatenate, zip(*steps, strict=True)))
        first, values, layout = self.first, self.first.values, self.layout
        keeps = first.keeps[step.waits, None].astype(np.float32)
        seen = _counter(step.levels + layout.first, len(values.own))
        (own, shared, codes), (next_own, next_shared, _) = map(
            self._features, (step.rows, step.next_rows)
        )
        luck = seen @ values.codes - codes[:, : values.codes.shape[1]]
        times = values.criterion.weight(layout.model.durations)[step.next_waits, None]
        next_own *= first.keeps[step.next_waits, None]
        columns = [
            keeps * (seen @ self.basis - next_own),
            shared - keeps * next_shared,
            keeps * times,
            luck,
        ]
        guess = values.running[layout.waits[step.rows], layout.levels[step.rows]].sum(axis=1)
        onward = step.next_costs + first.rows.values[step.next_rows].sum(axis=1) - seen @ values.own
        onward += first.keeps[step.next_waits] * next_state_costs(step.next_rows, first.rows)
        errors = step.costs - guess + keeps[:, 0] * (onward - values.rate * times[:, 0])
        traces = np.hstack(
            [own - own.mean(axis=0), shared - shared.mean(axis=0), np.ones_like(keeps), luck],
            dtype=np.float32,
        )
        self.gram = MEMORY * self.gram + (traces.T @ traces).astype(float)
        self.sizes = MEMORY * self.sizes + len(traces)
        by_step = traces.reshape(len(steps), N_COPIES, -1)[..., : -luck.shape[1] or None]
        for t in range(1, len(steps)):
            by_step[t] += np.float32(TRACE) * steps[t].continues[:, None] * by_step[t - 1]
        self.matrix = MEMORY * self.matrix + traces.T @ np.hstack(columns, dtype=np.float32)
        self.target = MEMORY * self.target + traces.T @ errors
        unit = self.sizes * np.eye(len(self.target))
        weighted = np.linalg.solve(self.gram + WHITE * unit, self.matrix).T
        # Directions that the equations hardly fix stay near the last weights.
        right = weighted @ self.target + PULL * ridge * self.sizes * self.weights
        self.weights = np.linalg.solve(weighted @ self.matrix + ridge * unit, right)
        return self._unpacked(self.weights)

    def _features(self, rows: Array) -> tuple[Array, Array, Array]:
        """Those of the own values' corrections, those of the shared value, and the sum of codes."""
        values, each = self.first.values, self.first.rows.codes[rows]
        sums = each.sum(axis=1)
        code = sums - values.centre.astype(np.float32)
        code /= np.maximum(np.linalg.norm(code, axis=1, keepdims=True) / values.reach, 1)
        stacked = np.concatenate([code[:, None], each], axis=1)
        signs = np.append(1, -np.ones(rows.shape[1])).astype(np.float32)
        pairs = ((stacked * signs[:, None]).transpose(0, 2, 1) @ stacked)[:, *self.upper]
        ramps = np.maximum(code @ values.ramps.T - values.bends, 0)
        own = (_counter(rows, self.layout.wear.shape[0]) @ self.layout.wear) @ self.basis
        return own, np.hstack([code, pairs, ramps], dtype=np.float32), sums

    def _unpacked(self, weights: Array) -> Values:
        values = self.first.values
        lengths = [
            self.basis.shape[1],
            len(values.linear),
            len(self.upper[0]),
            len(values.heights),
            1,
        ]
        own, linear, upper, heights, rate, _ = np.split(weights, np.cumsum(lengths))
        pairs = np.zeros_like(values.pairs)
        pairs[self.upper] = upper
        own = values.own + self.basis @ own
        return values._replace(
            own=own, linear=linear, pairs=pairs, heights=heights, rate=values.rate + rate[0]
        )


def _counter(indices: Array, size: int) -> Any:
    """A sparse `[n, size]` that counts each row's `indices`."""
    from scipy.sparse import csr_array

    starts = np.arange(0, indices.size + 1, indices.shape[1])
    return csr_array((np.ones(indices.size), indices.ravel(), starts), (len(indices), size))
