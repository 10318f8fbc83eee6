"""Every bound holds the optimum of models that are nearly deterministic, slow or badly scaled."""

import itertools
import os
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from brute_force import Dense
from cbm_baselines import lower_bound, reference
from cbm_baselines.bounds.continuous import drift, increments
from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.bounds.lagrangian import block, inspected, low_memory
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_baselines.bounds.pomdp.bracket import bracket
from cbm_baselines.bounds.pomdp.decomposition import block_bound
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.dp.objective import Objective
from cbm_envs import NoisyModel
from cbm_envs.processes.hidden_wear import hidden_wear_of
from cbm_envs.systems.series import Series
from cbm_envs.systems.tubes import Tubes
from edge_models import EDGES, dense_of, edge_costs, edge_model, edge_wear, optimal_costs
from instances import make
from noisy_instances import Joint, Noisy
from random_models import Given

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning"),
    pytest.mark.filterwarnings("ignore::cbm_envs.FreeEndWarning"),
    pytest.mark.parametrize("discount", [None, 0.9]),
    pytest.mark.parametrize("edge", EDGES),
]
SEEDS = st.integers(0, 10**6)
ROUNDING = 1e-14  # of the dense models' own entries


def draws(n):
    """`EDGE_DRAWS=20` makes a search twenty times as long."""
    return settings(max_examples=n * int(os.environ.get("EDGE_DRAWS", 1)))


def in_order(*numbers):
    pairs = itertools.pairwise(numbers)
    return all(low <= high + ROUNDING * abs(high) for low, high in pairs)


def generator(seed, edge, discount):
    """Hypothesis gives every case the same seeds, and they should not all get the same model."""
    return np.random.default_rng([seed, len(edge), discount is None])


@pytest.mark.parametrize(
    "structure", ["waits", "counted", "inspected", "monotone", "convex", "concave"]
)
@draws(1)
@given(seed=SEEDS)
def test_whole_models_and_blocks_of_every_kind(edge, discount, structure, seed):
    model = edge_model([seed, len(edge), discount is None, *structure.encode()], edge, structure)
    best = optimal_costs(dense_of(model), discount)[0]
    whole, found = solve_directly(model, discount).bounds, reference(Given(given=model), discount)
    assert in_order(whole.lower, best, whole.upper)
    assert in_order(found.lower, best, found.upper + 2.5 * found.upper_error)
    for size in (2, 3):
        assert in_order(lagrangian_bound(model, discount, 0.05, size).bound, best)
    with pytest.MonkeyPatch.context() as patch:  # the kinds of block that only large models get
        patch.setattr(low_memory, "MAX_CELLS", 0)
        patch.setattr(inspected, "DIRECT_UP_TO", 0)
        patch.setattr(block, "is_lumped", lambda _, kinds: len(kinds) > 1 and not model.inspected)
        for size in (2, 3):
            assert in_order(lagrangian_bound(model, discount, 0.0, size).bound, best)


@draws(3)
@given(seed=SEEDS)
def test_multichain_tables(edge, discount, seed):
    rng = generator(seed, edge, discount)
    moves = edge_wear(rng, edge, 6, (2,)).swapaxes(0, 1)
    moves[2:] = 0
    for first in (2, 4):  # two closed classes, one of which can be left
        own = edge_wear(rng, edge, 2, (2,)).swapaxes(0, 1)
        own[1] = own[0, :, ::-1]
        moves[first : first + 2, :, first : first + 2] = own
    moves[3, 1] = np.eye(6)[rng.choice([2, 4])]
    costs, durations = edge_costs(rng, edge, (6, 2)), rng.uniform(0.5, 2, (6, 2))
    best = optimal_costs(Dense(None, None, moves, costs, durations), discount)[0]
    env = make("Tabular", transitions=moves, costs=costs, durations=durations)
    assert in_order(lower_bound(env, discount=discount), best)


