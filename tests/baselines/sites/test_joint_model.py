"""Several sites, against the dense joint model of two or three small ones."""

import itertools
import pickle
from functools import cache, reduce

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute_force
from cbm_baselines import evaluate, heuristics, lower_bound, reference, solve
from cbm_baselines.dp.objective import Objective
from cbm_baselines.references import best_known
from cbm_baselines.references.sites import site_candidates
from cbm_baselines.sites.relaxation import relaxation
from cbm_envs.registry import make_system

ID = "cbm/MultiSite-v0"
STEPS = 15_000


@pytest.fixture(autouse=True)
def short_measurements(monkeypatch):
    monkeypatch.setattr(best_known, "measuring_steps", lambda system, effort: STEPS)


def small_sites(seed):
    rng = np.random.default_rng(seed)
    return [
        {
            "id": "cbm/LoadSharing-v0",
            "parameters": {
                "n_components": n,
                "failure_level": 2,
                "rate": rng.uniform(0.3, 1.2, n).tolist(),
                "penalty": rng.uniform(20, 80),
                "setup_cost": rng.uniform(0, 5),
            },
        }
        for n in [(2, 1), (1, 1, 1), (1, 2, 1)][seed % 3]
    ]


@cache
def problem(seed, crews):
    """A system, and its dense model: the first `crews` sites that order anything are served."""
    system = make_system(ID, {"sites": small_sites(seed), "crews": crews})
    sites = [brute_force.load_sharing(site) for site in system.sites]
    states = list(itertools.product(*(range(len(x.observations)) for x in sites)))
    actions = list(itertools.product(*(range(len(x.actions)) for x in sites)))

    def step(state, action):
        served = [k for k, choice in enumerate(action) if choice][:crews]
        taken = [(x, state[k], action[k] * (k in served)) for k, x in enumerate(sites)]
        following = reduce(np.kron, [x.transitions[s, a] for x, s, a in taken])
        return following, sum(x.costs[s, a] for x, s, a in taken), 1.0

    def joined(name, rows):
        own = [getattr(x, name) for x in sites]
        return np.array([np.hstack([x[i] for x, i in zip(own, row, strict=True)]) for row in rows])

    dense = brute_force._dense(states, actions, step)
    return system, dense._replace(
        observations=joined("observations", states), actions=joined("actions", actions)
    )


def choices_of(dense, policy):
    number = {tuple(row): i for i, row in enumerate(dense.actions)}
    return np.array([number[tuple(row)] for row in policy(dense.observations)])


def total_of(dense, choices, discount, horizon):
    at, values = (np.arange(len(choices)), choices), np.zeros(len(choices))
    for _ in range(horizon):
        values = dense.costs[at] + discount * dense.transitions[at] @ values
    return values[0]


def assert_covers(interval, truth):
    """With twice the width, as many intervals are tested."""
    low, high = interval
    assert low - (high - low) / 2 - 1e-9 <= truth <= high + (high - low) / 2 + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_without_a_limit_the_optimum_is_that_of_the_joint_model(seed):
    system, dense = problem(seed, None)
    best, truth = solve(system), brute_force.optimal_rate(dense)
    assert best.exact and best.lower - 1e-9 <= truth <= best.upper + 1e-9
    assert brute_force.policy_rate(dense, choices_of(dense, best.policy)) == pytest.approx(truth)
    assert reference(system).exact and reference(system).upper == pytest.approx(truth)
    for objective, sweeps in (({"discount": 0.8}, 200), ({"horizon": 5}, 5)):
        values = brute_force.optimal_values(dense, objective.get("discount", 1), sweeps)
        found = solve(system, **objective).value(dense.observations)
        assert found == pytest.approx(values, rel=1e-5)


def test_regret_is_the_joint_models_advantage():
    system, dense = problem(2, None)
    best = pickle.loads(pickle.dumps(solve(system, tolerance=1e-10)))
    totals = dense.costs + dense.transitions @ best.value(dense.observations)
    for number, action in enumerate(dense.actions):
        regrets = best.regret(dense.observations, np.tile(action, (len(totals), 1)))
        assert regrets == pytest.approx(totals[:, number] - totals.min(axis=1), abs=1e-6)


@given(st.integers(0, 200), st.sampled_from([None, 0.8]))
def test_the_bound_lies_between_the_free_and_the_true_optimum(seed, discount):
    def optimum(dense):
        if discount:
            return brute_force.optimal_values(dense, discount, 200)[0]
        return brute_force.optimal_rate(dense)

    (system, dense), free = problem(seed, 1), problem(seed, None)[1]
    bound = lower_bound(system, discount=discount)
    assert optimum(free) * (1 - 1e-5) <= bound <= optimum(dense) + 1e-9


def test_the_bound_is_the_linear_programme_with_crews_limited_on_average():
    from scipy.linalg import block_diag
    from scipy.optimize import linprog

    system = problem(1, 1)[0]
    sites = [brute_force.load_sharing(site) for site in system.sites]
    flows = [
        np.vstack([(np.eye(3)[:, None] - x.transitions).reshape(-1, 3).T, np.ones(x.costs.size)])
        for x in sites
    ]
    visits = np.hstack([np.tile(x.actions.any(axis=1), 3) for x in sites])
    costs = np.hstack([x.costs.ravel() for x in sites])
    best = linprog(costs, [visits], [1], block_diag(*flows), [0, 0, 0, 1] * len(sites))
    assert relaxation(system, Objective()).price > 0
    assert best.fun * (1 - 1e-3) <= lower_bound(system) <= best.fun + 1e-9


