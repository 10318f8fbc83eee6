"""`lower_bound` chooses a method by structure, and says when there is none."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import ThresholdPolicy, evaluate, lower_bound, solve
from cbm_baselines.bounds.lagrangian.control_variate import controlled_costs
from cbm_baselines.dp.markov_chain import MarkovChain
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.policy_evaluation import operator_for
from instances import SYSTEMS, instance, make, random_policy

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_small_system_is_bounded_by_its_optimum(name):
    env, _ = instance(name, 1)
    best = solve(env)
    assert best.lower - 1e-6 * abs(best.lower) <= lower_bound(env) <= best.upper


def test_more_effort_takes_larger_blocks_of_coupled_components():
    env = make("Fleet20")
    low, high = (lower_bound(env, effort=effort) for effort in (0.003, 0.04))
    assert 12 < low < high < 17.103223  # the optimum


def test_a_system_without_a_method_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="the loss cost must be declared"):
        lower_bound(make("Tubes8", loss=lambda pressures: pressures.max(axis=1)))
    with pytest.raises(ValueError, match="effort must be above 0"):
        lower_bound(make("Series"), effort=0)


@given(seed=st.integers(0, 10**6))
def test_a_multichain_table_is_bounded_by_the_best_of_all_its_policies(seed):
    rng, n = np.random.default_rng(seed), 6
    moves = np.zeros((n, 2, n))
    for state, action in np.ndindex(n, 2):  # mostly onwards, so that several classes close
        near = np.arange(state // 2 * 2, min(n, state // 2 * 2 + (6 if state < 2 else 2)))
        moves[state, action, rng.choice(near, 2)] += rng.uniform(0.2, 1, 2)
    moves /= moves.sum(axis=2, keepdims=True)
    costs, rates = rng.uniform(0, 10, (n, 2)), []
    for policy in itertools.product(range(2), repeat=n):
        lazy = (moves[range(n), policy] + np.eye(n)) / 2
        rates.append(np.linalg.matrix_power(lazy, 2**14)[0] @ costs[range(n), policy])
    bound = lower_bound(make("Tabular", transitions=moves, costs=costs))
    assert min(rates) - 1e-5 <= bound <= min(rates) + 1e-10


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize("name", ["LoadSharing", "Series", "Tubes", "Bridge"])
def test_the_control_variate_preserves_the_mean_cost(name, discount):
    env, _ = instance(name, 4)
    system, policy = env.unwrapped.system, random_policy(env)
    operator, rng = operator_for(system, False, 10**5), np.random.default_rng(0)
    values = [rng.uniform(0, 50, size) for size in system.cached_model.sizes]
    controlled, plain = controlled_costs(system, discount, values), operator.outcome
    cost = MarkovChain(operator, policy, Criterion.of(discount)).cost().middle

    class Controlled:
        def __getattr__(self, name):
            return getattr(operator, name)

        def outcome(self, shown, actions):
            post_states, _, durations = plain(shown, actions)
            return post_states, controlled(shown, actions.astype(float)), durations

    reduced = MarkovChain(Controlled(), policy, Criterion.of(discount)).cost().middle
    assert reduced == pytest.approx(cost, 1e-6)


def test_the_control_variate_narrows_the_interval_under_coupled_wear():
    env, policy = make("Fleet4"), ThresholdPolicy(4, 3)
    reduced, plain = (
        evaluate(env, policy, method=x, steps=40_000) for x in ("control", "simulation")
    )
    assert reduced.interval[0] <= evaluate(env, policy).cost_rate <= reduced.interval[1]
    assert np.ptp(reduced.interval) < np.ptp(plain.interval)
