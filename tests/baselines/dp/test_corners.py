"""Awkward models against exact arithmetic: out of reach, absorbing, stiff, nearly free."""

import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import exact_arithmetic
from brute_force import Dense
from cbm_baselines import ConvergenceError, MultichainError, evaluate, solve
from cbm_baselines.dp import iteration
from cbm_envs import Component, ComponentModel, System, Wear
from instances import make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
seeds = st.integers(0, 10**6)


@dataclass(frozen=True)
class Given(System):
    given: ComponentModel = None

    def model(self):
        return self.given


def table(transitions, costs, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of free absorbing states
        return make("Tabular", transitions=np.array(transitions), costs=costs, **more)


def spread(rng, shape, orders):
    """Positive numbers up to `orders` of magnitude either side of 1."""
    return 10 ** (rng.choice([0, 1, orders]) * rng.uniform(-1, 1, shape))


def random_rows(rng, shape):
    """Rows with few successors, some of them very unlikely."""
    probabilities = spread(rng, shape, 4) * (rng.random(shape) < rng.choice([0, 0.3]))
    np.put_along_axis(probabilities, rng.integers(shape[-1], size=(*shape[:-1], 1)), 1.0, axis=-1)
    return probabilities / probabilities.sum(axis=-1, keepdims=True)


def awkward_table(rng):
    n, n_actions = rng.integers(1, 6), rng.integers(1, 3)
    transitions = random_rows(rng, (n, n_actions, n))
    for state in np.flatnonzero(rng.random(n) < 0.15):
        transitions[state] = np.eye(n)[state]
    costs = spread(rng, (n, n_actions), 6) * (rng.random((n, n_actions)) < rng.choice([0.5, 1]))
    costs *= rng.choice([1, rng.choice([1, 1, -1])], costs.shape)
    costs[:, 1:][rng.random((n, n_actions - 1)) < 0.1] = np.inf
    durations = spread(rng, (n, n_actions), 4)
    dense = Dense(np.arange(n), np.arange(n_actions), transitions, costs, durations)
    return table(transitions, costs, durations=durations), dense


def awkward_component(rng):
    n = rng.integers(2, 6)
    matrix, levels = random_rows(rng, (n, n)), np.arange(n)
    if rng.random() < 0.7:
        matrix = np.triu(matrix) + np.diag(np.tril(matrix, -1).sum(axis=1))
    replaceable, after = rng.random(n) < 0.6, rng.integers(levels + 1) * rng.integers(2)
    replacement_costs, running = spread(rng, n, 6), spread(rng, n, 6) * (rng.random(n) < 0.7)
    unit = Component(
        wear=Wear.from_matrices(matrix),
        replacement_cost=replacement_costs,
        replaceable=replaceable,
        replaced_to=after,
        running_cost=running,
    )
    post_states = np.column_stack([levels, np.where(replaceable, after, levels)])
    costs = running[post_states] + np.outer(replacement_costs * replaceable, [0, 1])
    dense = Dense(
        levels[:, None], np.array([[0], [1]]), matrix[post_states], costs, np.ones((n, 2))
    )
    return Given(given=ComponentModel([unit])), dense


def assert_meets_tolerance(best, truth, scale=1):
    assert best.lower * scale <= truth + 1e-14 * abs(truth)
    assert truth - 1e-14 * abs(truth) <= best.upper * scale
    assert best.cost_rate * scale == pytest.approx(truth, rel=1e-6, abs=0)
    assert truth == 0 or best.upper - best.lower <= 1e-6 * abs(truth / scale)


@settings(max_examples=120)
@pytest.mark.parametrize("maker", [awkward_table, awkward_component])
@given(seed=seeds)
def test_the_optimum_and_every_score_are_right_or_the_model_is_multichain(maker, seed):
    rng = np.random.default_rng(seed)
    env, dense = maker(rng)
    policies = list(exact_arithmetic.policies(dense))
    rates = np.array([exact_arithmetic.rates(dense, policy) for policy in policies])
    optima = rates.min(axis=0)[exact_arithmetic.reachable(dense)].astype(float)
    if np.ptp(optima) > 1e-6 * abs(optima).min():
        with pytest.raises(MultichainError):
            solve(env)
    else:
        best = solve(env)
        assert_meets_tolerance(best, optima[0])
        own = exact_arithmetic.rates(dense, best.policy(dense.observations).ravel())[0]
        assert own <= best.upper + 1e-14 * abs(best.upper)
    pick = rng.integers(len(policies))
    score = evaluate(env, lambda x: dense.actions[np.array(policies[pick])[x.ravel()]])
    assert score.exact
    assert score.cost_rate == pytest.approx(float(rates[pick, 0]), rel=2e-6, abs=0)


@settings(max_examples=60)
@pytest.mark.parametrize("maker", [awkward_table, awkward_component])
@given(seed=seeds, discount=st.sampled_from([0.5, 0.999]))
def test_discounted_optima_meet_their_tolerance(maker, seed, discount):
    env, dense = maker(np.random.default_rng(seed))
    if dense.durations.max() > 20:  # the reference would round so small a discount factor to 0
        discount = 0.999
    totals = [
        exact_arithmetic.discounted(dense, x, discount)[0] for x in exact_arithmetic.policies(dense)
    ]
    best = solve(env, discount=discount)
    assert best.value(dense.observations[0]) == pytest.approx(float(min(totals)), rel=1e-6, abs=0)
    assert best.upper - best.lower <= 1e-6 * abs(best.cost_rate) or min(totals) == 0


@pytest.mark.parametrize("shift", [0, 1e-13, -1e-9])
def test_an_optimum_near_zero_among_large_costs(shift):
    costs = np.array([[1.0], [-1 + 2 * shift]])
    assert_meets_tolerance(solve(table([[[0, 1]], [[1, 0]]], costs)), costs.sum() / 2)


def test_a_short_step_does_not_leave_the_bracket_open():
    durations = np.array([[0.05, 1], [1, 1]])
    moves = [[[1, 0], [1, 0]], [[0, 1], [0, 1]]]
    env = table(moves, np.array([[1, 20], [50, 50]]) * durations, durations=durations)
    best = solve(env)
    assert_meets_tolerance(best, 1)
    assert np.isnan(best.value(1))
    assert evaluate(env, np.ones_like).gap == pytest.approx(19)


def test_an_enormous_penalty_is_solved_where_small_and_refused_where_large():
    best = solve(make("LoadSharing", n_components=6, rate=0.1, penalty=1e12))
    assert 0 < best.upper - best.lower <= 1e-6 * best.lower
    with pytest.raises(ConvergenceError, match="rounding error"):
        solve(make("LoadSharing", n_components=25, rate=1, failure_level=3, penalty=1e14))
    totals = solve(make("LoadSharing", rate=1e-4, penalty=1e15), horizon=3)
    assert 0 < totals.upper - totals.lower <= 1e-6 * totals.lower


def scrappable(scrapped):
    """New or worn, for 0.5 a step at best. Level 2 cannot be repaired."""
    wear = Wear.from_matrices([[0.5, 0.5, 0], [0, 1 - scrapped, scrapped], [0, 0, 1]])
    return Component(
        wear=wear, replacement_cost=[1] * 3, replaceable=[1, 1, 0], running_cost=[0, 3, 9]
    )


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize(("n", "alike"), [(1, True), (3, False), (5, True)])
def test_only_what_the_start_can_reach_counts(n, alike, listed, monkeypatch):
    def system(scrapped):
        parts = [scrappable(scrapped)] * n if alike else [scrappable(scrapped) for _ in range(n)]
        return Given(given=ComponentModel(parts))

    if not listed:  # as for a large model
        monkeypatch.setattr(iteration, "list_choices", lambda *_: None)
    assert_meets_tolerance(solve(system(0)), n / 2)
    with pytest.raises(MultichainError):
        solve(system(0.5))


@pytest.mark.parametrize("name", ["Fleet4", "MixedFleet4", "Geometric1", "Tabular", "Bridge1"])
def test_a_solution_pickles(name):
    env = make(name)
    best = solve(env)
    again, seen = pickle.loads(pickle.dumps(best)), env.reset(seed=0)[0]
    env.action_space.seed(0)
    for _ in range(5):
        action = env.action_space.sample()
        np.testing.assert_equal(
            *((x.policy(seen), x.value(seen), x.regret(seen, action)) for x in (again, best))
        )
        seen = env.step(action)[0]
    assert evaluate(make(name), again.policy, solution=again).gap == 0


COST = [1.0]


@dataclass(frozen=True)
class Costed(System):
    def model(self):
        wear = Wear.from_increments([0.5, 0.5])
        return ComponentModel(
            [Component(wear=wear, replacement_cost=COST * 2, running_cost=[0, 3])]
        )


def test_another_systems_solution_is_refused():
    def define():
        return dataclass(frozen=True)(type("Costed", (Costed,), {}))

    mine, other = (
        make("LoadSharing", load_sharing=x, penalty=y) for x, y in ((1.0, 130), (1.01, 30))
    )
    best, stored = solve(Costed()), pickle.dumps(solve(Costed()))
    assert evaluate(Costed(), np.zeros_like, solution=best).reference_rate == best.cost_rate
    COST[0] += 0.01  # the class keeps its name and parameters, and means something else
    pairs = [(mine, solve(other)), (define()(), solve(define()())), (Costed(), best)]
    for env, solution in [*pairs, (Costed(), pickle.loads(stored))]:
        with pytest.raises(ValueError, match="solution"):
            evaluate(env, np.zeros_like, solution=solution)