@pytest.mark.parametrize(("seed", "crews"), [(0, 1), (5, 2)])
def test_the_bracket_holds_the_optimum_and_its_policy_costs_the_upper_end(seed, crews):
    system, dense = problem(seed, crews)
    found, truth = reference(system), brute_force.optimal_rate(dense)
    cost = brute_force.policy_rate(dense, choices_of(dense, found.policy))
    assert found.lower <= truth <= cost + 1e-9 < 1.02 * truth
    assert abs(found.upper - cost) <= 2 * found.upper_error + 1e-9 and not found.exact
    again = pickle.loads(pickle.dumps(found)).policy
    assert np.array_equal(again(dense.observations), found.policy(dense.observations))


@pytest.mark.parametrize("crews", [None, 1])
@pytest.mark.parametrize("objective", [{}, {"discount": 0.8}, {"horizon": 6}])
def test_scores_cover_the_true_cost_of_a_policy_that_asks_for_too_much(crews, objective):
    system, dense = problem(2, crews)

    def policy(levels):
        return (levels >= 1).astype(int)

    choices, score = choices_of(dense, policy), evaluate(system, policy, steps=STEPS, **objective)
    assert score.method == ("control" if crews else "advantage")
    if not objective:
        truth, best = brute_force.policy_rate(dense, choices), brute_force.optimal_rate(dense)
        assert_covers(score.interval, truth)
    else:
        discount, horizon = objective.get("discount", 1), objective.get("horizon", 200)
        truth = total_of(dense, choices, discount, horizon)
        best = brute_force.optimal_values(dense, discount, horizon)[0]
        assert_covers(score.value_interval, truth)
    assert score.reference == ("lower bound" if crews else "optimum")
    assert score.gap_range[0] - 1e-3 <= truth / best - 1 <= score.gap_range[1] + 1e-3


@pytest.fixture(scope="module")
def twenty():
    return make_system(ID, {"n_sites": 20, "crews": 3, "instance": 100})


def test_the_index_policy_costs_what_stepping_the_env_gives(twenty):
    policy = site_candidates(twenty, None, pytest.fail)["index, look-ahead 4, threshold 0"]
    score = evaluate(twenty, policy, steps=30_000)
    envs = gym.make_vec(ID, 64, n_sites=20, crews=3, instance=100, horizon=10_000)
    observations, totals = envs.reset(seed=1)[0], np.zeros(64)
    for step in range(900):
        observations, rewards, _, _, info = envs.step(policy(observations))
        totals -= rewards * (step >= 100) / 800
        assert not info["dropped_visits"].any()
    error = totals.std(ddof=1) / 8
    assert abs(totals.mean() - score.cost_rate) < 3 * error
    assert np.ptp(score.interval) < 2 * error  # from fewer steps
    rule = heuristics(twenty)["own optimum by rank"]
    assert 0 < score.gap < evaluate(twenty, rule, steps=STEPS).gap


def test_rules_are_better_the_more_they_know_of_what_a_visit_gains(twenty):
    rules = heuristics(twenty)
    assert list(rules) == ["own optimum in order", "worst condition first", "own optimum by rank"]
    costs = [evaluate(twenty, rule, steps=STEPS).cost_rate for rule in rules.values()]
    assert costs == sorted(costs, reverse=True)


def test_worst_condition_first_serves_the_most_worn_site():
    system = make_system(ID, {"sites": ["cbm/LoadSharing-v0"] * 3, "crews": 1})
    rule = heuristics(system)["worst condition first"]
    assert rule([4, 4, 5, 4, 5, 5]).tolist() == [0, 0, 0, 0, 1, 1]
    assert rule([4, 4, 0, 0, 4, 4]).tolist() == [1, 1, 0, 0, 0, 0]


def test_sites_with_repairs_a_capacity_and_a_table_add_up():
    sites = [
        {"id": "cbm/LoadSharing-v0", "parameters": {"capacity": 1, "repair_cost": 1}},
        "cbm/Tabular-v0",
        "cbm/Fleet4-v0",
    ]
    system = make_system(ID, {"sites": sites})
    own = sum(solve(site).cost_rate for site in system.sites)
    assert solve(system).cost_rate == pytest.approx(own)
    scarce = make_system(ID, {"sites": sites, "crews": 1})
    policy = heuristics(scarce)["own optimum by rank"]
    plain = evaluate(scarce, policy, method="simulation", steps=STEPS)
    assert own * (1 - 1e-5) <= plain.reference_rate < plain.interval[1]
    assert_covers(plain.interval, evaluate(scarce, policy, steps=STEPS).cost_rate)


def test_a_site_that_cannot_be_solved_adds_its_own_bound():
    hidden = {"id": "cbm/KOutOfN-v0", "parameters": {"n_components": 1, "min_working": 1}}
    system = make_system(ID, {"sites": [hidden, "cbm/LoadSharing-v0"]})
    own = lower_bound(system.sites[0], effort=0.1) + solve(system.sites[1]).cost_rate
    assert lower_bound(system, effort=0.1) == pytest.approx(own, rel=1e-5)


def test_scarce_crews_have_no_exact_solver():
    with pytest.raises(ValueError, match=r"crews=1 for 2 sites there is no exact solver"):
        solve(problem(0, 1)[0])