@pytest.mark.parametrize("process", ["gamma", "inverse-gaussian"])
@draws(1)
@given(seed=SEEDS)
def test_continuous_series_against_renewing_at_every_step(edge, discount, process, seed):
    """The interval is longer than a life, or preventive replacement is free, so that is best."""
    rng = generator(seed + len(process), edge, discount)
    shape = 10 ** rng.uniform(
        *{"nearly deterministic": (3, 4.5), "very slow": (-7, -3)}.get(edge, (0, 1))
    )
    scale, interval = rng.uniform(1, 2) / max(shape, 1), rng.uniform(0.5, 4)
    n, (down, corrective, step) = int(rng.integers(1, 3)), edge_costs(rng, edge, 3)

    def fails(t):
        k = shape * t
        if process == "gamma":
            return special.gammaincc(k, 1 / scale)
        return stats.invgauss.sf(1 / scale, 1 / k, scale=k**2)

    life = min(1 / shape / scale, interval / 2)
    points = np.clip(life * (1 + np.linspace(-0.2, 0.2, 9)), 0, interval)
    time_down = integrate.quad(
        lambda t: 1 - (1 - fails(t)) ** n, 0, interval, points=points, epsabs=1e-14, epsrel=1e-9
    )[0]
    costs = step + down * time_down, n * corrective * fails(interval)
    factor = (discount or 1) ** interval
    best = (costs[0] + factor * costs[1]) / (1 - factor if discount else interval)
    system = Series(
        n_components=n,
        n_levels=3,
        shape=shape,
        scale=scale,
        failure_threshold=1,
        interval_step=interval,
        n_intervals=1,
        inspection_cost=step,
        downtime_cost=down,
        setup_cost=0,
        preventive_cost=0,
        corrective_cost=corrective,
        process=process,
        dynamics="continuous",
    )
    model = increments.optimistic_model(hidden_wear_of(system), 8)
    assert in_order(solve_directly(model, discount).bounds.lower, best)
    assert in_order(lagrangian_bound(model, discount, 0.0, 1).bound, best)
    assert 0.98 * down * time_down - 1e-10 * down <= model.running_cost(np.zeros((1, n), int))[0]


@draws(2)
@given(seed=SEEDS)
def test_a_continuous_tube_against_cleaning_at_its_limit(edge, discount, seed):
    """Without a loss, and at one cost, that rule is best. Rises are all but surely positive."""
    rng = generator(seed, edge, discount)
    rate = 10 ** rng.uniform(-2.5, -1.5) if edge == "very slow" else rng.uniform(0.7, 3)
    spread = rate * (10 ** rng.uniform(-9, -3) if edge == "nearly deterministic" else 0.1)
    limit, cost = rng.uniform(4, 8), edge_costs(rng, edge)
    days = np.arange(1, 3 * limit / rate + 5)
    lasts = np.append(1, stats.norm.cdf(limit, rate * days, spread * np.sqrt(days)))
    renewal = -np.diff(lasts) @ (discount or 1) ** days
    best = cost * renewal / (1 - renewal) if discount else cost / lasts.sum()
    wear = {"n_components": 1, "rate": rate, "spread": spread, "safety_limit": limit}
    costs = {"preventive_cost": cost, "corrective_cost": cost, "loss_scale": 0, "benefit": 0}
    system = Tubes(**wear, **costs, dynamics="continuous")
    model = drift.optimistic_model(hidden_wear_of(system), 0.25)
    assert in_order(solve_directly(model, discount).bounds.lower, best)


@dataclass(frozen=True, kw_only=True)
class NoisyEdge(Noisy):
    edge: str = ""

    def arguments(self):
        rng = np.random.default_rng(self.seed)
        for _ in range(self.n):
            readings = np.eye(2) if self.perfect else edge_wear(rng, self.edge, 2)[::-1]
            yield {
                "wear": edge_wear(rng, self.edge, 2, (2,)),
                "replacement_cost": edge_costs(rng, self.edge, 2),
                "inspection_cost": edge_costs(rng, self.edge),
                "running_cost": np.array([0, edge_costs(rng, self.edge)]),
                "replaced_to": np.zeros(2, int),
                "repair_chance": np.full(2, 1 - 10 ** rng.uniform(-9, -1)),
                "readings": readings,
                "monitoring": readings if self.perfect else None,
                "start": np.array([1.0, 0]),
            }

    def shared(self):
        costs = edge_costs(np.random.default_rng(self.seed + 1), self.edge, self.n + 1)
        return costs[0], np.r_[0, costs[1:]]


@pytest.mark.parametrize("perfect", [True, False])
@draws(1)
@given(seed=SEEDS)
def test_beliefs(edge, discount, perfect, seed):
    """Perfect monitoring has an exact optimum. Other readings have one up to a horizon."""
    seed = int(generator(seed, edge, discount).integers(10**6))
    system = NoisyEdge(seed=seed, edge=edge, perfect=perfect)
    joint, objective = Joint(system), Objective(discount, None if perfect else 3)
    if perfect:
        dense = Dense(None, None, joint.moves.swapaxes(0, 1), joint.costs.T, 1 + 0 * joint.costs.T)
        best = optimal_costs(dense, discount)[0]
    else:
        best = joint.tree(joint.start, 3, discount or 1)
    with pytest.MonkeyPatch.context() as patch:  # no falling back on long simulations
        patch.setattr("cbm_baselines.bounds.pomdp.bracket.WIDE", np.inf)
        patch.setattr(
            NoisyModel, "longest_sojourn", 4.0
        )  # which bears only on the length of the search
        found = bracket(system.cached_model, objective, 1e-4)
        rule = LagrangianPolicy(system.cached_model, Objective(0.5), 1.0)
        in_blocks = block_bound(system.cached_model, objective, rule, 30, 1e-3 * best, 1)[0]
    assert in_order(found.lower, best, found.upper) and in_order(in_blocks, best)
